//! The libFuzzer target for key templates and configurations.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    fenceline_fuzz::template(input);
});
