//! `fenceline init --undo`: removes what `init` made, but for the files.

use std::io::Write;

use anyhow::{Context, Result};
use fenceline_bus::{Admin, Clients};
use fenceline_config::Surroundings;

use super::{options::Options, site::Site, slot, worker::Worker};

/// The connector goes first, since it holds the slot. But the slot goes even if Connect is gone, or it would keep the log.
pub fn undo(options: &Options, surroundings: Surroundings<'_>, out: &mut impl Write) -> Result<()> {
    let mut site = Site::open(options)?;
    let (_, config) = site.config(options, "", surroundings)?;
    let settings = site.saved_settings(&options.out)?.map_or_else(|| site.settings(&config, &[]), Ok)?;
    let own_sql = site.undo_sql(site.may_have_role);
    let sql = site.folder.preview("undo.sql", &own_sql)?.text;
    let source = site.source(&config).context("the source is missing")?;
    let worker = Worker::new(source)?;
    let silence = worker.answers().err();
    let has_connector = silence.is_none() && worker.own(&settings)?.is_some();
    let mut step = |text: &str| writeln!(out, "{} {text}", if options.apply { "now   " } else { "to do " });
    if let Some(why) = &silence {
        step(&format!(
            "leave the connector {}, if it still exists; delete it yourself then ({why:#})",
            source.connector
        ))?;
    } else if !has_connector && site.own.is_empty() {
        return Ok(writeln!(out, "Nothing called {} is there to remove.", site.name.0)?);
    }
    if has_connector {
        step(&format!("delete the connector {} and its stored offset", source.connector))?;
        if options.apply && !worker.delete()? {
            step("leave the stored offset, which this worker cannot delete; give a later set-up another --name")?;
        }
    }
    if !site.own.is_empty() {
        step(&format!("run undo.sql, which drops the {}", site.own.join(", the ")))?;
        if options.apply {
            site.run_script(&sql).context("undo.sql has failed; mend that, and run this again")?;
            site.folder.identities().clear();
            site.folder.save()?;
        }
    }
    if let Some(size) = site.folder.slot_limit().clone()
        && slot::is_limit_only_ours(&mut site.session, &site.name, &size)?
    {
        step(&format!("take back max_slot_wal_keep_size = '{size}'"))?;
        if options.apply {
            slot::set_limit(&mut site.session, None)?;
            *site.folder.slot_limit() = None;
            site.folder.save()?;
        }
    }
    // A bus that the user has renamed may serve other sources.
    let mut topics = ["changes", "history"].map(|what| site.name.topic(what)).to_vec();
    topics.push(format!("__debezium-heartbeat.{}", site.name.0));
    topics.extend(Some(site.name.topic("bus")).filter(|_| config.sources.len() == 1));
    step(&format!("delete the topics {}, where they exist", topics.join(", ")))?;
    if !options.apply {
        return Ok(writeln!(out, "\nNo server was changed. Stop the invalidators, and add --apply.")?);
    }
    let deleted = Admin::new(&Clients::new(&config.kafka)?)?.delete_topics(&topics);
    deleted.context("the database is as it was, but the topics are left; run this again when Kafka answers")
}
