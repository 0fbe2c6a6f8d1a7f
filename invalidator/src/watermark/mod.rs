//! The threads that take each source's `proof` to a watermark.

pub mod beater;
pub mod offset_watch;
pub mod prover;
pub mod slots;
pub mod stored_offsets;
