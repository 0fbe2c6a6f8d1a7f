//! `fenceline init`: from a bare database to a proved cache, through a connector of Fenceline's own.
//!
//! It first writes files and looks for obstacles, and changes a server only if there is none. `fenceline.toml` decides:
//! the SQL and the connector are made to fit its rules, also after the user has edited it.

mod address;
mod capture;
mod connector;
mod draft;
mod first_watermark;
mod folder;
mod manifests;
mod names;
mod obstacles;
mod options;
mod patience;
mod rules;
mod sql;
mod survey;
mod worker;

use std::io::Write;

use anyhow::{Context, Result, bail, ensure};
use draft::{Draft, Site};
use fenceline_bus::{Admin, Clients};
use fenceline_schemas::config::{Config, Surroundings};
pub use options::Options;
use worker::Worker;

use crate::{
    check::{Status, check},
    profile::catalog::Engine,
};

/// Returns whether every check passed, or none was to run.
pub fn init(options: &Options, surroundings: Surroundings<'_>, out: &mut impl Write) -> Result<bool> {
    let mut site = Site::open(options)?;
    let Draft { config, settings, setup, mut obstacles } = site.draft(options, surroundings, out)?;
    let source = site.source(&config).context("the source is missing")?;
    let worker = Worker::new(source, &site.address.password)?;
    // Strimzi's network policy keeps us from the worker, and its operator deletes a connector that has no resource.
    let asks_servers = options.strimzi.is_none();
    let mut lacks_connector = false;
    if asks_servers {
        obstacles.extend(reach_kafka(&config).err().map(|error| format!("{error:#}")));
        // The worker would only repeat what is wrong with the database.
        match if obstacles.is_empty() { worker.lacks(&settings) } else { Ok(true) } {
            Ok(lacks) => lacks_connector = lacks,
            Err(error) => obstacles.push(format!("{error:#}")),
        }
    }
    ensure!(obstacles.is_empty(), "no server was changed, because:\n  - {}", obstacles.join("\n  - "));

    if site.session.engine() == Engine::Postgres {
        writeln!(
            out,
            "\nWARNING: PostgreSQL keeps its log until the connector has read it through the replication slot {}.\n\
             If the connector stops for good and the slot stays, the database's disk fills. Limit that with max_slot_wal_keep_size,\n\
             and alert on fenceline_invalidator_slot_retained_bytes.",
            site.name.0
        )?;
    }
    writeln!(out, "\nTo remove everything again, run the same command with --undo --apply.\n")?;
    let mut step = |text: &str| writeln!(out, "{} {text}", if options.apply { "now   " } else { "to do " });
    if let Some(sql) = setup {
        step("run setup.sql")?;
        if options.apply {
            // It waits only a second for a lock, so that the application's queries do not queue behind it.
            patience::retry(|| site.session.execute(&sql))
                .context("setup.sql has failed, and no connector was made")?;
        }
    }
    if lacks_connector {
        step(&format!("give {} the connector {}, as in connector.json", options.connect, source.connector))?;
    }
    if !asks_servers {
        step("apply strimzi.yaml, start the invalidators, and run `fenceline check`")?;
        return Ok(true);
    } else if !options.apply {
        step("wait for the first watermark, and run `fenceline check`")?;
        writeln!(out, "\nNo server was changed. Read the files, and add --apply.")?;
        return Ok(true);
    }
    if lacks_connector { worker.put(&settings) } else { worker.restart_if_failed() }?;
    step("wait for the first watermark")?;
    first_watermark::wait(&config, &source.name, || worker.require_no_failure())?;
    step("run `fenceline check`\n")?;
    let report = check(&config, None)?;
    let path = options.out.join("fenceline.toml");
    writeln!(out, "{report}\n\nWith FENCELINE_DATABASE_URL set to the database's URL, start:")?;
    for role in ["invalidator", "sidecar"] {
        writeln!(out, "  fenceline {role} --config {}", path.display())?;
    }
    Ok(report.count(Status::Fail) == 0)
}

/// Removes what `init` made, but for the files. The connector goes first, since it holds the slot.
pub fn undo(options: &Options, surroundings: Surroundings<'_>, out: &mut impl Write) -> Result<()> {
    let mut site = Site::open(options)?;
    let (_, config) = site.config(options, "", surroundings)?;
    let settings = site.saved_settings(&options.out)?.map_or_else(|| site.settings(&config, &[]), Ok)?;
    let own_sql = site.undo_sql();
    let sql = site.folder.preview("undo.sql", &own_sql)?.text;
    let source = site.source(&config).context("the source is missing")?;
    let worker = Worker::new(source, &site.address.password)?;
    let has_connector = worker.has_connector(&settings)?;
    if !has_connector && site.own.is_empty() {
        return Ok(writeln!(out, "Nothing called {} is there to remove.", site.name.0)?);
    }
    let mut step = |text: &str| writeln!(out, "{} {text}", if options.apply { "now   " } else { "to do " });
    if has_connector {
        step(&format!("delete the connector {} and its stored offset", source.connector))?;
        if options.apply && !worker.delete()? {
            step("leave the stored offset, which this worker cannot delete; give a later set-up another --name")?;
        }
    }
    // A bus that the user has renamed may serve other sources.
    let mut topics = ["changes", "history"].map(|what| site.name.topic(what)).to_vec();
    topics.push(format!("__debezium-heartbeat.{}", site.name.0));
    topics.extend(Some(site.name.topic("bus")).filter(|_| config.sources.len() == 1));
    if !site.own.is_empty() {
        step(&format!("run undo.sql, which drops the {}", site.own.join(", the ")))?;
        if options.apply {
            patience::retry(|| site.session.execute(&sql))
                .context("undo.sql has failed; mend that, and run this again")?;
            site.folder.identities().clear();
            site.folder.save()?;
        }
    }
    step(&format!("delete the topics {}, where they exist", topics.join(", ")))?;
    if !options.apply {
        return Ok(writeln!(out, "\nNo server was changed. Stop the invalidators, and add --apply.")?);
    }
    Admin::new(&Clients::new(&config.kafka)?)?.delete_topics(&topics)
}

fn reach_kafka(config: &Config) -> Result<()> {
    match Admin::new(&Clients::new(&config.kafka)?)?.topic_settings(&[&config.kafka.bus]) {
        Ok(_) => Ok(()),
        Err(error) => bail!(
            "Kafka at {} does not answer ({error}); mend --brokers, or add its security settings under [kafka] in fenceline.toml",
            config.kafka.brokers
        ),
    }
}
