//! What the other parts record for operators. `status` shows it.

pub mod audit;
pub mod cuts;
pub mod degraded;
pub mod metrics;
