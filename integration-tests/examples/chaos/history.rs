//! What the workload records and the checker reads: a file of fixed-size events for each thread.

use std::{
    fs::File,
    io::{BufWriter, Write},
    path::Path,
    sync::LazyLock,
    time::Instant,
};

/// In place of a value: `STALE`, shed, or no answer.
pub const UNAVAILABLE: u32 = u32::MAX;
/// In place of a value: a miss, which the database answers.
pub const MISS: u32 = u32::MAX - 1;

/// A write is timed once it is acknowledged and a read before it is sent, so any staleness that they show is real.
#[derive(Debug, Clone, Copy)]
pub struct Event {
    pub at_ms: u32,
    pub key: u32,
    /// The value rises with each write of the key.
    pub value: u32,
}

pub fn now_ms() -> u32 {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed().as_millis() as u32
}

pub struct Recorder(BufWriter<File>);

impl Recorder {
    pub fn create(dir: &Path, name: &str) -> Recorder {
        Recorder(BufWriter::new(File::create(dir.join(name)).expect("the folder is writable")))
    }

    pub fn add(&mut self, Event { at_ms, key, value }: Event) {
        self.0.write_all([at_ms, key, value].map(u32::to_le_bytes).as_flattened()).expect("the disk has room");
    }
}

/// The events of all files whose names begin with `start`.
pub fn read(dir: &Path, start: &str) -> Vec<Event> {
    let files = dir
        .read_dir()
        .expect("the folder is there")
        .flatten()
        .filter(|file| file.file_name().to_string_lossy().starts_with(start));
    let mut events = Vec::new();
    for bytes in files.map(|file| std::fs::read(file.path()).expect("it was written")) {
        let words = bytes.as_chunks::<4>().0.as_chunks::<3>().0.iter().map(|words| words.map(u32::from_le_bytes));
        events.extend(words.map(|[at_ms, key, value]| Event { at_ms, key, value }));
    }
    events
}
