//! `[freshness]`, `[sidecar]` and `[invalidator]`.

use std::{
    net::{Ipv4Addr, SocketAddr, ToSocketAddrs},
    path::PathBuf,
    time::Duration,
};

use super::{Kafka, reader::Table};

pub const MIN_MEMORY_BYTES: usize = 48 << 20;

#[derive(Debug, Clone)]
pub struct Freshness {
    pub max_lag: Duration,
    pub warn_lag: Duration,
    pub jitter: Duration,
    pub fill_window: Duration,
    pub max_clock_skew: Duration,
}

impl Freshness {
    /// How much older than its lease a value may be: its row may have been read earlier, in an old snapshot or on a late replica.
    pub fn allowance(&self) -> Duration {
        self.max_lag / 2
    }

    /// The jitter window as a bus record carries it.
    pub fn jitter_ms(&self) -> u32 {
        u32::try_from(self.jitter.as_millis()).unwrap_or(u32::MAX)
    }
}

#[derive(Debug, Clone)]
pub struct Sidecar {
    pub socket_dir: PathBuf,
    pub admin: SocketAddr,
    pub memory_bytes: usize,
    pub fill_wait: Duration,
    pub origin_budget_per_s: u32,
    pub key_budget_per_s: u32,
    pub max_connections: u32,
    pub hot_reads_per_s: u32,
}

impl Sidecar {
    pub fn http_socket(&self) -> PathBuf {
        self.socket_dir.join("http.sock")
    }

    pub fn resp_socket(&self) -> PathBuf {
        self.socket_dir.join("resp.sock")
    }

    /// No value may be larger, since one request must fit the connections' buffers.
    pub fn largest_value_bytes(&self) -> usize {
        self.memory_bytes / 16
    }
}

#[derive(Debug, Clone)]
pub struct Invalidator {
    pub admin: SocketAddr,
    pub group: String,
    pub linger: Duration,
}

pub(super) fn read_freshness(table: &mut Table<'_>) -> Freshness {
    let max_lag = table.positive_duration("max_lag").unwrap_or(Duration::from_secs(30));
    let freshness = Freshness {
        max_lag,
        warn_lag: table.positive_duration("warn_lag").unwrap_or(max_lag / 3),
        jitter: table.duration("jitter").unwrap_or(Duration::from_millis(50)),
        fill_window: table.positive_duration("fill_window").unwrap_or(Duration::from_secs(30)),
        max_clock_skew: table.duration("max_clock_skew").unwrap_or(Duration::from_millis(250)),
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

pub(super) fn read_sidecar(table: &mut Table<'_>) -> Sidecar {
    let memory_bytes = table.bytes("memory").filter(|&bytes| {
        if bytes < MIN_MEMORY_BYTES {
            table.fault("memory", "leaves no room for entries", "give at least \"48MiB\"");
        }
        bytes >= MIN_MEMORY_BYTES
    });
    Sidecar {
        socket_dir: table.path_to("socket_dir").unwrap_or_else(|| "/run/fenceline".into()),
        admin: read_admin(table, 9470),
        memory_bytes: memory_bytes.unwrap_or(256 << 20),
        fill_wait: table.duration("fill_wait").unwrap_or(Duration::from_millis(50)),
        origin_budget_per_s: table.count("origin_budget").unwrap_or(1000),
        key_budget_per_s: table.count("key_budget").unwrap_or(100),
        max_connections: table.count("max_connections").unwrap_or(1024),
        hot_reads_per_s: table.count("hot_rate").unwrap_or(1000),
    }
}

pub(super) fn read_invalidator(table: &mut Table<'_>, kafka: &Kafka) -> Invalidator {
    Invalidator {
        admin: read_admin(table, 9471),
        // Two cells that shared a group would each see half of the changes, so it follows the bus.
        group: table.name("group").unwrap_or_else(|| format!("{}.invalidator", kafka.bus)),
        linger: table.duration("linger").unwrap_or(Duration::from_millis(10)),
    }
}

fn read_admin(table: &mut Table<'_>, default_port: u16) -> SocketAddr {
    let admin =
        table.parsed("admin", &format!("an address and a port, such as \"127.0.0.1:{default_port}\""), |text| {
            let address = text.to_socket_addrs().ok().and_then(|mut addresses| addresses.next());
            address.ok_or_else(|| format!("{text:?} is not an address with a port"))
        });
    admin.unwrap_or((Ipv4Addr::LOCALHOST, default_port).into())
}
