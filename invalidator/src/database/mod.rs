//! Connections to PostgreSQL, MariaDB and MySQL.

mod errors;
mod mysql;
mod postgres;
mod row;
mod session;
pub mod tls;
pub mod url;

pub use fenceline_schemas::engine::{Engine, mysql_literal, postgres_literal};
pub use row::Row;
pub use session::Session;
