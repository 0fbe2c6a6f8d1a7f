//! A client of the map whose reads can be paused between any two steps.

use std::{path::Path, sync::Arc, time::Instant};

use anyhow::{Context, Result, bail};
use fenceline_map::{Reader, Region, VERSION, paused::Steps, receive_file};

use crate::clients::resp::{Redis, Reply};

/// A reader of a sidecar's map, with the connection that keeps its clock in step.
pub struct PausingReader {
    reader: Reader<Arc<Region>>,
    connection: Redis,
    /// A reading of the sidecar's clock, and a local time no later than that reading.
    clock: (u64, Instant),
}

impl PausingReader {
    pub fn connect(socket: &Path) -> Result<PausingReader> {
        let mut connection = Redis::connect(socket)?;
        connection.write(format!("FL.MAP {VERSION}\r\n").as_bytes())?;
        let file = receive_file(connection.0.get_ref())?.context("no file came")?;
        let reader = Reader::open(Arc::new(Region::open(file)?)).context("the layout is unknown")?;
        let mut reader = PausingReader { reader, connection, clock: (0, Instant::now()) };
        reader.set_clock().map(|()| reader)
    }

    /// Reads the sidecar's clock again. Fails once the map is retired or the sidecar is gone.
    pub fn set_clock(&mut self) -> Result<()> {
        let (asked, mut request) = (Instant::now(), Vec::new());
        Redis::encode(&["FL.SEEN", "", ""], &mut request);
        self.connection.write(&request)?;
        let Reply::Integer(shown) = self.connection.receive()? else { bail!("the map is retired") };
        self.clock = (shown.cast_unsigned(), asked);
        Ok(())
    }

    fn now(&self) -> u64 {
        self.clock.0 + self.clock.1.elapsed().as_nanos() as u64
    }

    /// Reads the key now. Returns the steps taken, and whether it hit. Truncate the steps to pause the read there.
    pub fn begin(&self, key: &str) -> (Steps, bool) {
        let (hit, steps) = self.reader.resume(key.as_bytes(), Steps(Vec::new()), || self.now());
        (steps, hit.is_some())
    }

    /// Resumes a read after the steps `taken`, and returns the value if it hits.
    pub fn finish(&self, key: &str, taken: Steps) -> Option<String> {
        let hit = self.reader.resume(key.as_bytes(), taken, || self.now()).0?;
        Some(String::from_utf8_lossy(&hit.value?).into_owned())
    }
}
