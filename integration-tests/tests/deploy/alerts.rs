//! The alerts of deploy/, under promtool.

use fenceline_integration_tests::RunbookStep;
use serde_json::json;
use tempfile::NamedTempFile;

use super::*;

fn file(path: &str) -> Value {
    objects(&std::fs::read_to_string(repository(path)).unwrap()).remove(0)
}

#[test]
fn every_alert_has_a_quiet_case_a_firing_case_and_a_runbook() {
    run("promtool test rules deploy/alerts.test.yaml", "");
    let (groups, tests) =
        (file("deploy/alerts.yaml")["groups"].take(), file("deploy/alerts.test.yaml")["tests"].take());
    let alerts: Vec<_> = items(&groups).iter().flat_map(|group| items(&group["rules"])).collect();
    assert_eq!(alerts.len(), items(&tests).len());
    for alert in alerts {
        let name = alert["alert"].as_str().unwrap();
        let (quiet, firing) = (&named(&tests, name)["alert_rule_test"][0], &named(&tests, name)["promql_expr_test"][0]);
        assert!(quiet["alertname"] == name && items(&quiet["exp_alerts"]).is_empty(), "{name} has no quiet case");
        assert!(
            firing["expr"].to_string().contains(name) && firing["exp_samples"][0]["value"] == 1,
            "{name} has no firing case"
        );
        let url = alert["annotations"]["runbook_url"].as_str().unwrap_or_default();
        let link = url.strip_prefix("runbooks/").unwrap_or_default();
        let runbook =
            RunbookStep::section(link).unwrap_or_else(|| panic!("{name} links to no page and heading: {url}"));
        // The runbook gives the alert's name where it explains its meaning.
        for part in [&format!("`{name}`"), "**Impact:**", "**Fix:**"] {
            assert!(runbook.contains(part), "the runbook of {name} lacks {part}");
        }
        assert!(RunbookStep::diagnosis(link).is_some(), "the runbook of {name} has no commands for a diagnosis");
    }
}

#[test]
fn charts_rules_notice_a_role_that_was_never_scraped_unless_it_is_turned_off() {
    for (values, expected) in [
        ("podMonitor.enabled=true", &["FencelineInjectorAbsent", "FencelineSidecarsNotScraped"][..]),
        ("podMonitor.enabled=true,injector.enabled=false", &["FencelineSidecarsNotScraped"]),
        ("podMonitor.enabled=false", &[]),
    ] {
        let (chart, rules) =
            (chart::render(&format!("--set rules.enabled=true,{values}")), NamedTempFile::new().unwrap());
        std::fs::write(&rules, chart::find(&chart, "PrometheusRule", "")["spec"].to_string()).unwrap();
        let firing = |time: &str, names: &[&str]| {
            let samples = names.iter().map(|name| json!({"labels": format!("{{alertname={name:?}}}"), "value": 1}));
            let expr = "count by (alertname) (ALERTS{alertstate='firing'})";
            json!({"expr": expr, "eval_time": time, "exp_samples": Value::from_iter(samples)})
        };
        let cases = [firing("9m", &[]), firing("40m", expected)];
        let test = json!({"rule_files": [rules.path()], "tests": [{"interval": "1m", "promql_expr_test": cases}]});
        run("promtool test rules /dev/stdin", &test.to_string());
    }
}
