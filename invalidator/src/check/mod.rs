//! `fenceline check`: reads the profile once, as the invalidator does all the time, and prints how that is judged. It
//! adds what only a look at the running pipeline shows, such as the heartbeat's age. It only reads.

mod bus;
mod example;
mod installations;
mod report;
mod slot;
mod stream;

use std::sync::Arc;

use anyhow::Result;
use fenceline_bus::{Client, Clients, Cluster, Logging};
use fenceline_config::{Config, Freshness, Secret, Source};
use rdkafka::consumer::BaseConsumer;
pub use report::{CheckedRule, Report};

pub use crate::judge::{Finding, Status};
use crate::{
    judge::{Findings, Judged, Tables, judge},
    probe::{Before, ConnectProbe, DatabaseProbe, Probe, TopicsProbe},
    profile::{Part, Profile, catalog::Engine},
    replica::group_settings,
    rules::plan::SourcePlan,
};

/// `database_url` stands in for that of a source which has none.
pub fn check(config: &Config, database_url: Option<&Secret>) -> Result<Report> {
    let (mut report, mut findings) = (Report::default(), Findings::default());
    findings.pass("configuration", format!("{} sources and {} rules", config.sources.len(), config.rules.len()));
    let clients = Clients::new(&config.kafka)?;
    // It never joins the group and never commits.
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
    spare_url: Option<&Secret>,
    freshness: &Freshness,
) -> Result<()> {
    let source = &base.source;
    let mut sampler = kafka.map(|(_, consumer)| stream::Sampler::new(consumer, base)).transpose()?;
    let heartbeat_ms = sampler
        .as_mut()
        .zip(kafka)
        .and_then(|(sampler, (clients, _))| sampler.check_heartbeat(findings, clients, freshness));
    let mut before = Before { heartbeat_ms, ..Before::default() };

    let mut connect = ConnectProbe::new(source);
    let url = source.database_url.as_ref().or(spare_url);
    let mut database = url.map(|url| DatabaseProbe::new(base.clone(), url.clone(), freshness));
    let mut profile = Profile {
        connector: look(connect.as_mut(), &before),
        database: look(database.as_mut(), &before),
        ..Profile::default()
    };
    before.expected_topics = judge(base, &profile, freshness).expected_topics.into();
    profile.topics =
        look(kafka.map(|(clients, _)| TopicsProbe::new(base.clone(), clients)).transpose()?.as_mut(), &before);
    let Judged { plan, findings: judged, .. } = judge(base, &profile, freshness);
    findings.0.extend(judged.0);
    match plan.coverage(false) {
        Some(Ok(_)) => {}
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
        && let Err(trouble) = slot::check(findings, session, connector, catalog.version)
    {
        findings.warn("slot", trouble.cause, trouble.cure);
    }
    if let Some(ahead_ms) = database.as_ref().and_then(|database| database.ahead_ms) {
        let in_step = ahead_ms <= freshness.max_clock_skew.as_millis() as i64
            && -ahead_ms < freshness.warn_lag.as_millis() as i64;
        let detail = format!("the database's clock is {ahead_ms} ms ahead of this one");
        findings.require(in_step, "clock", detail, "synchronise the clocks with NTP, or raise max_clock_skew");
    }
    if source.database_url.is_none() && spare_url.is_some() {
        let detail = "the states below hold only for an invalidator that reads the catalog too";
        findings.skip("database", detail, "put the same URL into the source's `database_url`");
    }
    let tables = profile.database.known.as_ref().map(Tables::new);
    for planned in &plan.rules {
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

fn look<P: Probe<Found: Clone>>(probe: Option<&mut P>, before: &Before) -> Part<P::Found> {
    probe.map(|probe| probe.look(before).map(|look| Arc::unwrap_or_clone(look.found)).into()).unwrap_or_default()
}

fn check_tasks(findings: &mut Findings, connect: &mut ConnectProbe, source: &Source) {
    let status = match connect.get("status") {
        Ok(status) => status,
        Err(trouble) => return findings.trouble(Status::Fail, "connector", &trouble),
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
