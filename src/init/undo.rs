//! `fenceline init --undo`: removes what `init` made, except the files.

use std::io::Write;

use anyhow::{Context, Result};
use fenceline_bus::{Clients, KafkaAdmin};

use super::{database_id, installation::Installation, slot, worker::Worker};
use crate::cli::Init;

/// The connector is deleted first, since it holds the slot. The slot is dropped even if Connect is gone, or it would
/// retain the log.
pub fn undo(args: &Init, out: &mut impl Write) -> Result<()> {
    let mut installation = Installation::open(args)?;
    let config = installation.config(args, &installation.config_text(args, ""))?;
    let settings = installation.saved_settings(&args.out)?.map_or_else(|| installation.settings(&config, &[]), Ok)?;
    let generated_sql = installation.undo_sql(installation.may_have_role);
    let sql = installation.folder.preview("undo.sql", &generated_sql)?.text;
    let source = installation.source(&config).context("the source is missing")?;
    let worker = Worker::new(source)?;
    let unreachable = worker.ping().err();
    let has_connector = unreachable.is_none() && worker.existing(&settings)?.is_some();
    let mut step = |text: &str| writeln!(out, "{} {text}", if args.apply { "now   " } else { "to do " });
    if let Some(why) = &unreachable {
        step(&format!(
            "leave the connector {}, if it still exists; delete it yourself then ({why:#})",
            source.connector
        ))?;
    } else if !has_connector && installation.ours.is_empty() {
        return Ok(writeln!(out, "Nothing called {} is there to remove.", installation.name.0)?);
    }
    if has_connector {
        step(&format!("delete the connector {} and its stored offset", source.connector))?;
        if args.apply && !worker.delete()? {
            step("leave the stored offset, which this worker cannot delete; give a later set-up another --name")?;
        }
    }
    if !installation.ours.is_empty() {
        step(&format!("run undo.sql, which drops the {}", installation.ours.join(", the ")))?;
        if args.apply {
            database_id::revoke(&mut installation.session, &installation.heartbeat)?;
            installation.run_script(&sql).context("undo.sql has failed; mend that, and run this again")?;
            installation.folder.identities().clear();
            installation.folder.save()?;
        }
    }
    if let Some(size) = installation.folder.slot_limit().clone()
        && slot::is_limit_only_ours(&mut installation.session, &installation.name, &size)?
    {
        step(&format!("take back max_slot_wal_keep_size = '{size}'"))?;
        if args.apply {
            slot::set_limit(&mut installation.session, None)?;
            *installation.folder.slot_limit() = None;
            installation.folder.save()?;
        }
    }
    // A bus that the user has renamed may serve other sources.
    let mut topics = ["changes", "history"].map(|what| installation.name.topic(what)).to_vec();
    topics.push(format!("__debezium-heartbeat.{}", installation.name.0));
    topics.extend(Some(installation.name.topic("bus")).filter(|_| config.sources.len() == 1));
    step(&format!("delete the topics {}, where they exist", topics.join(", ")))?;
    if !args.apply {
        return Ok(writeln!(out, "\nNo server was changed. Stop the invalidators, and add --apply.")?);
    }
    let deleted = KafkaAdmin::new(&Clients::new(&config.kafka)?)?.delete_topics(&topics);
    deleted.context("the database is as it was, but the topics are left; run this again when Kafka answers")
}
