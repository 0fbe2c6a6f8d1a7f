//! A connector's settings. A setting that is absent has Debezium's default.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use fenceline_schemas::config::{ColumnType, DEFAULT_PLACEHOLDER, Freshness, Source, parse_placeholder};
use serde_json::Value;

use super::{Report, Status};
use crate::{http::Http, plan::SourcePlan};

pub struct Connector(pub BTreeMap<String, String>);

impl Connector {
    pub fn fetch(report: &mut Report, source: &Source) -> Option<Connector> {
        let Some(endpoint) = &source.connect else {
            report.skip("connector", "not looked at", "set `connect_url` to check its settings");
            return None;
        };
        let name = source.connector.as_str();
        let fetch = || -> Result<(Value, Value)> {
            let http = Http::new(endpoint)?;
            let get = |what| {
                http.json(&["connectors", name, what])?
                    .with_context(|| format!("{} has no connector {name:?}", http.url))
            };
            Ok((get("status")?, get("config")?))
        };
        let (status, settings) = fetch()
            .map_err(|error| {
                report.fail("connector", format!("{error:#}"), "mend `connect_url`, `connect_auth` or `connector`")
            })
            .ok()?;
        let tasks = status["tasks"].as_array().into_iter().flatten();
        let states: Vec<_> = [&status["connector"]]
            .into_iter()
            .chain(tasks)
            .map(|part| part["state"].as_str().unwrap_or("UNKNOWN"))
            .collect();
        let fix = format!(
            "read GET /connectors/{name}/status, then resume it or POST /connectors/{name}/restart?includeTasks=true"
        );
        let runs = states.len() > 1 && states.iter().all(|&state| state == "RUNNING");
        report.require(runs, "connector", format!("{name} and its tasks are {}", states.join(", ")), fix);
        Some(Connector(serde_json::from_value(settings).unwrap_or_default()))
    }

    pub fn get<'a>(&'a self, key: &str, default: &'a str) -> &'a str {
        self.0.get(key).map_or(default, |value| value.trim())
    }

    fn list<'a>(&'a self, key: &str, default: &'a str) -> impl Iterator<Item = &'a str> {
        self.get(key, default).split(',').map(str::trim).filter(|item| !item.is_empty())
    }

    /// Unknown where the worker decides.
    pub fn is_schemaless(&self) -> Option<bool> {
        self.0.get("value.converter.schemas.enable").map(|value| value == "false")
    }

    pub fn check(&self, report: &mut Report, plan: &SourcePlan, freshness: &Freshness) {
        let source = &plan.source;
        let prefix = self.get("topic.prefix", self.get("database.server.name", ""));
        report.require(
            prefix == source.topic_prefix,
            "topic_prefix",
            format!("topic.prefix={prefix}"),
            format!("set topic_prefix = {prefix:?}"),
        );
        let tolerance = self.get("errors.tolerance", "none");
        report.require(
            tolerance == "none",
            "errors.tolerance",
            format!("errors.tolerance={tolerance}"),
            "set errors.tolerance=none, or the stored offset passes dropped records",
        );
        let handling = self.get("event.processing.failure.handling.mode", "fail");
        report.require(
            handling == "fail",
            "errors.tolerance",
            format!("event.processing.failure.handling.mode={handling}"),
            "set event.processing.failure.handling.mode=fail",
        );

        // Only PostgreSQL and the binlog databases report truncates.
        let class = self.get("connector.class", "").to_lowercase();
        let truncates = ["postgres", "mysql", "mariadb"].iter().any(|database| class.contains(database));
        let skips = self.list("skipped.operations", "t").any(|op| op != "none" && (op != "t" || truncates));
        report.require(
            !skips,
            "skipped",
            format!("skipped.operations={}", self.get("skipped.operations", "t (the default)")),
            "set skipped.operations=none",
        );

        let poll_ms = self.get("poll.interval.ms", "500").parse().unwrap_or(u64::MAX);
        let status = match poll_ms {
            ..=50 => Status::Pass,
            _ if u128::from(poll_ms) < freshness.warn_lag.as_millis() => Status::Warn,
            _ => Status::Fail,
        };
        report.add(
            status,
            "poll_interval",
            format!("poll.interval.ms={poll_ms}"),
            "set poll.interval.ms=5; every invalidation waits up to this long",
        );

        let placeholder =
            self.get("unavailable.value.placeholder", self.get("toasted.value.placeholder", DEFAULT_PLACEHOLDER));
        if parse_placeholder(placeholder).as_ref() != Ok(&source.placeholder) {
            report.fail(
                "placeholder",
                format!("unavailable.value.placeholder={placeholder}"),
                format!("set unavailable_value_placeholder = {placeholder:?}"),
            );
        }
        if self.0.contains_key("message.key.columns") {
            report.warn(
                "record_key",
                "message.key.columns is set, and a record's key is trusted as its old row",
                "give those tables replica identity full",
            );
        }
        self.check_transforms(report, truncates);
        self.check_declared_types(report, plan);
    }

    fn check_transforms(&self, report: &mut Report, truncates: bool) {
        for name in self.list("transforms", "") {
            let get = |key: &str| self.0.get(&format!("transforms.{name}.{key}")).map(String::as_str);
            let kind = get("type").unwrap_or_default().rsplit('.').next().unwrap_or_default();
            if kind == "Filter" {
                report.warn(
                    "transforms",
                    format!("{name} filters records"),
                    "make sure that it drops no change of a table with a rule",
                );
            }
            if !kind.starts_with("ExtractNew") {
                continue;
            }
            let mode =
                match (get("delete.tombstone.handling.mode"), get("delete.handling.mode"), get("drop.tombstones")) {
                    (Some(mode), ..) => Some(mode),
                    (None, _, Some("false")) => Some("tombstone"),
                    (None, mode, _) => mode,
                };
            // The default was `drop` before Debezium 3.
            let status = mode.map_or(Status::Warn, |mode| if mode == "drop" { Status::Fail } else { Status::Pass });
            let fix = format!(
                "set transforms.{name}.delete.tombstone.handling.mode=rewrite (before Debezium 2.5, delete.handling.mode=rewrite)"
            );
            report.add(
                status,
                "deletes",
                format!("{name} handles deletes as: {}", mode.unwrap_or("its version's default")),
                fix,
            );
            if truncates {
                let fix = format!(
                    "remove {name} from transforms, or run a second connector without it; else run `fenceline flush` after each truncate"
                );
                report.fail("truncates", format!("{name} drops truncates"), fix);
            }
        }
    }

    fn check_declared_types(&self, report: &mut Report, plan: &SourcePlan) {
        let (decimals, binary) =
            (self.get("decimal.handling.mode", "precise"), self.get("binary.handling.mode", "bytes"));
        for (rule, (column, kind)) in
            plan.rules().flat_map(|rule| rule.types.iter().map(move |declared| (rule, declared)))
        {
            let setting = match kind {
                ColumnType::Decimal { .. } if decimals == "string" => "decimal.handling.mode=string",
                ColumnType::Bytes if binary == "hex" => "binary.handling.mode=hex",
                _ => continue,
            };
            report.fail(
                "types",
                format!("{}.{column} comes as text, with {setting}", rule.table),
                format!("remove `{column}` from the rule's types"),
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use fenceline_schemas::config::{Config, Surroundings};

    use super::*;

    fn complaints(changes: &[(&str, Option<&str>)]) -> Vec<String> {
        let config = Config::parse(include_str!("../../../compose/fenceline.toml"), Surroundings::EMPTY).unwrap();
        let mut connector = Connector(serde_json::from_str(include_str!("../../../compose/connector.json")).unwrap());
        for &(key, value) in changes {
            connector.0.remove(key);
            connector.0.extend(value.map(|value| (key.to_owned(), value.to_owned())));
        }
        let mut report = Report::default();
        connector.check(&mut report, &SourcePlan::all(&config)[0], &config.freshness);
        report.complaints()
    }

    #[test]
    fn example_passes_and_each_bad_setting_gets_its_fix() {
        assert_eq!(complaints(&[]), [""; 0]);
        for (key, value, expected) in [
            ("skipped.operations", None, "Fail skipped: set skipped.operations=none"),
            ("skipped.operations", Some("d"), "Fail skipped"),
            ("errors.tolerance", Some("all"), "Fail errors.tolerance: set errors.tolerance=none"),
            ("poll.interval.ms", None, "Warn poll_interval: set poll.interval.ms=5"),
            ("poll.interval.ms", Some("60000"), "Fail poll_interval"),
            ("topic.prefix", Some("git"), "Fail topic_prefix: set topic_prefix = \"git\""),
            (
                "unavailable.value.placeholder",
                Some("hex:00"),
                "Fail placeholder: set unavailable_value_placeholder = \"hex:00\"",
            ),
        ] {
            let found = complaints(&[(key, value)]);
            assert!(found.len() == 1 && found[0].starts_with(expected), "{key}: {found:?}");
        }
    }

    #[test]
    fn unwrap_transform_is_judged_by_what_it_drops() {
        let kinds = |key, mode| {
            let unwrap = [
                ("transforms", Some("u")),
                ("transforms.u.type", Some("io.debezium.transforms.ExtractNewRecordState")),
                (key, mode),
            ];
            complaints(&unwrap)
                .iter()
                .map(|complaint| complaint.split(':').next().unwrap().to_owned())
                .collect::<Vec<_>>()
        };
        assert_eq!(kinds("transforms.u.delete.tombstone.handling.mode", Some("rewrite")), ["Fail truncates"]);
        assert_eq!(
            kinds("transforms.u.delete.tombstone.handling.mode", Some("drop")),
            ["Fail deletes", "Fail truncates"]
        );
        assert_eq!(kinds("transforms.u.delete.handling.mode", Some("drop")), ["Fail deletes", "Fail truncates"]);
        assert_eq!(kinds("transforms.u.delete.handling.mode", None), ["Warn deletes", "Fail truncates"]);
    }
}
