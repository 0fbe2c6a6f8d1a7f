//! The libFuzzer target for bus records, coverage headers and entries of the shared tier.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    fenceline_fuzz::bus_record(input);
});
