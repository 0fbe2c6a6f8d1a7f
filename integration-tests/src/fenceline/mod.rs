//! Fenceline's own processes, and the applications that run beside them.

pub(crate) mod deployment;
pub(crate) mod fleet;
pub(crate) mod forge;
pub(crate) mod node;
pub(crate) mod pod;
pub(crate) mod sandbox;
