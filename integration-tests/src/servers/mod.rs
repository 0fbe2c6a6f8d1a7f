//! The servers that tests start: databases, Kafka, Connect, Redis, and stand-ins for others.

pub(crate) mod backend;
pub(crate) mod certificates;
pub(crate) mod connect;
pub(crate) mod folders;
pub mod issuer;
pub(crate) mod java;
pub(crate) mod kafka;
pub(crate) mod mariadb;
pub(crate) mod origin;
pub(crate) mod peers;
pub(crate) mod postgres;
pub(crate) mod prometheus;
pub(crate) mod proxy;
pub(crate) mod redis;
pub(crate) mod registry;
pub(crate) mod stack;
pub(crate) mod topics;
pub(crate) mod versions;
