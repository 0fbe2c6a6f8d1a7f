//! `fenceline init --queries`, and what the invalidator then puts on the bus.

mod on_mysql;
mod on_postgresql;

use std::{collections::BTreeSet, time::Duration};

use fenceline_bus::{Client, Clients, Logging, Tail, TailEvent};
use fenceline_config::{Config, ParseContext};
use fenceline_integration_tests::Topics;
use fenceline_schemas::{
    Invalidation,
    coverage::{Coverage, Schema, Tracking},
    tags::{self, TagHash},
};
use fenceline_service::unix_ms;
use rdkafka::{
    Message, Offset, TopicPartitionList,
    consumer::{BaseConsumer, Consumer},
    message::Headers,
};

use super::*;

const APPLY: [&str; 2] = ["--queries", "--apply"];

/// An invalidator on the generated configuration, and a reader of its bus.
struct Watched {
    invalidator: Node,
    _deployment: Deployment,
    tail: Tail,
    /// The start of the tags of the usual schema's tables, which is cut from what is shown.
    start: String,
    source_prefix: String,
    schema: Option<Schema>,
}

impl Watched {
    fn start(init: &Init, schema: &str) -> Watched {
        let text = init.read("fenceline.toml");
        let (config, deployment) =
            (Config::parse(&text, ParseContext::EMPTY).unwrap(), Deployment::new(BINARY, &text, None));
        let mut command = deployment.command("invalidator");
        command.env("FENCELINE_DATABASE_URL", &init.url);
        let source_prefix = tags::source_prefix(&config.sources[0].name);
        let mut watched = Watched {
            tail: Tail::new(&Clients::new(&config.kafka).unwrap(), unix_ms()).unwrap(),
            invalidator: deployment.start("invalidator", command),
            _deployment: deployment,
            start: format!("{source_prefix}{schema}."),
            source_prefix,
            schema: None,
        };
        watched.settle();
        watched
    }

    /// What is invalidated until a watermark passes this moment. A prefix ends in `...`, and a tag is its hash.
    fn catch_up(&mut self) -> BTreeSet<String> {
        let (now_ms, mut seen) = (unix_ms(), BTreeSet::new());
        eventually("a watermark passes the write", || {
            while let Some(event) = self.tail.poll(Duration::from_millis(100)) {
                let TailEvent::Record { record: Ok(record), .. } = event else { continue };
                seen.extend(record.invalidations.iter().map(|invalidation| self.shown(invalidation)));
                seen.extend(record.tags.iter().map(|hash| format!("{hash:?}")));
                for piece in &record.pieces {
                    self.schema = Coverage::decode(piece.coverage, &piece.text).unwrap().schema.as_deref().cloned();
                }
                if record.reports.iter().any(|report| report.watermark.is_some_and(|mark| mark.unix_ms > now_ms)) {
                    return Ok(());
                }
            }
            Err("none has")
        });
        seen
    }

    fn shown(&self, invalidation: &Invalidation) -> String {
        let text =
            String::from_utf8_lossy(invalidation.target()).replace(&self.start, "").replace(&self.source_prefix, "");
        if matches!(invalidation, Invalidation::Prefix { .. }) { text + "..." } else { text }
    }

    /// Waits until nothing more is invalidated.
    fn settle(&mut self) {
        eventually("the bus is quiet", || Some(self.catch_up()).filter(|seen| !seen.is_empty()).map_or(Ok(()), Err));
    }

    /// Checks that `write` invalidates exactly these, which are separated by spaces.
    #[track_caller]
    fn expect(&mut self, expected: &str, write: impl FnOnce()) {
        write();
        let mut seen = self.catch_up();
        for name in expected.split_whitespace().filter(|name| !name.ends_with("...")) {
            let hashes =
                [&self.start, &self.source_prefix].map(|start| TagHash::of(format!("{start}{name}").as_bytes()));
            if hashes.iter().flatten().any(|hash| seen.remove(&format!("{hash:?}"))) {
                seen.insert(name.to_owned());
            }
        }
        assert_eq!(seen, expected.split_whitespace().map(str::to_owned).collect());
    }

    /// The table's tag columns, or how else the coverage lists it.
    fn tracking(&self, name: &str) -> String {
        let relations = &self.schema.as_ref().expect("the coverage has a schema").relations;
        match &relations.iter().find(|relation| relation.name == name).expect("the schema has the table").tracking {
            Tracking::Tracked(table) => Vec::from_iter(table.tag_columns.iter().map(|column| &*column.name)).join(" "),
            other => format!("{other:?}"),
        }
    }
}

/// The keys, headers and values of all a topic's records.
fn everything_in(stack: &Stack, topic: &str) -> String {
    let settings = [("group.id", "reader"), ("enable.partition.eof", "true"), ("enable.auto.commit", "false")];
    let consumer: Client<BaseConsumer<Logging>> =
        Topics::new(&stack.kafka.address).clients.create(Logging, &[], &settings).unwrap();
    let mut assignment = TopicPartitionList::new();
    assignment.add_partition_offset(topic, 0, Offset::Beginning).unwrap();
    consumer.assign(&assignment).unwrap();
    let mut bytes = Vec::<u8>::new();
    while let Some(Ok(record)) = consumer.poll(Duration::from_secs(30)) {
        let headers = record.headers().into_iter().flat_map(Headers::iter).map(|header| header.value);
        bytes.extend([record.key(), record.payload()].into_iter().chain(headers).flatten().flatten());
    }
    String::from_utf8_lossy(&bytes).into_owned()
}
