//! Proves each source's watermark, and reports it to the bus.
//!
//! `proof` is the logic, with no I/O. `state` shares it between the consumer, which feeds it heartbeats, and these
//! threads:
//!
//! | Thread | Job |
//! |---|---|
//! | `heartbeat_writer` | Writes the heartbeat row, if the connector does not |
//! | `offset_watch` | Reads Connect's stored offset, through `stored_offsets` |
//! | `prover` | Compares the group's checkpoints with the end offsets and with the profile |
//! | `reporter` | Publishes the watermarks |
//! | `slots` | Measures the log that replication slots retain |

pub(crate) mod heartbeat_writer;
pub(crate) mod offset_watch;
pub mod proof;
pub(crate) mod prover;
pub(crate) mod reporter;
pub(crate) mod slots;
mod state;
mod stored_offsets;

pub(crate) use state::Watermarks;
pub use stored_offsets::StoredOffsets;
