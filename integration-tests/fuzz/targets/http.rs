//! The libFuzzer target for HTTP requests.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    fenceline_fuzz::http(input);
});
