//! Reads the profile from Connect, Kafka and the database. It changes nothing there.

mod catalog_reader;
mod connect;
mod database;
mod mysql;
mod postgres;
mod profiler;
mod reading;
mod schema;
mod topics;
mod watch;

pub use connect::ConnectProbe;
pub use database::{DatabaseProbe, read_database_id, read_whole_catalog};
pub use profiler::Profiler;
pub use reading::{Probe, ProbeInput, Reading};
pub use schema::read_schema;
pub use topics::{TopicsProbe, facts_of, read_facts};
