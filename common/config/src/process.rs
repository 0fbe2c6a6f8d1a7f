//! `[freshness]`, `[sidecar]` and `[invalidator]`.

use std::{
    net::{SocketAddr, ToSocketAddrs},
    path::PathBuf,
    time::Duration,
};

use crate::{kafka::Kafka, reader::Table, scalar};

/// The lowest `memory` that a sidecar accepts.
pub const MIN_MEMORY_BYTES: usize = 48 << 20;

/// The staleness bound, and the times that go with it.
#[derive(Debug, Clone)]
pub struct Freshness {
    pub max_lag: Duration,
    pub warn_lag: Duration,
    pub jitter: Duration,
    /// The lifetime of a lease, and so of a tombstone.
    pub fill_window: Duration,
    pub max_clock_skew: Duration,
}

impl Freshness {
    /// How much older than its lease a value may be, since its row may come from an old database snapshot or a lagging
    /// replica.
    pub fn max_read_age(&self) -> Duration {
        self.max_lag / 2
    }

    /// The jitter window as a bus record carries it.
    pub fn jitter_ms(&self) -> u32 {
        u32::try_from(self.jitter.as_millis()).unwrap_or(u32::MAX)
    }
}

/// The sidecar's sockets, memory and budgets.
#[derive(Debug, Clone)]
pub struct Sidecar {
    pub socket_dir: PathBuf,
    pub admin: SocketAddr,
    pub memory_bytes: usize,
    /// How long a miss waits for another reader's fill.
    pub fill_wait: Duration,
    pub origin_budget_per_s: u32,
    pub key_budget_per_s: u32,
    pub max_connections: u32,
    /// The read rate from which a key is pinned. Zero pins none.
    pub hot_reads_per_s: u32,
}

impl Sidecar {
    pub fn http_socket(&self) -> PathBuf {
        self.socket_dir.join("http.sock")
    }

    pub fn resp_socket(&self) -> PathBuf {
        self.socket_dir.join("resp.sock")
    }

    /// The cap on every namespace's values, since one request must fit the connections' buffers.
    pub fn largest_value_bytes(&self) -> usize {
        self.memory_bytes / 16
    }
}

/// The invalidator's own settings.
#[derive(Debug, Clone)]
pub struct Invalidator {
    pub admin: SocketAddr,
    pub group: String,
    /// The least time between two batches on the bus.
    pub linger: Duration,
}

pub(crate) fn read_freshness(table: &mut Table<'_>) -> Freshness {
    let max_lag = table.get_or("max_lag", scalar::positive_duration(), "30s");
    let freshness = Freshness {
        max_lag,
        warn_lag: table.get("warn_lag", scalar::positive_duration()).unwrap_or(max_lag / 3),
        jitter: table.get_or("jitter", scalar::duration(), "50ms"),
        fill_window: table.get_or("fill_window", scalar::positive_duration(), "30s"),
        max_clock_skew: table.get_or("max_clock_skew", scalar::duration(), "250ms"),
    };
    if freshness.warn_lag > max_lag {
        table.fault(
            "warn_lag",
            "is above max_lag, so it would never warn",
            "lower it, or remove it for a third of max_lag",
        );
    }
    for (key, time) in [("jitter", freshness.jitter), ("max_clock_skew", freshness.max_clock_skew)] {
        if time >= max_lag {
            table.fault(key, "is not below max_lag, so no read would be fresh", "lower it, or raise max_lag");
        }
    }
    freshness
}

pub(crate) fn read_sidecar(table: &mut Table<'_>) -> Sidecar {
    let memory = scalar::size().limited(
        |&bytes| bytes >= MIN_MEMORY_BYTES,
        "leaves no room for entries",
        "give at least \"48MiB\"",
    );
    let memory_bytes = table.get_or("memory", memory, "256MiB");
    Sidecar {
        socket_dir: table.get_or("socket_dir", scalar::path(), "/run/fenceline"),
        admin: read_admin(table, 9470),
        memory_bytes,
        fill_wait: table.get_or("fill_wait", scalar::duration(), "50ms"),
        origin_budget_per_s: table.get_or("origin_budget", scalar::count(), 1000),
        key_budget_per_s: table.get_or("key_budget", scalar::count(), 100),
        max_connections: table.get_or("max_connections", scalar::count(), 1024),
        hot_reads_per_s: table.get_or("hot_rate", scalar::count(), 1000),
    }
}

pub(crate) fn read_invalidator(table: &mut Table<'_>, kafka: &Kafka) -> Invalidator {
    Invalidator {
        admin: read_admin(table, 9471),
        // Two cells that shared a group would each see half of the changes, so the default is named after the bus.
        group: table.get("group", scalar::name()).unwrap_or_else(|| format!("{}.invalidator", kafka.bus)),
        linger: table.get_or("linger", scalar::duration(), "20ms"),
    }
}

fn read_admin(table: &mut Table<'_>, default_port: u16) -> SocketAddr {
    let default = format!("127.0.0.1:{default_port}");
    let address = scalar::string(format!("an address and a port, such as \"{default}\""), |text| {
        let address = text.to_socket_addrs().ok().and_then(|mut addresses| addresses.next());
        address.ok_or_else(|| format!("{text:?} is not an address with a port"))
    });
    table.get_or("admin", address, default)
}
