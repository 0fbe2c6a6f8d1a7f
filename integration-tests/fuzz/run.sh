#!/usr/bin/env bash
# run.sh SECONDS [TARGET...]: runs each fuzz target, under caps on memory and time. It needs a nightly Rust.
set -euo pipefail
cd "$(dirname "$0")/.."

seconds=$1
shift
[ $# -gt 0 ] || mapfile -t all < <(basename -s .rs fuzz/targets/*.rs)
export PATH=$PATH:$PWD/../.stack/bin CARGO_PROFILE_RELEASE_LTO=off CARGO_PROFILE_RELEASE_OPT_LEVEL=1
command -v cargo-fuzz >/dev/null || cargo install --quiet --locked --debug --root ../.stack cargo-fuzz
cargo run --quiet --locked --package fenceline-fuzz --example corpus -- fuzz/corpus
# librdkafka's configure script links a probe against zstd, which is built with the sanitiser.
export LDFLAGS=-fsanitize=address

for target in "${all[@]}" "$@"; do
  echo "$target"
  cargo +nightly fuzz run --fuzz-dir fuzz --features libfuzzer-sys --codegen-units 16 "$target" -- "-max_total_time=$seconds" \
    -max_len=70000 -timeout=5 -rss_limit_mb=1024 -malloc_limit_mb=64 -detect_leaks=0 -verbosity=0 -print_funcs=0 -print_final_stats=1
done
