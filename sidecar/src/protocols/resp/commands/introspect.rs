//! SLOWLOG, CONFIG and INFO, with which tools inspect a server.

use std::fmt::Write;

use fenceline_schemas::glob;

use super::connection::REDIS_VERSION;
use crate::protocols::resp::{
    context::Context,
    slow_log,
    wire::{Arguments, CommandResult, Encoder, integer, is, lower},
};

pub fn slowlog(context: &mut Context<'_>, arguments: Arguments<'_>, out: &mut Encoder<'_>) -> CommandResult {
    let log = &context.state.slow_log;
    match lower(arguments[0]).as_str() {
        "len" => out.integer(log.count() as i64),
        "reset" => {
            log.clear();
            out.ok();
        }
        "get" => {
            let count = arguments.get(1).map_or(Ok(10), |&count| integer(count))?;
            log.write_newest(usize::try_from(count).unwrap_or(usize::MAX), out);
        }
        other => return Err(format!("ERR unknown subcommand '{other}'. Try SLOWLOG GET, LEN or RESET").into()),
    }
    Ok(())
}

pub fn config(context: &mut Context<'_>, arguments: Arguments<'_>, out: &mut Encoder<'_>) -> CommandResult {
    if !is(arguments[0], "get") || arguments.len() < 2 {
        return Err("ERR only CONFIG GET with a pattern is supported; settings come from the configuration file".into());
    }
    let sidecar = &context.backend.reporter.settings;
    let settings = [
        ("maxmemory", sidecar.memory_bytes.to_string()),
        ("maxmemory-policy", "allkeys-lfu".to_owned()),
        ("maxclients", sidecar.max_connections.to_string()),
        ("databases", fenceline_schemas::database::COUNT.to_string()),
        ("timeout", "0".to_owned()),
        ("save", String::new()),
        ("appendonly", "no".to_owned()),
        ("slowlog-log-slower-than", slow_log::THRESHOLD.as_micros().to_string()),
        ("slowlog-max-len", slow_log::MAX_ENTRIES.to_string()),
    ];
    let is_asked =
        |name: &str| arguments[1..].iter().any(|&pattern| glob::matches(lower(pattern).as_bytes(), name.as_bytes()));
    let asked: Vec<_> = settings.iter().filter(|(name, _)| is_asked(name)).collect();
    out.map(asked.len());
    asked.iter().for_each(|(name, value)| out.field(name).bulk(value));
    Ok(())
}

pub fn info(context: &mut Context<'_>, arguments: Arguments<'_>, out: &mut Encoder<'_>) -> CommandResult {
    let (status, store) = (&context.backend.reporter, context.backend.cache.store_stats());
    let (hits, misses) = (status.metrics.total(|counts| &counts.hits), status.metrics.total(|counts| &counts.misses));
    let sources = status.sources().into_iter().enumerate().map(|(index, source)| {
        format!(
            "source{index}:name={},state={:?},lag_ms={},cause={}",
            source.name,
            source.state,
            source.lag_ms.map_or(-1, u64::cast_signed),
            source.cause
        )
        .to_lowercase()
    });
    let position = context.backend.cache.position().map(|position| format!("position:{position}"));
    let uptime = context.now.since(fenceline_core::Moment::START).as_secs();
    // Within a section, a space stands for a line break.
    let sections = [
        (
            "Server",
            format!(
                "redis_version:{REDIS_VERSION} redis_mode:standalone fenceline_version:{} uptime_in_seconds:{uptime}",
                env!("CARGO_PKG_VERSION")
            ),
        ),
        ("Clients", format!("connected_clients:{} blocked_clients:0", status.server.connections())),
        ("Memory", format!("used_memory:{} maxmemory:{}", store.bytes, status.settings.memory_bytes)),
        ("Persistence", "loading:0".to_owned()),
        (
            "Stats",
            format!(
                "keyspace_hits:{hits} keyspace_misses:{misses} evicted_keys:{}",
                status.cache.counts.evictions.get()
            ),
        ),
        ("Replication", "role:master connected_slaves:0".to_owned()),
        ("Cluster", "cluster_enabled:0".to_owned()),
        ("Freshness", sources.map(|line| line.replace(' ', "_")).chain(position).collect::<Vec<_>>().join(" ")),
        ("Keyspace", format!("db0:keys={0},expires={0},avg_ttl=0", store.entries)),
    ];
    let wanted: Vec<_> = arguments.iter().map(|&word| lower(word)).collect();
    let is_wanted = |name: &str| {
        wanted.is_empty()
            || wanted.iter().any(|word| ["all", "everything", "default", &name.to_lowercase()].contains(&word.as_str()))
    };
    let mut text = String::new();
    for (name, lines) in sections.iter().filter(|(name, _)| is_wanted(name)) {
        write!(text, "# {name}\r\n{}\r\n\r\n", lines.replace(' ', "\r\n")).expect("a string takes any length");
    }
    out.bulk(text);
    Ok(())
}
