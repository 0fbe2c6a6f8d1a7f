//! The libFuzzer target for snapshots.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    fenceline_fuzz::snapshot(input);
});
