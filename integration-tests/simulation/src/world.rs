//! All the simulated parts together, and what each does in one tick.

use fastrand::Rng;
use fenceline_config::{Config, ParseContext, Proof};
use fenceline_core::{TableSizes, Write};
use fenceline_schemas::written::Edit;

use crate::{
    connect::Connect,
    counts::Counts,
    coverage::Rules,
    database::Database,
    kafka::{Kafka, PartitionIndex},
    keys::{Family, KEYS, Key, ROWS},
    parameters::{FILL_WINDOW, MAX_LAG, MAX_SKEW, Ms, PODS, RECOVERED, SETTLE},
    pod::Pod,
    readers::Readers,
    replica::Replica,
};

pub const REPLICAS: usize = 2;
const SESSION_TIMEOUT: Ms = 1000;

pub struct World {
    pub now: Ms,
    pub random: Rng,
    pub config: Config,
    pub table_sizes: TableSizes,
    pub database: Database,
    pub connect: Connect,
    pub kafka: Kafka,
    pub rules: Rules,
    pub replicas: [Replica; REPLICAS],
    pub generation: u32,
    /// The consumer group's members.
    members: Vec<usize>,
    /// When each replica last reached the broker.
    last_seen: [Ms; REPLICAS],
    pub pods: [Pod; PODS],
    pub readers: Readers,
    pub counts: Counts,
}

pub fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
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
    Config::parse(&text, ParseContext::EMPTY).expect("it is valid")
}

impl World {
    pub fn new(mut random: Rng) -> World {
        let config = config(&mut random);
        // The smaller size of each table is always full.
        let [tombstones, prefixes, misses, history] = [(); 4].map(|()| pick(&mut random, &[256, 16 << 10]));
        let (prefix_times, writes, tracking, store) = (prefixes, tombstones, 1024, 1 << 20);
        let table_sizes = TableSizes { tombstones, prefixes, prefix_times, writes, misses, history, tracking, store };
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
            last_seen: [0; REPLICAS],
            pods: [(); PODS].map(|()| Pod::start(&config, table_sizes, None, &mut random, 0)),
            readers: Readers::new(pick(&mut random, &[3, 20])),
            counts: Counts::default(),
            random,
            config,
            table_sizes,
        }
    }

    /// The application changes a row, and may then write it to the cache.
    pub fn write(&mut self) {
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
        // With a tier a write takes some time, and is trusted even if the row changes meanwhile.
        if is_note || (key.is_followed() && edit != Edit::Remove && self.config.shared_tier.is_none()) {
            counts.add("writes stored", (edit != Edit::Remove).into());
            readers.write(pod, key, &Write { edit, ttl: None, lease: None, is_kept: false }, *now);
        }
        if key.family() == Family::Tag && random.bool() {
            self.write_flip(key, index);
        }
    }

    /// Writes the `Flip` key with this key's number, if the absence of its rule is always reported as blindness.
    pub fn write_flip(&mut self, key: Key, pod: usize) {
        if self.rules.only_go_blind && self.config.shared_tier.is_none() {
            let flip = key.in_family(Family::Flip);
            let edit = Edit::Set(flip.bytes_of(self.database.read(flip, self.now).0));
            self.readers.write(
                &mut self.pods[pod],
                flip,
                &Write { edit, ttl: None, lease: None, is_kept: false },
                self.now,
            );
        }
    }

    pub fn run_pipeline(&mut self) {
        let World { now, random, database, connect, kafka, rules, .. } = self;
        if *now < rules.foreign_source_until && random.u8(..25) == 0 {
            kafka.publish(rules.foreign_source_report(*now), *now);
        }
        connect.tick(database, kafka, random, *now);
        let members: Vec<_> = (0..REPLICAS).filter(|&index| *now - self.last_seen[index] < SESSION_TIMEOUT).collect();
        if members != self.members {
            (self.members, self.generation) = (members, self.generation + 1);
        }
        for (index, replica) in self.replicas.iter_mut().enumerate().filter(|(_, replica)| *now >= replica.away_until) {
            self.last_seen[index] = *now;
            // A replica keeps its old partitions for a while before it learns of a rebalance.
            if replica.generation != self.generation && random.u8(..5) == 0 {
                let is_assigned = |partition: &PartitionIndex| {
                    self.members.get((partition.0 + self.generation as usize) % self.members.len().max(1))
                        == Some(&index)
                };
                replica.assign(kafka.partitions().filter(is_assigned), self.generation, kafka, *now);
            }
            replica.consume(database, kafka, random, *now);
            replica.publish_and_commit(self.generation, kafka, random, *now);
            replica.prove(connect, rules, kafka, random, *now);
        }
    }

    pub fn run_pods(&mut self) -> Result<(), String> {
        let World { now, random, database, kafka, pods, readers, counts, .. } = self;
        readers.run_due_steps(pods, database, counts, random, *now);
        for index in 0..PODS {
            // Clients go on reading the map while their sidecar is paused.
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
                    let unannounced = pod.cache.unannounced_changes(pod.clocks(*now).now);
                    if let Some(key) = unannounced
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
