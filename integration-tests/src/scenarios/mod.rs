//! Ready-made set-ups of servers and Fenceline, and stress tests.

pub(crate) mod applications;
pub(crate) mod example;
pub(crate) mod hammer;
pub(crate) mod pressure;
pub(crate) mod query_setup;
pub(crate) mod region;
pub(crate) mod setup;
pub(crate) mod synthetic;
