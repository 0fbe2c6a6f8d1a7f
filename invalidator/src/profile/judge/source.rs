//! The checks of the connector and the database that concern all rules of a source alike.

use fenceline_config::{Freshness, Proof, Source};

use super::{Finding, Findings, Pipeline, Status};
use crate::{
    database::Engine,
    profile::{Catalog, Connector, Part},
};

/// Each must be `fail`, or the stored offset passes records that were dropped.
const FAILURE_MODES: [&str; 3] = [
    "event.processing.failure.handling.mode",
    "event.deserialization.failure.handling.mode",
    "inconsistent.schema.handling.mode",
];

/// Judges the connector. Returns its pipeline, if the connector is known and is this source's.
pub fn judge_connector<'a>(
    findings: &mut Findings,
    source: &'a Source,
    part: &'a Part<Connector>,
    freshness: &Freshness,
) -> Option<Pipeline<'a>> {
    match &part.lost {
        Some(error) => findings.add_error(Status::Fail, "connector", error),
        None if part.known.is_none() => {
            findings.skip("connector", "the connector's settings are not read", "set `connect_url`").unverified();
        }
        None => {}
    }
    let connector = part.known.as_ref()?;
    let prefix = connector.topic_prefix().unwrap_or(&source.topic_prefix);
    let fix = format!("set topic_prefix = {prefix:?}, or name the right `connector`");
    if let Some(wrong) =
        findings.require(prefix == source.topic_prefix, "topic_prefix", format!("topic.prefix={prefix}"), fix)
    {
        wrong.unverified();
        return None;
    }
    for setting in connector.provided() {
        let detail = format!("{setting} comes from a config provider, so its value is not known");
        findings.warn("connector", detail, "write the value itself into the connector's settings").unverified();
    }
    judge_losses(findings, connector);
    judge_speed(findings, source, connector, freshness);
    let pipeline = Pipeline::new(findings, connector, source);
    if let Some(setting) = pipeline.has_custom_code() {
        let detail = format!("{setting} runs code that may alter values");
        findings.warn("transforms", detail, "run a second connector without it for Fenceline").unverified();
    }
    Some(pipeline)
}

fn judge_losses(findings: &mut Findings, connector: &Connector) {
    let mut require = |holds, check, detail: String, fix: String| {
        findings.require(holds, check, detail, fix).into_iter().for_each(Finding::unverified);
    };
    let tolerance = connector.choice("errors.tolerance", "none");
    let fix = "set errors.tolerance=none, or the stored offset passes dropped records".to_owned();
    require(tolerance == "none", "errors.tolerance", format!("errors.tolerance={tolerance}"), fix);
    for (setting, mode) in FAILURE_MODES.iter().filter_map(|setting| Some((setting, connector.get(setting)?))) {
        require(
            mode.eq_ignore_ascii_case("fail"),
            "errors.tolerance",
            format!("{setting}={mode}"),
            format!("set {setting}=fail"),
        );
    }
    let acks = connector.choice("producer.override.acks", "all");
    let fix =
        "set producer.override.acks=all, or a broker that fails loses changes which count as delivered".to_owned();
    require(acks == "all" || acks == "-1", "acks", format!("the connector's producer has acks={acks}"), fix);
    if connector.version.is_none_or(|version| version < (3, 4))
        || connector.choice("extended.headers.enabled", "true") != "true"
    {
        let detail = "the connector may not name its runs, so a restart that loses changes may go unseen";
        findings.warn("restarts", detail, "run Debezium 3.4 or later, with extended.headers.enabled=true").unverified();
    }
    if connector
        .get("slot.stream.params")
        .is_some_and(|params| params.contains("origin") || params.contains("two_phase"))
    {
        let detail = "slot.stream.params may leave out replicated changes, or send changes before their commit";
        findings.warn("capture", detail, "remove `origin` and `two_phase` from slot.stream.params").unverified();
    }
    let filters_gtids = ["gtid.source.includes", "gtid.source.excludes"].iter().any(|key| connector.get(key).is_some());
    if filters_gtids && connector.choice("gtid.source.filter.dml.events", "true") == "true" {
        let detail = "the connector drops the changes of some GTID sources";
        findings.warn("capture", detail, "set gtid.source.filter.dml.events=false").unverified();
    }
}

fn judge_speed(findings: &mut Findings, source: &Source, connector: &Connector, freshness: &Freshness) {
    let poll_ms = connector.choice("poll.interval.ms", "500").parse().unwrap_or(u64::MAX);
    let status = match poll_ms {
        ..=50 => Status::Pass,
        _ if u128::from(poll_ms) < freshness.warn_lag.as_millis() => Status::Warn,
        _ => Status::Fail,
    };
    let fix = "set poll.interval.ms=5; every invalidation waits up to this long";
    findings.add(status, "poll_interval", format!("poll.interval.ms={poll_ms}"), fix);
    let is_exactly_once = connector.choice("exactly.once.support", "requested") == "required";
    if is_exactly_once && matches!(source.proof, Proof::Rest(_)) && connector.get("offsets.storage.topic").is_none() {
        let detail = "exactly-once Connect replays its offsets topic for each request, which adds to the lag";
        findings.warn("stored_offset", detail, "set `offsets_topic` to the worker's offset.storage.topic");
    }
}

/// Judges the database. Returns the catalog, if it is known and is of this source's database.
pub fn judge_database<'a>(
    findings: &mut Findings,
    source: &Source,
    part: &'a Part<Catalog>,
    pipeline: Option<&Pipeline<'_>>,
) -> Option<&'a Catalog> {
    match &part.lost {
        Some(error) => findings.add_error(Status::Fail, "database", error),
        None if part.known.is_none() => {
            let fix = "set `database_url`, for PostgreSQL, MariaDB or MySQL; `check` also takes --database URL";
            findings.skip("database", "the database's catalog is not read", fix).unverified();
        }
        None => {}
    }
    let catalog = part.known.as_ref()?;
    if let (Some(ours), Some(connectors)) =
        (catalog.setting("database"), pipeline.and_then(|pipeline| pipeline.connector.get("database.dbname")))
        && ours != connectors
    {
        let detail = format!("`database_url` names the database {ours}, and the connector reads {connectors}");
        findings.fail("database", detail, format!("make `database_url` end in /{connectors}")).unverified();
        return None;
    }
    let heartbeat = &source.heartbeat_table;
    if super::tables::named(catalog, heartbeat).next().is_none() {
        let time = if catalog.engine == Engine::MySql { "datetime(6)" } else { "timestamptz" };
        let fix = format!(
            "CREATE TABLE {heartbeat} (id integer PRIMARY KEY, at {time} NOT NULL); if it exists, `database_url` names \
             another database, or its user needs GRANT SELECT ON {heartbeat}"
        );
        findings.fail("heartbeat", format!("{heartbeat} is not in the catalog"), fix).unverified();
        return None;
    }
    catalog.doubt.iter().for_each(|doubt| findings.add_error(Status::Warn, "database", doubt));
    super::log::judge(findings, catalog);
    super::capture::judge_heartbeat(findings, catalog, heartbeat, pipeline);
    Some(catalog)
}
