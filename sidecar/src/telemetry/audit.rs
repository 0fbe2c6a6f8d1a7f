//! The audit log: who flushed, invalidated or filled which key, as JSON Lines. It never holds a value.
//!
//! A thread does the writing, so a slow disk delays no request. Lines that do not fit the queue are counted, and the
//! log records their number.

use std::{
    fs::{self, File},
    io::{self, Write},
    os::unix::fs::{MetadataExt, OpenOptionsExt},
    path::Path,
    time::{Duration, UNIX_EPOCH},
};

use fenceline_config as config;
use fenceline_service::{Stop, unix_ms};
use parking_lot::Mutex;
use prometheus::IntCounter;
use serde_json::{Value, json};

use crate::{
    caller::Caller,
    telemetry::degraded::{Degraded, Setting},
};

const MAX_QUEUED_BYTES: usize = 2 << 20;
const WRITE_INTERVAL: Duration = Duration::from_millis(50);

#[derive(Default)]
struct Queue {
    text: String,
    lines: u64,
}

pub struct Audit {
    pub settings: config::Audit,
    queue: Mutex<Queue>,
    lost: IntCounter,
}

impl Audit {
    /// Falls back to standard output if the path cannot be written, so that no line is lost.
    pub fn new(settings: &config::Audit, lost: IntCounter, degraded: &mut Vec<Degraded>) -> Audit {
        let mut audit = Audit { settings: settings.clone(), queue: Mutex::default(), lost };
        if let Err(error) = audit.append(&mut None, "") {
            degraded.push(Setting::AuditPath.unmet(format_args!(
                "cannot write {}: {error}; give `audit.path` a file in a writable folder, or \"-\" for standard output",
                settings.path.display()
            )));
            audit.settings.path = "-".into();
        }
        audit
    }

    /// Queues one line. The fields of the object `details` are added to it.
    pub fn record(&self, caller: Caller, action: &str, (field, target): (&str, &[u8]), details: Value) {
        let Caller { protocol, pid, uid, gid } = caller;
        let mut line =
            json!({"time": time(), "action": action, "protocol": protocol, "pid": pid, "uid": uid, "gid": gid});
        match str::from_utf8(target) {
            Ok(text) => line[field] = text.into(),
            Err(_) => line[format!("{field}_escaped")] = target.escape_ascii().to_string().into(),
        }
        details.as_object().into_iter().flatten().for_each(|(name, value)| line[name] = value.clone());
        let mut queue = self.queue.lock();
        if queue.text.len() < MAX_QUEUED_BYTES {
            queue.text += &format!("{line}\n");
            queue.lines += 1;
        } else {
            self.lost.inc();
        }
    }

    /// Writes the queued lines until the sidecar stops.
    pub fn run(&self, stop: &Stop) {
        let (mut file, mut reported_lost, mut failing, mut is_running) = (None, 0, false, true);
        while is_running {
            is_running = stop.sleep(WRITE_INTERVAL);
            let (Queue { mut text, lines }, lost) = (std::mem::take(&mut *self.queue.lock()), self.lost.get());
            if lost > reported_lost {
                // A write that failed may have left half a line.
                let start = if failing { "\n" } else { "" };
                text.insert_str(
                    0,
                    &format!("{start}{}\n", json!({"time": time(), "action": "lost", "lines": lost - reported_lost})),
                );
            }
            match if text.is_empty() { Ok(()) } else { self.append(&mut file, &text) } {
                Ok(()) => (reported_lost, failing) = (lost, false),
                Err(error) => {
                    self.lost.inc_by(lines);
                    if !std::mem::replace(&mut failing, true) {
                        tracing::error!(%error, "cannot write the audit log");
                    }
                }
            }
        }
    }

    /// Opens the path again if the file has been rotated away.
    fn append(&self, file: &mut Option<File>, text: &str) -> io::Result<()> {
        let path = &self.settings.path;
        if path == Path::new("-") {
            return io::stdout().write_all(text.as_bytes());
        }
        let inode = |metadata: io::Result<fs::Metadata>| metadata.ok().map(|metadata| metadata.ino());
        let open = match file.take().filter(|file| inode(file.metadata()) == inode(fs::metadata(path))) {
            Some(open) => open,
            None => File::options().create(true).append(true).mode(0o600).open(path)?,
        };
        file.insert(open).write_all(text.as_bytes())
    }
}

fn time() -> String {
    humantime::format_rfc3339_millis(UNIX_EPOCH + Duration::from_millis(unix_ms().cast_unsigned())).to_string()
}
