//! Starts PostgreSQL, Kafka, Connect with Debezium and `fenceline` itself as plain processes on
//! loopback, for the tests, the benchmarks and `make up`. A failure here is a panic.
//!
//! `scenarios` builds on `servers` and `fenceline`, which build on `clients` and the single files.
#![expect(clippy::disallowed_methods, reason = "tests wait on real time")]

mod checkout;
mod clients;
mod fenceline;
mod git;
mod http;
mod process;
mod runbooks;
mod scenarios;
mod servers;
mod shell;
mod wait;

pub use checkout::{extension, release, repository};
pub use clients::{
    load::{Zipf, fill_leased, fill_memcached, fill_resp, percentile},
    map::PausingReader,
    pause::longest_pause,
    resp::{Redis, Reply},
};
pub use fenceline::{
    deployment::Deployment,
    fleet::{Fleet, changed},
    forge::Forge,
    node::Node,
    pod::{PACK_INDEX, Pod, ttl_ms},
    sandbox::{STATIC_BINARY, Sandbox},
};
pub use git::Repository;
pub use process::{Process, cpu_time, free_port, pin, signal};
pub use runbooks::RunbookStep;
pub use rustix::process::Signal;
pub use scenarios::{
    applications::Applications,
    example::{Example, ExampleOptions, example_config},
    hammer::hammer,
    pressure::{Pressure, SCENARIOS},
    query_setup::{QueryOptions, QuerySetup},
    region::Region,
    setup::{Setup, SetupOptions},
    synthetic::SyntheticSource,
};
pub use servers::{
    certificates::CertificateAuthority,
    connect::Connect,
    folders::Folders,
    issuer,
    kafka::{Broker, SASL_PASSWORD},
    mariadb::MariaDb,
    origin::Origin,
    peers::Peer,
    postgres::Postgres,
    prometheus::Prometheus,
    proxy::Proxy,
    redis::{RedisNode, RedisTier, node_urls},
    registry::SchemaRegistry,
    stack::{Ports, Stack},
    topics::Topics,
};
pub use shell::{go_program, ruby, run, shell};
pub use wait::{WAIT_LIMIT, eventually, throughout};
