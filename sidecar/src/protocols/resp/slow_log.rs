//! The most recent slow commands, for SLOWLOG.

use std::{collections::VecDeque, time::Duration};

use parking_lot::Mutex;

use super::wire::Encoder;

pub const THRESHOLD: Duration = Duration::from_millis(10);
pub const MAX_ENTRIES: usize = 128;
const MAX_WORD_BYTES: usize = 128;

struct Entry {
    id: i64,
    unix_s: i64,
    took: Duration,
    /// The command and its first key, never a value.
    words: Vec<Vec<u8>>,
    client_name: String,
}

#[derive(Default)]
struct Entries {
    newest_first: VecDeque<Entry>,
    next_id: i64,
}

#[derive(Default)]
pub struct SlowLog(Mutex<Entries>);

impl SlowLog {
    #[cold]
    pub fn record(&self, command: &str, key: Option<&[u8]>, client_name: &str, took: Duration) {
        let words = [command.as_bytes()].into_iter().chain(key);
        let words = words.map(|word| word[..word.len().min(MAX_WORD_BYTES)].to_vec()).collect();
        let (log, unix_s) = (&mut *self.0.lock(), fenceline_service::unix_ms() / 1000);
        log.newest_first.truncate(MAX_ENTRIES - 1);
        log.newest_first.push_front(Entry { id: log.next_id, unix_s, took, words, client_name: client_name.into() });
        log.next_id += 1;
    }

    pub fn count(&self) -> usize {
        self.0.lock().newest_first.len()
    }

    pub fn clear(&self) {
        self.0.lock().newest_first.clear();
    }

    /// Writes up to `count` entries as the reply to SLOWLOG GET.
    pub fn write_newest(&self, count: usize, out: &mut Encoder<'_>) {
        let entries = &self.0.lock().newest_first;
        out.array(count.min(entries.len()));
        for entry in entries.iter().take(count) {
            out.array(6);
            out.integer(entry.id);
            out.integer(entry.unix_s);
            out.integer(entry.took.as_micros() as i64);
            out.bulks(&entry.words);
            out.bulk("resp.sock:0");
            out.bulk(&entry.client_name);
        }
    }
}
