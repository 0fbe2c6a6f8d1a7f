//! Commands that tools use to look at a server.

use std::{collections::VecDeque, fmt::Write, time::Duration};

use fenceline_schemas::glob;

use super::{
    Resp,
    command::{self, Arguments, COMMANDS, Command, DONE, Outcome, integer, lower},
    encode::Out,
    session::REDIS_VERSION,
};

const SLOW: Duration = Duration::from_millis(10);
const SLOW_LOG_LENGTH: usize = 128;

struct Slow {
    id: i64,
    unix_s: i64,
    took: Duration,
    /// The command and its first key, never a value.
    words: Vec<Vec<u8>>,
    client: String,
}

#[derive(Default)]
pub struct SlowLog {
    /// Newest first.
    entries: VecDeque<Slow>,
    next_id: i64,
}

fn describe(out: &mut Out<'_>, command: &Command) {
    out.array(10);
    out.bulk(command.name);
    out.integer(command.arity);
    out.array(1);
    out.simple(if command.writes {
        "write"
    } else if command.keys[0] > 0 {
        "readonly"
    } else {
        "fast"
    });
    command.keys.into_iter().for_each(|place| out.integer(place));
    // Categories, tips, key specifications and subcommands.
    (0..4).for_each(|_| out.array(0));
}

impl Resp {
    #[inline]
    pub(super) fn note_if_slow(&self, command: &Command, arguments: Arguments<'_>, took: Duration) {
        if took < SLOW {
            return;
        }
        let key = arguments.first().copied().flatten().filter(|_| command.keys[0] > 0);
        let words =
            [command.name.as_bytes()].into_iter().chain(key).map(|word| word[..word.len().min(128)].to_vec()).collect();
        let log = &mut *self.commons.slow_log.lock();
        let slow = Slow {
            id: log.next_id,
            unix_s: fenceline_service::unix_ms() / 1000,
            took,
            words,
            client: self.name.clone().unwrap_or_default(),
        };
        log.entries.truncate(SLOW_LOG_LENGTH - 1);
        log.entries.push_front(slow);
        log.next_id += 1;
    }

    pub(super) fn slowlog(&mut self, arguments: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        let entries = &mut self.commons.slow_log.lock().entries;
        match lower(arguments[0]).as_str() {
            "len" => out.integer(entries.len() as i64),
            "reset" => {
                entries.clear();
                out.ok();
            }
            "get" => {
                let count = arguments.get(1).map_or(Ok(10), |&count| integer(count))?;
                let count = usize::try_from(count).unwrap_or(usize::MAX).min(entries.len());
                out.array(count);
                for slow in entries.iter().take(count) {
                    out.array(6);
                    [slow.id, slow.unix_s, slow.took.as_micros() as i64]
                        .into_iter()
                        .for_each(|number| out.integer(number));
                    out.bulks(&slow.words);
                    out.bulk("resp.sock:0");
                    out.bulk(&slow.client);
                }
            }
            other => return Err(format!("ERR unknown subcommand '{other}'. Try SLOWLOG GET, LEN or RESET").into()),
        }
        DONE
    }

    pub(super) fn command(&mut self, arguments: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        match (arguments.first().map(|&word| lower(word)).as_deref(), arguments.get(1..).unwrap_or_default()) {
            (None | Some("info"), []) => {
                out.array(COMMANDS.len());
                COMMANDS.iter().for_each(|command| describe(out, command));
            }
            (Some("info"), names) => {
                out.array(names.len());
                names.iter().for_each(|&name| out.optional(command::named(name), describe));
            }
            (Some("count"), _) => out.integer(COMMANDS.len() as i64),
            (Some("list"), _) => out.bulks(&COMMANDS.each_ref().map(|command| command.name)),
            (Some("docs"), _) => out.map(0),
            _ => return Err("ERR unknown subcommand. Try COMMAND COUNT, DOCS, INFO or LIST".into()),
        }
        DONE
    }

    pub(super) fn config(&mut self, arguments: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        if !command::is(arguments[0], "get") || arguments.len() < 2 {
            return Err(
                "ERR only CONFIG GET with a pattern is supported; settings come from the configuration file".into()
            );
        }
        let sidecar = &self.backend.status.settings;
        let settings = [
            ("maxmemory", sidecar.memory_bytes.to_string()),
            ("maxmemory-policy", "allkeys-lfu".to_owned()),
            ("maxclients", sidecar.max_connections.to_string()),
            ("databases", fenceline_schemas::database::COUNT.to_string()),
            ("timeout", "0".to_owned()),
            ("save", String::new()),
            ("appendonly", "no".to_owned()),
            ("slowlog-log-slower-than", SLOW.as_micros().to_string()),
            ("slowlog-max-len", SLOW_LOG_LENGTH.to_string()),
        ];
        let is_asked = |name: &str| {
            arguments[1..].iter().any(|&pattern| glob::matches(lower(pattern).as_bytes(), name.as_bytes()))
        };
        let asked: Vec<_> = settings.iter().filter(|(name, _)| is_asked(name)).collect();
        out.map(asked.len());
        asked.iter().for_each(|(name, value)| out.field(name).bulk(value));
        DONE
    }

    pub(super) fn info(&mut self, arguments: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        let (status, sizes) = (&self.backend.status, self.backend.cache.sizes());
        let (hits, misses) =
            (status.metrics.total(|counts| &counts.hits), status.metrics.total(|counts| &counts.misses));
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
        let position = self.backend.cache.position().map(|position| format!("position:{position}"));
        let uptime = self.now.since(fenceline_core::Moment::START).as_secs();
        let sections = [
            (
                "Server",
                format!(
                    "redis_version:{REDIS_VERSION} redis_mode:standalone fenceline_version:{} uptime_in_seconds:{uptime}",
                    env!("CARGO_PKG_VERSION")
                ),
            ),
            ("Clients", format!("connected_clients:{} blocked_clients:0", status.server.connections())),
            ("Memory", format!("used_memory:{} maxmemory:{}", sizes.bytes, status.settings.memory_bytes)),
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
            ("Keyspace", format!("db0:keys={0},expires={0},avg_ttl=0", sizes.entries)),
        ];
        let wanted: Vec<_> = arguments.iter().map(|&word| lower(word)).collect();
        let is_wanted = |name: &str| {
            wanted.is_empty()
                || wanted
                    .iter()
                    .any(|word| ["all", "everything", "default", &name.to_lowercase()].contains(&word.as_str()))
        };
        let mut text = String::new();
        for (name, lines) in sections.iter().filter(|(name, _)| is_wanted(name)) {
            write!(text, "# {name}\r\n{}\r\n\r\n", lines.replace(' ', "\r\n")).expect("a string takes any length");
        }
        out.bulk(text);
        DONE
    }
}
