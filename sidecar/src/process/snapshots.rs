//! Warm restarts. The core's `cache::saved` says why a restored entry is safe; this module deals with the file.

use std::{
    fs::{self, DirBuilder, File},
    io::{self, ErrorKind},
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::Path,
    sync::Arc,
    time::Duration,
};

use fenceline_config as config;
use fenceline_core::{
    Cache,
    snapshot::{Header, Reader, Writer},
};
use fenceline_schemas::Position;
use fenceline_service::Stop;
use rustix::fs::Access;

use crate::{
    clock::Clock,
    telemetry::{
        degraded::{Degraded, Setting},
        metrics::Metrics,
    },
    validation::Validators,
};

const FILE: &str = "cache.snapshot";
const UNFINISHED: &str = "cache.snapshot.tmp";

/// Writes and restores the snapshot file.
pub struct Snapshots {
    pub settings: config::Snapshot,
    pub cache: Arc<Cache>,
    pub clock: Clock,
    pub validators: Arc<Validators>,
    pub metrics: Arc<Metrics>,
    pub max_clock_skew: Duration,
    pub max_value_bytes: usize,
}

/// Checks that the folder is writable. Creates it, as the first snapshot would.
pub fn check_dir(config::Snapshot { dir, .. }: &config::Snapshot) -> Option<Degraded> {
    let error = make_dir(dir).and_then(|()| Ok(rustix::fs::access(dir, Access::WRITE_OK)?)).err()?;
    Some(Setting::SnapshotDir.unmet(format_args!(
        "cannot write to {}: {error}; give `snapshot.dir` a writable folder, in a pod with the annotation fenceline.io/snapshot-volume",
        dir.display()
    )))
}

fn make_dir(dir: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(dir)
}

impl Snapshots {
    /// Fills the cache from the snapshot, if there is a good one, and says where the bus must be read from.
    pub fn restore(&self) -> Option<Position> {
        let path = self.settings.dir.join(FILE);
        match self.read(&path) {
            Ok((position, entries)) => {
                tracing::info!(entries, %position, "restored a snapshot; it is served once the bus has been replayed");
                self.metrics.restored_entries.set(entries);
                return Some(position);
            }
            Err(error) if error.kind() == ErrorKind::NotFound => tracing::info!("there is no snapshot yet"),
            Err(error) => tracing::warn!(%error, path = %path.display(), "starting cold: the snapshot cannot be used"),
        }
        if self.cache.snapshot().is_replaying() {
            self.cache.forget_everything(self.clock.now());
            self.cache.snapshot().end_replay();
        }
        None
    }

    fn read(&self, path: &Path) -> io::Result<(Position, i64)> {
        let Snapshots { cache, clock, .. } = self;
        if !fs::metadata(path)?.is_file() {
            return Err(io::Error::other("it is not a file"));
        }
        let reader = Reader::new(File::open(path)?)?;
        let (Header { position, taken_unix_ms }, clocks) = (reader.header, clock.clocks());
        // Only the wall clock spans a restart, and the snapshot may come from another node's clock.
        let skew_ms = self.max_clock_skew.as_millis() as i64;
        let age_ms = u64::try_from(clocks.unix_ms.saturating_sub(taken_unix_ms).saturating_add(skew_ms));
        let age_ms = age_ms.map_err(|_| io::Error::other("it was taken in the future; synchronise the clocks"))?;
        cache.snapshot().begin_replay(clocks.now);
        let mut entries = 0;
        reader.read(clocks.now.back(Duration::from_millis(age_ms)), self.max_value_bytes, |saved| {
            let namespace = cache.namespaces.of(&saved.key);
            let passes =
                saved.value.as_ref().is_none_or(|value| self.validators.check(&saved.key, namespace, value).is_ok());
            entries += i64::from(passes && cache.snapshot().restore(&saved, clock.now()));
        })?;
        Ok((position, entries))
    }

    /// Takes a snapshot at each interval, and a last one once the sidecar stops.
    pub fn run(&self, stop: &Stop) {
        let mut is_running = true;
        while is_running {
            is_running = stop.sleep(self.settings.interval);
            // A snapshot with no position could never be replayed, so keep the previous file.
            let Some(position) = self.cache.position() else { continue };
            let outcome = match self.write(position, &self.settings.dir) {
                Ok(entries) => {
                    tracing::info!(entries, %position, "took a snapshot");
                    "written"
                }
                Err(error) => {
                    tracing::warn!(%error, dir = %self.settings.dir.display(), "cannot take a snapshot; check `snapshot.dir`");
                    "failed"
                }
            };
            self.metrics.snapshots.with_label_values(&[outcome]).inc();
        }
    }

    fn write(&self, position: Position, dir: &Path) -> io::Result<usize> {
        make_dir(dir)?;
        let folder = File::open(dir)?;
        folder.try_lock().map_err(|error| io::Error::other(format!("another sidecar is writing one: {error}")))?;
        let unfinished = dir.join(UNFINISHED);
        // A leftover file may have other permissions, or be a link.
        let _ = fs::remove_file(&unfinished);
        let file = File::options().write(true).create_new(true).mode(0o600).open(&unfinished)?;
        let written = self.write_entries(position, file).and_then(|entries| {
            fs::rename(&unfinished, dir.join(FILE))?;
            folder.sync_all().map(|()| entries)
        });
        written.inspect_err(|_| drop(fs::remove_file(&unfinished)))
    }

    fn write_entries(&self, position: Position, file: File) -> io::Result<usize> {
        // The wall clock first, so that a pause between the two makes the entries older, never younger.
        let (taken_unix_ms, taken) = (fenceline_service::unix_ms(), self.clock.now());
        let mut writer = Writer::new(file, Header { position, taken_unix_ms }, taken)?;
        let (mut cursor, mut entries) = (Some(0), 0);
        while let Some(from) = cursor {
            let (slice, next) = self.cache.snapshot().save(from, self.clock.now());
            slice.iter().try_for_each(|saved| writer.add(saved))?;
            (cursor, entries) = (next, entries + slice.len());
        }
        writer.finish()?.sync_all().map(|()| entries)
    }
}
