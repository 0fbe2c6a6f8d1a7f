//! The libFuzzer target for the map in shared memory.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    fenceline_fuzz::map(input);
});
