//! `fenceline check`: reads the profile once, as the invalidator does continually, and prints how it is judged. It adds
//! what only the running pipeline shows, such as the heartbeat's age. It changes nothing.

mod bus;
mod example;
mod installations;
mod report;
mod slot;
mod stream;

use std::{
    fs,
    io::{Write, stdout},
    process::ExitCode,
    sync::Arc,
};

use anyhow::{Context, Result};
use fenceline_bus::{Client, Clients, Cluster, Logging};
use fenceline_config::{Config, Freshness, RuleKind, Secret, Source};
use fenceline_invalidator::{
    database::Engine,
    group_settings,
    profile::{
        Part, Profile,
        judge::{Findings, Judgement, Status, Tables, judge},
        probe::{ConnectProbe, DatabaseProbe, Probe, ProbeInput, TopicsProbe},
        saved,
    },
    rules::plan::{PlannedCoverage, SourcePlan},
};
use rdkafka::consumer::BaseConsumer;
use report::{CheckedRule, CheckedTable, Report};

use crate::cli;

pub fn run(args: cli::Check) -> Result<ExitCode> {
    let (config, database) = (cli::load(Some(&args.config))?, args.database.map(Secret::Inline));
    let report = check(&config, database.as_ref())?;
    if let Some(path) = &args.save_profile {
        fs::write(path, saved::save(&report.profiles)).with_context(|| format!("cannot write {}", path.display()))?;
    }
    let ok = report.count(Status::Fail) == 0;
    if args.json {
        let Report { findings, rules, tables, .. } = &report;
        writeln!(
            stdout(),
            "{}",
            serde_json::json!({"ok": ok, "findings": findings, "rules": rules, "tables": tables})
        )?;
    } else {
        writeln!(stdout(), "{report}")?;
    }
    Ok(ExitCode::from(u8::from(!ok)))
}

/// Runs every check. `database_url` is used for a source that has none of its own.
pub fn check(config: &Config, database_url: Option<&Secret>) -> Result<Report> {
    let (mut report, mut findings) = (Report::default(), Findings::default());
    let written = config.rules.iter().filter(|rule| rule.kind == RuleKind::Written).count();
    let tracked = match config.sources.iter().map(|source| source.tracked.len()).sum() {
        0_usize => String::new(),
        count => format!(", and {count} tracked tables"),
    };
    findings.pass("configuration", format!("{} sources and {written} rules{tracked}", config.sources.len()));
    let clients = Clients::new(&config.kafka)?;
    // This consumer never joins the group and never commits.
    let consumer: Client<BaseConsumer<Logging>> = clients.create(
        Logging,
        &[],
        &[&group_settings(&config.invalidator.group)[..], &[("enable.partition.eof", "true")]].concat(),
    )?;
    let kafka_answers = bus::check_bus(&mut findings, config, &clients, &Cluster(&consumer));
    if kafka_answers {
        installations::check(&mut findings, config, &consumer);
    }
    report.add(None, findings);
    for plan in SourcePlan::all(config) {
        let mut findings = Findings::default();
        if let Some(relay) = &plan.source.relay {
            bus::check_relay(&mut findings, &Clients::new(relay)?)?;
        } else {
            let kafka = kafka_answers.then_some((&clients, &*consumer));
            check_source(&mut report, &mut findings, &plan, kafka, database_url, &config.freshness)?;
        }
        report.add(Some(&plan.source.name), findings);
    }
    Ok(report)
}

fn check_source(
    report: &mut Report,
    findings: &mut Findings,
    base: &Arc<SourcePlan>,
    kafka: Option<(&Clients, &BaseConsumer<Logging>)>,
    fallback_url: Option<&Secret>,
    freshness: &Freshness,
) -> Result<()> {
    let source = &base.source;
    let mut sampler = kafka.map(|(_, consumer)| stream::Sampler::new(consumer, base)).transpose()?;
    let heartbeat_ms = sampler
        .as_mut()
        .zip(kafka)
        .and_then(|(sampler, (clients, _))| sampler.check_heartbeat(findings, clients, freshness));
    let mut input = ProbeInput { heartbeat_ms, ..ProbeInput::default() };

    let mut connect = ConnectProbe::new(source);
    let url = source.database_url.as_ref().or(fallback_url);
    let mut database = url.map(|url| DatabaseProbe::new(base.clone(), url.clone(), freshness));
    let mut profile = Profile {
        connector: read_part(connect.as_mut(), &input),
        database: read_part(database.as_mut(), &input),
        ..Profile::default()
    };
    input.expected_topics = judge(base, &profile, freshness).expected_topics.into();
    profile.topics =
        read_part(kafka.map(|(clients, _)| TopicsProbe::new(base.clone(), clients)).transpose()?.as_mut(), &input);
    let Judgement { plan, findings: judged, .. } = judge(base, &profile, freshness);
    findings.0.extend(judged.0);
    match plan.coverage(false) {
        Some(Ok(PlannedCoverage { left_out: None, .. })) => {}
        Some(Ok(PlannedCoverage { left_out: Some(why), .. })) => {
            let fix = format!("track fewer tables, with --exclude of `fenceline init --queries`; {why}");
            findings.fail(
                "coverage",
                "the tracked tables and the schema are too large to send, so no query is cached",
                fix,
            );
        }
        Some(Err(why)) => {
            _ = findings.fail(
                "coverage",
                "the rules are too many to send, so no value lives past max_lag",
                why.to_string(),
            )
        }
        None => {
            let detail = "with proof = \"heartbeat\", no value of this source lives past max_lag";
            findings.skip(
                "coverage",
                detail,
                "choose another `proof`, or set mode = \"unbounded\" where the TTL may be the only bound",
            );
        }
    }

    if let Some(connect) = connect.as_mut().filter(|_| profile.connector.lost.is_none()) {
        check_tasks(findings, connect, source);
    }
    let postgres = profile.database.known.as_ref().filter(|catalog| catalog.engine == Engine::Postgres);
    if let Some(((catalog, connector), session)) =
        postgres.zip(profile.connector.known.as_ref()).zip(database.as_mut().and_then(DatabaseProbe::session))
        && let Err(error) = slot::check(findings, session, connector, catalog.version)
    {
        findings.warn("slot", error.cause, error.cure);
    }
    if let Some(ahead_ms) = database.as_ref().and_then(|database| database.ahead_ms) {
        let in_step = ahead_ms <= freshness.max_clock_skew.as_millis() as i64
            && -ahead_ms < freshness.warn_lag.as_millis() as i64;
        let detail = format!("the database's clock is {ahead_ms} ms ahead of this one");
        findings.require(in_step, "clock", detail, "synchronise the clocks with NTP, or raise max_clock_skew");
    }
    if source.database_url.is_none() && fallback_url.is_some() {
        let detail = "the states below hold only for an invalidator that reads the catalog too";
        findings.skip("database", detail, "put the same URL into the source's `database_url`");
    }
    let tables = profile.database.known.as_ref().map(Tables::new);
    for planned in &plan.rules {
        if let Some(tags) = &planned.decoding.tags {
            let tag_columns = tags.forms().map(|form| form.name.clone()).collect();
            report.tables.push(CheckedTable {
                source: source.name.clone(),
                status: planned.status.clone(),
                tag_columns,
            });
            continue;
        }
        let table = tables.as_ref().and_then(|tables| tables.first_of(planned));
        let streamed =
            sampler.as_mut().and_then(|sampler| sampler.check_rule(findings, &plan, planned, table.is_some()));
        let stored = || example::of_a_stored_row(database.as_mut()?.session()?, table?, planned);
        report.rules.push(CheckedRule {
            source: source.name.clone(),
            status: planned.status.clone(),
            example: streamed.or_else(stored),
        });
    }
    report.profiles.insert(source.name.clone(), profile);
    Ok(())
}

fn read_part<P: Probe<Found: Clone>>(probe: Option<&mut P>, input: &ProbeInput) -> Part<P::Found> {
    probe.map(|probe| probe.read(input).map(|reading| Arc::unwrap_or_clone(reading.found)).into()).unwrap_or_default()
}

fn check_tasks(findings: &mut Findings, connect: &mut ConnectProbe, source: &Source) {
    let status = match connect.get("status") {
        Ok(status) => status,
        Err(error) => return findings.add_error(Status::Fail, "connector", &error),
    };
    let (name, tasks) = (&source.connector, status["tasks"].as_array().into_iter().flatten());
    let parts = [&status["connector"]].into_iter().chain(tasks);
    let states: Vec<_> = parts.map(|part| part["state"].as_str().unwrap_or("UNKNOWN")).collect();
    let fix = format!(
        "read GET /connectors/{name}/status, then resume it or POST /connectors/{name}/restart?includeTasks=true; \
         or for the connector of `fenceline init`, run that again with --apply"
    );
    let runs = states.len() > 1 && states.iter().all(|&state| state == "RUNNING");
    findings.require(runs, "connector", format!("{name} and its tasks are {}", states.join(", ")), fix);
}
