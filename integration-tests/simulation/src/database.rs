//! Rows, their log, and the history that reads are checked against.

use fastrand::Rng;

use crate::{
    kafka::PartitionIndex,
    keys::{Family, KEYS, Key, NAMES, ROWS},
    parameters::{EPOCH_MS, MAX_LAG, Ms},
};

#[derive(Debug, Clone, Copy)]
pub struct Row {
    id: usize,
    pub version: i64,
}

/// A key's state from some time on. Its index in the key's history serves as the cached value.
#[derive(Debug, Clone, Copy)]
pub struct State {
    pub row: Option<Row>,
    pub committed: Ms,
    /// From when other pods must respect it: its commit, or for a `Note`, the publication of its invalidation.
    pub binding: Ms,
    /// How long after it is replaced it may be served. That is more than `max_lag` only if a slow bare fill has brought it.
    pub grace: Ms,
}

impl State {
    fn new(row: Option<Row>, now: Ms) -> State {
        State { row, committed: now, binding: now, grace: MAX_LAG }
    }
}

/// An entry of the log, as Debezium will send it.
pub struct Change {
    pub partition: PartitionIndex,
    pub key: String,
    pub value: String,
}

pub struct Database {
    pub log: Vec<Change>,
    pub history: Vec<Vec<State>>,
    /// The offset of the database's clock.
    pub skew: Ms,
    rows_made: usize,
}

impl Database {
    pub fn new() -> Database {
        let first = State::new(None, Ms::MIN);
        Database { log: Vec::new(), history: vec![vec![first]; KEYS], skew: 0, rows_made: 0 }
    }

    fn append(&mut self, partition: PartitionIndex, id: usize, op: char, [before, after]: [String; 2], now: Ms) {
        let (ts_ms, last_commit) = (EPOCH_MS + now + self.skew, self.log.len());
        let table = partition.table();
        let source =
            format!(r#"{{"schema":"public","table":"{table}","ts_ms":{ts_ms},"sequence":"[\"{last_commit}\",null]"}}"#);
        let value = format!(r#"{{"op":"{op}","before":{before},"after":{after},"source":{source}}}"#);
        self.log.push(Change { partition, key: format!(r#"{{"id":{id}}}"#), value });
    }

    pub fn beat(&mut self, now: Ms) {
        self.append(PartitionIndex::HEARTBEAT, 1, 'u', ["null", r#"{"id":1}"#].map(String::from), now);
    }

    /// A row that is made again has another id, so often another partition, and its version starts over.
    pub fn write(&mut self, key: Key, random: &mut Rng, now: Ms) {
        let before = self.history[key.0].last().and_then(|state| state.row);
        self.rows_made += 1;
        let (op, after) = match before {
            None => ('c', Some(Row { id: self.rows_made, version: 1 })),
            Some(_) if random.u8(..5) == 0 => ('d', None),
            Some(row) => ('u', Some(Row { version: row.version + 1, ..row })),
        };
        let binding = if key.family() == Family::Note { Ms::MAX } else { now };
        self.history[key.0].push(State { binding, ..State::new(after, now) });
        self.derive(|row| row == key, now);
        if key.is_followed() {
            let id = before.or(after).map_or(0, |row| row.id);
            let json = |Row { id, version }| format!(r#"{{"id":{id},"name":{},"version":{version}}}"#, key.0 % NAMES);
            self.append(
                PartitionIndex::of_row(key.table(), id),
                id,
                op,
                [before, after].map(|row| row.map_or("null".to_owned(), json)),
                now,
            );
        }
    }

    pub fn truncate(&mut self, table: usize, now: Ms) {
        for history in &mut self.history[table * NAMES..][..NAMES] {
            history.push(State::new(None, now));
        }
        self.derive(|row| row.table() == table, now);
        self.append(PartitionIndex::of_row(table, 0), 0, 't', ["null", "null"].map(String::from), now);
    }

    /// Gives a new value to the keys that are made from changed rows.
    fn derive(&mut self, has_changed: impl Fn(Key) -> bool, now: Ms) {
        for key in (ROWS..KEYS).filter(|&key| Key(key).rows().into_iter().any(&has_changed)) {
            self.history[key].push(State::new(Some(Row { id: 0, version: 0 }), now));
        }
    }

    /// What a reader sees that has every commit up to that time.
    pub fn read(&self, key: Key, as_of: Ms) -> (usize, Option<Row>) {
        let value = self.history[key.0].partition_point(|state| state.committed <= as_of) - 1;
        (value, self.history[key.0][value].row)
    }

    /// When this value was replaced.
    pub fn replaced(&self, key: Key, value: usize) -> Ms {
        self.history[key.0][value + 1..].iter().map(|state| state.binding).min().unwrap_or(Ms::MAX)
    }

    /// The last state in which the row was absent.
    pub fn last_absence(&self, key: Key) -> usize {
        self.history[key.0].iter().rposition(|state| state.row.is_none()).expect("the first state is one")
    }
}
