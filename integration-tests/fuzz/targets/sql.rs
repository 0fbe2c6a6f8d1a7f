//! The libFuzzer target for the analysis of SQL statements.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    fenceline_fuzz::sql(input);
});
