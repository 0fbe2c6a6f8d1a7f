//! A running `fenceline` process, as seen through its admin port.

use crate::{http, process::Process, wait::eventually};

/// A running `fenceline` process of any role.
pub struct Node {
    pub process: Process,
    /// The host and port of its admin server.
    pub admin: String,
}

pub(super) fn admin_get(admin: &str, path: &str) -> anyhow::Result<String> {
    let mut response = http::agent().get(format!("http://{admin}{path}")).call()?;
    anyhow::ensure!(response.status() == 200, "{path} answered {}", response.status());
    Ok(response.body_mut().read_to_string()?)
}

impl Node {
    pub fn metrics(&self) -> String {
        admin_get(&self.admin, "/metrics").expect("the admin port answers")
    }

    /// A sidecar's status page.
    pub fn page(&self) -> String {
        admin_get(&self.admin, "/").expect("the admin port answers")
    }

    /// The sum of the series of `name` whose labels contain `label`. Panics if there is none.
    #[track_caller]
    pub fn metric(&self, name: &str, label: &str) -> f64 {
        let text = self.metrics();
        let series = text.lines().filter(|line| {
            line.strip_prefix(name).is_some_and(|rest| rest.starts_with([' ', '{']) && rest.contains(label))
        });
        let values = series.filter_map(|line| line.rsplit(' ').next()?.parse::<f64>().ok());
        values.reduce(|a, b| a + b).unwrap_or_else(|| panic!("no series {name} with {label} in:\n{text}"))
    }

    /// The state (`verified`, `unverified` or `blind`) of the rule with this key template.
    pub fn rule_state(&self, rule: &str) -> Option<String> {
        let text = self.metrics();
        let is_set = |line: &&str| line.starts_with("fenceline_invalidator_rule_state") && line.ends_with(" 1");
        let line = text.lines().filter(is_set).find(|line| line.contains(&format!("rule={rule:?}")))?;
        Some(line.split("state=\"").nth(1)?.split('"').next()?.to_owned())
    }

    #[track_caller]
    pub fn until_rule_is(&self, rule: &str, state: &str) {
        eventually(&format!("{rule} is {state}"), || {
            Some(self.rule_state(rule)).filter(|now| now.as_deref() == Some(state)).ok_or_else(|| self.process.log())
        });
    }

    /// The number of widenings whose cause starts with `cause`.
    pub fn widenings(&self, cause: &str) -> f64 {
        self.metric("fenceline_invalidator_widenings_total", &format!("cause=\"{cause}"))
    }
}
