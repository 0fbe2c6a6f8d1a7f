//! `fenceline check`: looks at Kafka, Connect and the database for whatever would make the pipeline
//! miss a change or never become fresh. It only reads.
//!
//! `connector` and `tables` judge; the other modules gather.

mod connector;
mod mysql;
mod postgres;
mod report;
mod stream;
mod tables;
mod topics;

use anyhow::{Result, anyhow, bail};
use connector::Connector;
use fenceline_bus::{Clients, Cluster, Logging};
use fenceline_schemas::config::{Config, Secret};
use rdkafka::consumer::BaseConsumer;
pub use report::{Finding, Report, Status};
use tables::Database;

use crate::{plan::SourcePlan, shared::group_settings};

/// `database_url` stands in for that of a source which has none.
pub fn check(config: &Config, database_url: Option<&Secret>) -> Result<Report> {
    let mut report = Report::default();
    report.pass("configuration", format!("{} sources and {} rules", config.sources.len(), config.rules.len()));
    let clients = Clients::new(&config.kafka)?;
    // It never joins the group and never commits.
    let consumer: BaseConsumer<Logging> = clients.create(
        Logging,
        &[],
        &[&group_settings(&config.invalidator.group)[..], &[("enable.partition.eof", "true")]].concat(),
    )?;
    let kafka_answers = topics::check_bus(&mut report, config, &clients, &Cluster(&consumer));
    for plan in SourcePlan::all(config) {
        report.source = Some(plan.source.name.clone());
        if let Some(relay) = &plan.source.relay {
            topics::check_relay(&mut report, &Clients::new(relay)?)?;
            continue;
        }
        let connector = Connector::fetch(&mut report, &plan.source);
        if let Some(connector) = &connector {
            connector.check(&mut report, &plan, &config.freshness);
        }
        let database = inspect(&mut report, plan.source.database_url.as_ref().or(database_url), connector.as_ref());
        let mut schemaless = connector.as_ref().and_then(Connector::is_schemaless);
        if kafka_answers {
            let mut sampler = stream::Sampler::new(&consumer, &plan)?;
            schemaless = sampler.check_heartbeat(&mut report, &clients, &config.freshness).or(schemaless);
            sampler.check_rules(&mut report, database.as_ref());
        }
        tables::check_versions(&mut report, &plan, database.as_ref());
        if let Some(database) = &database {
            database.check(&mut report, &plan, &config.freshness, connector.as_ref(), schemaless == Some(true));
        }
    }
    Ok(report)
}

fn inspect(report: &mut Report, url: Option<&Secret>, connector: Option<&Connector>) -> Option<Database> {
    let Some(url) = url else {
        report.skip(
            "database",
            "not looked at",
            "give --database URL or `database_url` to check replica identity, columns and types",
        );
        return None;
    };
    let database = url.reveal().map_err(|why| anyhow!(why)).and_then(|url| match url.split_once("://") {
        Some(("postgres" | "postgresql", _)) => postgres::inspect(report, &url, connector),
        Some(("mysql" | "mariadb", rest)) => mysql::inspect(report, &format!("mysql://{rest}")),
        _ => bail!("the URL begins with neither postgres:// nor mysql://"),
    });
    let fix =
        "give the URL of the database that the connector reads, as postgres://user:password@host/name or mysql://...";
    database.map_err(|error| report.fail("database", format!("cannot be read: {error:#}"), fix)).ok()
}
