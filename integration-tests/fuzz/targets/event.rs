//! The libFuzzer target for change events.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    fenceline_fuzz::event(input);
});
