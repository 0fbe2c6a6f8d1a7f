//! Writers in SQL, and cache-aside readers: over HTTP, over RESP, from the map, and on plain Redis.

use std::{
    collections::{BTreeMap, VecDeque},
    path::Path,
    time::Duration,
};

use anyhow::{Result, bail};
use fenceline_bus::Logging;
use fenceline_client::{Error, Options, Row};
use fenceline_integration_tests::{PausingReader, Redis, Reply, Topics};
use fenceline_service::Stop;
use fenceline_sidecar::client::Client;
use rdkafka::{
    Message,
    consumer::{BaseConsumer, Consumer},
};

use crate::history::{Event, MISS, Recorder, UNAVAILABLE, now_ms};

/// Even keys are branches, which have a version, and odd keys are tags.
pub const KEYS: u32 = 600;
pub const WRITERS: u32 = 2;
const WRITE_INTERVAL: Duration = Duration::from_millis(20);
const READ_INTERVAL: Duration = Duration::from_millis(5);
const BATCH: usize = 192;
/// One in this many fills is up to half a second late, as after a pause of its process.
const SLOW_ONE_IN: u32 = 50;
/// Shorter than the map's liveness deadline, so that a paused read may still hit.
const PAUSE: Duration = Duration::from_millis(120);

fn table(key: u32) -> &'static str {
    ["branch", "tag"][key as usize % 2]
}

fn name(key: u32) -> String {
    format!("{}:1/{key}", ["ref", "tag"][key as usize % 2])
}

/// A URL and a connection, which is reopened after a failure.
struct Database<'a>(&'a str, Option<postgres::Client>);

impl Database<'_> {
    fn select(&mut self, key: u32) -> Option<u32> {
        self.ask(&format!("select commit_id from {} where repo_id = 1 and name = '{key}'", table(key)))
    }

    fn ask(&mut self, statement: &str) -> Option<u32> {
        let mut client = self.1.take().or_else(|| postgres::Client::connect(self.0, postgres::NoTls).ok())?;
        let messages = client.simple_query(statement).ok()?;
        self.1 = Some(client);
        messages.iter().find_map(|message| {
            if let postgres::SimpleQueryMessage::Row(row) = message { row.get(0)?.parse().ok() } else { None }
        })
    }
}

/// Updates random rows. Each writer has its own keys, so that the order of a key's writes is known.
pub fn write(writer: u32, url: &str, mut recorder: Recorder, stop: &Stop) {
    let mut database = Database(url, None);
    for value in (2..).take_while(|_| stop.sleep(WRITE_INTERVAL)) {
        let key = fastrand::u32(..KEYS / WRITERS) + writer * (KEYS / WRITERS);
        let version = if table(key) == "branch" { format!(", version = {value}") } else { String::new() };
        let update = format!(
            "update {} set commit_id = {value}{version} where repo_id = 1 and name = '{key}' returning commit_id",
            table(key)
        );
        database.ask(&update).into_iter().for_each(|value| recorder.add(Event { at_ms: now_ms(), key, value }));
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Protocol {
    Http,
    Resp,
    PlainRedis,
}

enum Connection {
    Http(Client),
    Resp(Redis, Protocol),
}

/// A value, `MISS` or `UNAVAILABLE`, and the lease to fill with. A miss in plain Redis has an empty lease.
type Answer = (u32, Option<String>);

impl Connection {
    fn open(socket: &Path, protocol: Protocol) -> Result<Connection> {
        Ok(if protocol == Protocol::Http {
            Connection::Http(Client::connect(socket)?)
        } else {
            Connection::Resp(Redis::connect(socket)?, protocol)
        })
    }

    fn get(&mut self, keys: &[u32]) -> Result<Vec<Answer>> {
        match self {
            Connection::Http(client) => {
                let responses = keys.iter().map(|&key| client.get(&name(key), &[]));
                let answers = responses.map(|response| {
                    let response = response?;
                    let lease = response.header("Fenceline-Lease").map(str::to_owned);
                    Ok(match response.status {
                        200 => (response.text().parse()?, lease),
                        404 if response.header("Fenceline-Origin") == Some("go") => (MISS, lease),
                        _ => (UNAVAILABLE, None),
                    })
                });
                answers.collect()
            }
            Connection::Resp(redis, protocol) => {
                let (mut requests, command) = (Vec::new(), if *protocol == Protocol::Resp { "FL.GET" } else { "GET" });
                keys.iter().for_each(|&key| Redis::encode(&[command, &name(key)], &mut requests));
                redis.write(&requests)?;
                let answers = keys.iter().map(|_| {
                    Ok(match redis.receive()? {
                        Reply::Error(_) => (UNAVAILABLE, None),
                        Reply::Nil => (MISS, Some(String::new())),
                        value @ Reply::Bulk(_) => (value.text().parse()?, None),
                        Reply::Array(fields) if fields[15].text() == "shed" => (UNAVAILABLE, None),
                        Reply::Array(fields) => (
                            fields[3].text().parse().unwrap_or(MISS),
                            (fields[7] != Reply::Nil).then(|| fields[7].text()),
                        ),
                        other => bail!("{other:?}"),
                    })
                });
                answers.collect()
            }
        }
    }

    fn fill(&mut self, key: u32, value: u32, lease: &str) -> Result<()> {
        let (name, value, fields) = (name(key), value.to_string(), if table(key) == "branch" { 2 } else { 1 });
        match self {
            Connection::Http(client) => drop(client.put(
                &name,
                value.as_bytes(),
                &[("Fenceline-Lease", lease), ("Fenceline-Version", &value)][..fields],
            )?),
            Connection::Resp(redis, protocol) => {
                let (native, mut request) = (["FL.SET", &name, &value, "LEASE", lease, "VERSION", &value], Vec::new());
                let plain = ["SET", &name, &value, "EX", "3600"];
                Redis::encode(
                    if *protocol == Protocol::Resp { &native[..3 + 2 * fields] } else { &plain },
                    &mut request,
                );
                redis.write(&request).and_then(|()| redis.receive())?;
            }
        }
        Ok(())
    }
}

pub fn read(socket: &Path, protocol: Protocol, url: &str, mut recorder: Recorder, stop: &Stop) {
    let (mut database, mut connection, mut fills) = (Database(url, None), None, BTreeMap::new());
    while stop.sleep(READ_INTERVAL) {
        let (keys, at_ms) = (
            Vec::from_iter(
                (0..if protocol == Protocol::Http { BATCH / 8 } else { BATCH }).map(|_| fastrand::u32(..KEYS)),
            ),
            now_ms(),
        );
        connection = connection.or_else(|| Connection::open(socket, protocol).ok());
        let answers = connection.as_mut().and_then(|connection| connection.get(&keys).ok());
        connection = connection.filter(|_| answers.is_some());
        for (key, (value, lease)) in
            keys.iter().copied().zip(answers.unwrap_or_else(|| vec![(UNAVAILABLE, None); keys.len()]))
        {
            recorder.add(Event { at_ms, key, value });
            if let Some((lease, value)) = lease.and_then(|lease| Some((lease, database.select(key)?))) {
                let delay_ms = if fastrand::u32(..SLOW_ONE_IN) == 0 { fastrand::u32(..500) } else { 0 };
                fills.insert((now_ms() + delay_ms, key), (value, lease));
            }
        }
        let later = fills.split_off(&(now_ms() + 1, 0));
        for ((_, key), (value, lease)) in std::mem::replace(&mut fills, later) {
            connection.take_if(|connection| connection.fill(key, value, &lease).is_err());
        }
    }
}

/// Reads through the Rust client. Returns the number of hits from the map.
pub fn read_with_client(socket: &Path, url: &str, mut recorder: Recorder, stop: &Stop) -> u64 {
    let mut options = Options::at(socket);
    options.fall_through_per_s = 0;
    let (client, mut database) = (fenceline_client::Client::new(options), Database(url, None));
    while stop.sleep(READ_INTERVAL) {
        for key in (0..BATCH / 4).map(|_| fastrand::u32(..KEYS)) {
            let (at_ms, mut has_loaded) = (now_ms(), false);
            let found = client.get_or_load(name(key), || {
                has_loaded = true;
                Ok(Some(Row::new(database.select(key).ok_or("the database is away")?.to_string())))
            });
            let value = match found {
                Ok(Some(value)) if !has_loaded => String::from_utf8_lossy(&value).parse().expect("it is a number"),
                Ok(_) | Err(Error::Load(_)) => MISS,
                Err(_) => UNAVAILABLE,
            };
            recorder.add(Event { at_ms, key, value });
        }
    }
    client.stats().map_hits
}

/// Reads from the map, pausing each read at a random step. Records only the hits, and returns their number.
pub fn read_with_pauses(socket: &Path, mut recorder: Recorder, stop: &Stop) -> u64 {
    let mut hits = 0;
    while stop.sleep(PAUSE) {
        let Ok(mut reader) = PausingReader::connect(socket) else { continue };
        let mut paused = VecDeque::new();
        while stop.sleep(READ_INTERVAL) && reader.set_clock().is_ok() {
            for key in (0..BATCH / 4).map(|_| fastrand::u32(..KEYS)) {
                let (at_ms, (mut steps, _)) = (now_ms(), reader.begin(&name(key)));
                steps.0.truncate(fastrand::usize(..steps.0.len()));
                paused.push_back((at_ms, key, steps));
            }
            let due = paused.partition_point(|&(at_ms, ..)| at_ms + PAUSE.as_millis() as u32 <= now_ms());
            for (at_ms, key, steps) in paused.drain(..due) {
                if let Some(value) = reader.finish(&name(key), steps) {
                    recorder.add(Event { at_ms, key, value: value.parse().expect("it is a number") });
                    hits += 1;
                }
            }
        }
    }
    hits
}

/// The baseline: a consumer that deletes each changed key from Redis. No fault is aimed at it, or at its Redis.
pub fn delete_on_change(brokers: &str, topics: &[&str], mut redis: Redis, stop: &Stop) {
    let settings = [("group.id", "plain"), ("auto.offset.reset", "earliest"), ("fetch.queue.backoff.ms", "1")];
    let consumer: fenceline_bus::Client<BaseConsumer<Logging>> =
        Topics::new(brokers).clients.create(Logging, &settings, &[]).expect("a client can be made");
    consumer.subscribe(topics).expect("the names are valid");
    while !stop.is_requested() {
        let Some(Ok(record)) = consumer.poll(Duration::from_millis(100)) else { continue };
        let change: serde_json::Value =
            serde_json::from_slice(record.payload().unwrap_or_default()).unwrap_or_default();
        if let Some(key) = change["after"]["name"].as_str().and_then(|name| name.parse().ok()) {
            redis.call(&["DEL", &name(key)]);
        }
    }
}
