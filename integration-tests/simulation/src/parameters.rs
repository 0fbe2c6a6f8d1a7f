//! The sizes and times that every run shares. They are shorter than the product's defaults, to keep a run short.

/// True time, in milliseconds from the start of a run.
pub type Ms = i64;

pub const PODS: usize = 3;
pub const TICK: Ms = 20;
pub const EPOCH_MS: i64 = 1_800_000_000_000;
pub const MAX_LAG: Ms = 4000;
pub const ALLOWANCE: Ms = MAX_LAG / 2;
pub const FILL_WINDOW: Ms = 3000;
pub const SETTLE: Ms = 200;
pub const MAX_SKEW: Ms = 250;
pub const HEARTBEAT: Ms = 500;

pub const LONGEST_FAULT: Ms = 2 * MAX_LAG;
/// No fault begins from here on.
pub const FAULTS_END: Ms = 60_000;
/// No read may be answered `STALE` from here on.
pub const RECOVERED: Ms = FAULTS_END + LONGEST_FAULT + 6000;
pub const END: Ms = RECOVERED + 3000;
