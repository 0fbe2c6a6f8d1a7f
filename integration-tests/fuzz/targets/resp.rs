//! The libFuzzer target for Redis commands.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    fenceline_fuzz::resp(input);
});
