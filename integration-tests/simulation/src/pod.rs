//! A sidecar: the real cache, in a model of its tail, its outbox, its snapshots and its map's thread.

use std::{
    rc::Rc,
    sync::{Arc, atomic::AtomicU64},
    time::Duration,
};

use fastrand::Rng;
use fenceline_config::Config;
use fenceline_core::{
    Cache, Clocks, MapMemory, Moment, Seed, TableSizes,
    snapshot::{Header, Reader, Writer},
};
use fenceline_schemas::{Invalidation, Position, PublisherId, Record};

use crate::{
    database::Database,
    kafka::{Kafka, position},
    keys::{KEYS, Key},
    parameters::{EPOCH_MS, MAX_SKEW, Ms},
};

/// A client's view of a map.
pub struct Map {
    pub reader: fenceline_map::Reader<MapMemory>,
    /// When the map's sidecar started.
    pub started: Ms,
}

impl Map {
    fn open(cache: &Cache, started: Ms, random: &mut Rng) -> Rc<Map> {
        // The smaller is always full.
        let words = if random.bool() { 512 } else { 2048 };
        let memory: MapMemory = Arc::new(Vec::from_iter((0..words).map(|_| AtomicU64::new(0))));
        cache.map().open(memory.clone(), Moment::NEVER);
        Rc::new(Map { reader: fenceline_map::Reader::open(memory).expect("it is ours"), started })
    }

    pub fn clock(&self, now: Ms) -> u64 {
        (Moment::START + Duration::from_millis((now - self.started) as u64)).0
    }
}

/// A write to the shared tier that waits for its announcement.
pub struct Unsettled {
    pub key: Key,
    pub id: u64,
    /// The number of the announcement.
    pub number: u64,
    /// Present if the value builds on an earlier read or value.
    pub decided_at: Option<Moment>,
    pub may_be_stamped: bool,
    pub began: Ms,
}

pub struct Pod {
    pub cache: Cache,
    pub map: Rc<Map>,
    /// The map of the previous sidecar, or one that this sidecar has closed.
    pub former_map: Option<Rc<Map>>,
    publisher: PublisherId,
    /// The offset of the pod's wall clock.
    skew: Ms,
    /// The next offset to read. `None` until the pod reads the bus.
    next: Option<usize>,
    is_new: bool,
    resume: Option<Position>,
    replay_to: usize,
    /// The invalidations to publish, each with the value that it makes binding.
    outbox: Vec<(Key, Option<usize>)>,
    invalidated: u64,
    /// How many invalidations the bus has, and the position of the last.
    published: Option<(u64, Position)>,
    pub unsettled: Vec<Unsettled>,
    /// By key: the last value that this pod has invalidated for.
    pub own_writes: [usize; KEYS],
    /// The position of a snapshot whose entries are still to be taken.
    saving: Option<Position>,
    pub snapshot: Option<Vec<u8>>,
    pub paused_until: Ms,
    pub cut_off_until: Ms,
    pub mute_until: Ms,
}

impl Pod {
    pub fn start(
        config: &Config,
        table_sizes: TableSizes,
        snapshot: Option<Vec<u8>>,
        random: &mut Rng,
        now: Ms,
    ) -> Pod {
        let seed = Seed {
            publisher: PublisherId(random.u64(1..)),
            secret: random.u128(..).to_le_bytes(),
            random: random.u64(..),
        };
        let cache = Cache::new(config, table_sizes, seed);
        let mut pod = Pod {
            map: Map::open(&cache, now, random),
            former_map: None,
            cache,
            publisher: seed.publisher,
            skew: random.i64(-MAX_SKEW / 2..=MAX_SKEW / 2),
            next: None,
            is_new: true,
            resume: None,
            replay_to: 0,
            outbox: Vec::new(),
            invalidated: 0,
            published: None,
            unsettled: Vec::new(),
            own_writes: [0; KEYS],
            saving: None,
            snapshot: None,
            paused_until: 0,
            cut_off_until: 0,
            mute_until: 0,
        };
        if let Some(file) = &snapshot {
            let (reader, clocks) = (Reader::new(&file[..]).expect("it was written whole"), pod.clocks(now));
            let age = Duration::from_millis((clocks.unix_ms - reader.header.taken_unix_ms + MAX_SKEW) as u64);
            pod.resume = Some(reader.header.position);
            pod.cache.snapshot().begin_replay(clocks.now);
            reader
                .read(clocks.now.back(age), 1024, |saved| _ = pod.cache.snapshot().restore(&saved, clocks.now))
                .expect("it was written whole");
        }
        Pod { snapshot, ..pod }
    }

    pub fn clocks(&self, now: Ms) -> Clocks {
        Clocks { now: Moment(self.map.clock(now)), unix_ms: EPOCH_MS + now + self.skew }
    }

    /// Kills the sidecar. The next one waits until the old map's sign of life has expired.
    pub fn restart(&mut self, config: &Config, table_sizes: TableSizes, random: &mut Rng, now: Ms) {
        let snapshot = self.snapshot.take().filter(|_| random.u8(..4) > 0);
        let paused_until = now + (fenceline_map::SIGN_OF_LIFE_NS / 1_000_000) as Ms;
        let former_map = Some(self.map.clone());
        *self = Pod { former_map, paused_until, ..Pod::start(config, table_sizes, snapshot, random, now) };
    }

    pub fn keep_map(&mut self, random: &mut Rng, now: Ms) {
        match random.u16(..1000) {
            0 => {
                self.cache.map().release(self.cache.map().close());
                let map = Map::open(&self.cache, self.map.started, random);
                self.former_map = Some(std::mem::replace(&mut self.map, map));
            }
            1..20 => self.former_map = None,
            20..500 => _ = self.cache.map().renew(self.clocks(now).now),
            _ => {}
        }
    }

    pub fn tail(&mut self, kafka: &Kafka, random: &mut Rng, now: Ms) {
        let (bus, clocks) = (&kafka.bus, self.clocks(now));
        while now >= self.cut_off_until && random.u8(..8) > 0 {
            match self.next {
                None => self.begin_reading(kafka, clocks),
                Some(next) if next < bus.first => {
                    self.cache.forget_everything(clocks.now);
                    self.next = None;
                }
                Some(next) if next < bus.records.len() => {
                    self.cache.apply(position(next + 1), &bus.records[next], clocks);
                    self.next = Some(next + 1);
                }
                Some(_) => break,
            }
            if self.next.is_some_and(|next| next >= self.replay_to) {
                self.cache.snapshot().end_replay();
            }
        }
        if !self.cache.snapshot().is_replaying() {
            self.cache.gate.advance(clocks.now);
        }
    }

    fn begin_reading(&mut self, Kafka { bus, .. }: &Kafka, clocks: Clocks) {
        let (end, since_ms) = (bus.records.len(), clocks.unix_ms - self.cache.fence_retention().as_millis() as i64);
        let recent = bus.records.partition_point(|record| record.published_ms < since_ms).max(bus.first);
        let (start, complete) = match self.resume.map(|resume| resume.offset as usize) {
            _ if !std::mem::take(&mut self.is_new) => (end, false),
            Some(offset) if offset >= bus.first => (offset, true),
            resume => (recent, resume.is_none() && (recent == 0 || recent > bus.first)),
        };
        if !complete {
            self.cache.forget_everything(clocks.now);
        }
        self.cache.set_position(Some(position(start)), clocks.now);
        (self.next, self.replay_to) = (Some(start), if complete { end } else { start });
    }

    pub fn drop_copy(&self, key: Key, now: Ms) {
        self.cache.invalidate_now(&Invalidation::Deleted { key: key.name() }, self.clocks(now).now);
    }

    /// Queues an invalidation for the other pods, and returns its number.
    pub fn announce(&mut self, key: Key, value: Option<usize>) -> u64 {
        self.invalidated += 1;
        self.cache.tier().expect_echo(&Invalidation::Deleted { key: key.name() }, self.invalidated);
        self.outbox.push((key, value));
        self.own_writes[key.0] = value.unwrap_or(self.own_writes[key.0]);
        self.invalidated
    }

    pub fn position_of(&self, number: u64) -> Option<Position> {
        self.published.filter(|&(last, _)| last >= number).map(|(_, position)| position)
    }

    pub fn publish(&mut self, database: &mut Database, kafka: &mut Kafka, jitter_ms: u32, now: Ms) {
        if self.outbox.is_empty() || self.next.is_none() || now < self.cut_off_until.max(self.mute_until) {
            return;
        }
        let invalidations = self.outbox.iter().map(|(key, _)| Invalidation::Deleted { key: key.name() }).collect();
        if let Some(position) =
            kafka.publish(Record { publisher: self.publisher, invalidations, jitter_ms, ..Record::default() }, now)
        {
            self.cache.tier().note_published(self.invalidated, position);
            self.published = Some((self.invalidated, position));
            for (key, value) in self.outbox.drain(..) {
                value.into_iter().for_each(|value| database.history[key.0][value].binding = now);
            }
        }
    }

    /// One half of a snapshot: the first call takes the position, and the next the entries.
    pub fn save(&mut self, now: Ms) {
        let Some(position) = self.saving.take() else {
            self.saving = self.cache.position();
            return;
        };
        let clocks = self.clocks(now);
        let mut writer = Writer::new(Vec::new(), Header { position, taken_unix_ms: clocks.unix_ms }, clocks.now)
            .expect("it is in memory");
        let mut cursor = Some(0);
        while let Some(from) = cursor {
            let (entries, next) = self.cache.snapshot().save(from, clocks.now);
            entries.iter().for_each(|saved| writer.add(saved).expect("it is in memory"));
            cursor = next;
        }
        self.snapshot = writer.finish().ok();
    }
}
