//! One run: a minute of faults, and then a calm in which everything must recover.

mod faults;

use fastrand::Rng;
use fenceline_config::{Config, Proof, Surroundings};
use fenceline_core::{Shares, Write};
use fenceline_schemas::written::Edit;

use self::faults::FAULTS;
use crate::{
    Counts, FILL_WINDOW, MAX_LAG, MAX_SKEW, Ms, PODS, SETTLE, TICK,
    connect::Connect,
    coverage::Rules,
    database::Database,
    kafka::{Kafka, Place},
    keys::{Family, KEYS, Key, ROWS},
    pod::Pod,
    readers::Readers,
    replica::Replica,
};

pub const REPLICAS: usize = 2;
const FAULTS_END: Ms = 60_000;
const RECOVERED: Ms = FAULTS_END + faults::LONGEST + 6000;
const END: Ms = RECOVERED + 3000;
const SESSION_TIMEOUT: Ms = 1000;

pub struct World {
    pub now: Ms,
    pub random: Rng,
    pub config: Config,
    pub shares: Shares,
    pub database: Database,
    pub connect: Connect,
    pub kafka: Kafka,
    pub rules: Rules,
    pub replicas: [Replica; REPLICAS],
    pub generation: u32,
    /// The group's members, and when each was last heard from.
    members: Vec<usize>,
    heard: [Ms; REPLICAS],
    pub pods: [Pod; PODS],
    pub readers: Readers,
    counts: Counts,
}

fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

fn config(random: &mut Rng) -> Config {
    // A TTL longer than the run hides nothing.
    let namespaces = ["", "ref:"].map(|prefix| {
        format!("[[namespace]]\nprefix = '{prefix}'\nttl = '1d'\nsettle = '{SETTLE}ms'\nverify_one_in = 10\n")
    });
    let rules = [
        ("branch", "ref", "version = 'version'"),
        ("tag", "tag", ""),
        ("branch", "gone", "on = ['delete']"),
        ("branch", "joined", ""),
        ("branch", "two", ""),
        ("tag", "two", ""),
        ("tag", "flip", ""),
    ];
    let rules = rules.map(|(table, prefix, more)| {
        format!("[[rule]]\ntable = 'public.{table}'\nkey = '{prefix}:{{name}}'\nold_row = 'full'\ntypes = {{ name = 'integer' }}\n{more}\n")
    });
    let text = format!(
        "[freshness]\nmax_lag = '{MAX_LAG}ms'\nfill_window = '{FILL_WINDOW}ms'\nmax_clock_skew = '{MAX_SKEW}ms'\njitter = '{}ms'
         [[source]]\nname = 'db'\ntopic_prefix = 'db'\nheartbeat_table = 'public.heartbeat'\nconnect_url = 'http://connect'\nproof = '{}'
         {}{}{}",
        pick(random, &[0, 50, 1000]),
        pick(random, &["offsets", "offsets", "order"]),
        rules.concat(),
        namespaces.concat(),
        pick(random, &["", "[shared_tier]\nnodes = ['redis://tier']"]),
    );
    Config::parse(&text, Surroundings::EMPTY).expect("it is valid")
}

/// The error is the first violation.
pub fn run(seed: u64) -> Result<Counts, String> {
    let mut world = World::new(Rng::with_seed(seed));
    world.counts.add("runs of the order proof", world.kafka.ordered.is_some().into());
    // Each run has only some kinds of fault, so that those meet often and no other hides them.
    let faults: Vec<_> = FAULTS.iter().filter(|_| world.random.u8(..3) == 0).collect();
    let (ticks_per_fault, ticks_per_write) =
        (pick(&mut world.random, &[30, 100, 300]), pick(&mut world.random, &[1, 5, 25, 75]));
    while world.now < END {
        if world.now < FAULTS_END && !faults.is_empty() && world.random.u32(..ticks_per_fault) == 0 {
            let ((name, begin), longest) =
                (pick(&mut world.random, &faults), pick(&mut world.random, &[500, MAX_LAG, faults::LONGEST]));
            let until = world.now + world.random.i64(0..longest);
            begin(&mut world, until);
            world.counts.add(name, 1);
        } else if world.now == FAULTS_END {
            world.database.skew = 0;
        }
        if world.random.u32(..ticks_per_write) == 0 {
            world.write();
        }
        world.run_pipeline();
        let names = || faults.iter().map(|(name, _)| *name).collect::<Vec<_>>();
        world.run_pods().map_err(|why| format!("seed {seed}, at {} ms: {why}\n{:?}", world.now, names()))?;
        world.now += TICK;
    }
    Ok(world.counts)
}

impl World {
    fn new(mut random: Rng) -> World {
        let config = config(&mut random);
        // The smaller size of each table is always full.
        let [tombstones, prefixes, misses, history] = [(); 4].map(|()| pick(&mut random, &[256, 16 << 10]));
        let shares = Shares { tombstones, prefixes, misses, history, tracking: 1024, store: 1 << 20 };
        let rules = Rules::new(&config, random.u8(..3) == 0);
        World {
            now: 0,
            database: Database::new(),
            connect: Connect::default(),
            kafka: Kafka { ordered: (config.sources[0].proof == Proof::Order).then_some(1), ..Kafka::default() },
            replicas: [(); REPLICAS].map(|()| Replica::new(rules.plan(), config.freshness.jitter_ms(), 0)),
            rules,
            generation: 1,
            members: Vec::new(),
            heard: [0; REPLICAS],
            pods: [(); PODS].map(|()| Pod::start(&config, shares, None, &mut random, 0)),
            readers: Readers::new(pick(&mut random, &[3, 20])),
            counts: Counts::default(),
            random,
            config,
            shares,
        }
    }

    /// The application changes a row, and may then write it to the cache.
    fn write(&mut self) {
        let World { now, random, database, readers, counts, .. } = self;
        let (key, index) = (Key(random.usize(..ROWS)), random.usize(..PODS));
        let pod = &mut self.pods[index];
        if *now < pod.paused_until {
            return;
        }
        database.write(key, random, *now);
        counts.add("changes", 1);
        let (value, row) = database.read(key, *now);
        let edit = if row.is_some() && random.u8(..3) == 0 { Edit::Set(key.bytes_of(value)) } else { Edit::Remove };
        let is_note = key.family() == Family::Note;
        if is_note {
            pod.drop_copy(key, *now);
            pod.announce(key, Some(value));
        }
        // With a tier a write takes some time, and is the application's word even if the row changes meanwhile.
        if is_note || (key.is_followed() && edit != Edit::Remove && self.config.shared_tier.is_none()) {
            counts.add("writes stored", (edit != Edit::Remove).into());
            readers.write(pod, key, &Write { edit, ttl: None, lease: None }, *now);
        }
        if key.family() == Family::Tag && random.bool() {
            self.write_flip(key, index);
        }
    }

    /// Of the key with this one's number, if its rule's absence is always told as blindness.
    fn write_flip(&mut self, key: Key, pod: usize) {
        if self.rules.only_go_blind && self.config.shared_tier.is_none() {
            let flip = key.in_family(Family::Flip);
            let edit = Edit::Set(flip.bytes_of(self.database.read(flip, self.now).0));
            self.readers.write(&mut self.pods[pod], flip, &Write { edit, ttl: None, lease: None }, self.now);
        }
    }

    fn run_pipeline(&mut self) {
        let World { now, random, database, connect, kafka, rules, .. } = self;
        if *now < rules.stranger_until && random.u8(..25) == 0 {
            kafka.publish(rules.stranger_report(*now), *now);
        }
        connect.tick(database, kafka, random, *now);
        let members: Vec<_> = (0..REPLICAS).filter(|&index| *now - self.heard[index] < SESSION_TIMEOUT).collect();
        if members != self.members {
            (self.members, self.generation) = (members, self.generation + 1);
        }
        for (index, replica) in self.replicas.iter_mut().enumerate().filter(|(_, replica)| *now >= replica.away_until) {
            self.heard[index] = *now;
            // It goes on with its old partitions for a while before it learns of a rebalance.
            if replica.generation != self.generation && random.u8(..5) == 0 {
                let is_own = |place: &Place| {
                    self.members.get((place.0 + self.generation as usize) % self.members.len().max(1)) == Some(&index)
                };
                replica.assign(kafka.places().filter(is_own), self.generation, kafka, *now);
            }
            replica.consume(database, kafka, random, *now);
            replica.publish_and_commit(self.generation, kafka, random, *now);
            replica.prove(connect, rules, kafka, random, *now);
        }
    }

    fn run_pods(&mut self) -> Result<(), String> {
        let World { now, random, database, kafka, pods, readers, counts, .. } = self;
        readers.go_on(pods, database, counts, random, *now);
        for index in 0..PODS {
            // Its clients go on while a sidecar is paused.
            let hits = readers.read_map(pods, index, database, random, *now);
            counts.add("hits from the map", hits.map_err(|why| format!("pod {index}: {why}"))?);
            if *now < pods[index].paused_until {
                continue;
            }
            // Before the tail, so that a pod which wakes up answers first.
            for _ in 0..random.u8(..6) {
                let outcome =
                    readers.read(pods, index, database, random, *now).map_err(|why| format!("pod {index}: {why}"))?;
                if *now >= RECOVERED && outcome == "stale answers" {
                    return Err(format!("pod {index} has not recovered"));
                }
                [outcome, "reads"].into_iter().for_each(|what| counts.add(what, 1));
            }
            let pod = &mut pods[index];
            if random.u8(..8) == 0 {
                counts.add("touches and counts", readers.edit(pod, random, *now).into());
            }
            pod.tail(kafka, random, *now);
            pod.keep_map(random, *now);
            pod.publish(database, kafka, self.config.freshness.jitter_ms(), *now);
            readers.written.settle(pod, *now);
            match random.u8(..200) {
                0..2 => pod.save(*now),
                2..4 => pod.cache.sweep(pod.clocks(*now).now),
                4..8 if !readers.is_blind => {
                    let accused = pod.cache.unannounced_changes(pod.clocks(*now).now);
                    if let Some(key) = accused
                        .iter()
                        .find(|name| (0..KEYS).map(Key).any(|key| key.is_followed() && key.name() == **name))
                    {
                        return Err(format!("pod {index} says that {} has no rule", String::from_utf8_lossy(key)));
                    }
                }
                _ => {}
            }
        }
        Ok(())
    }
}
