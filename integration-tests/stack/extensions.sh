#!/usr/bin/env bash
# The extensions with which Python and Ruby read shared memory.
#
#   extensions.sh debug|release  builds them into .stack/extensions/PROFILE, whose folders `python` and `ruby` go on
#                                PYTHONPATH and RUBYLIB
#   extensions.sh lint           runs rustfmt and Clippy on them
set -euo pipefail

cd "$(dirname "$0")/../.."
goal=${1:-}
cargo=${CARGO:-cargo}
CARGO_TARGET_DIR=$(realpath --canonicalize-missing "${CARGO_TARGET_DIR:-target}/extensions")
export CARGO_TARGET_DIR
# Python's own symbols come from the interpreter that loads the module. PyO3 need not ask one for its stable ABI.
export PYO3_BUILD_EXTENSION_MODULE=1 PYO3_NO_PYTHON=1

for manifest in clients/python-map/Cargo.toml clients/ruby-map/ext/Cargo.toml; do
  case $goal in
    debug) "$cargo" build --locked --manifest-path $manifest ;;
    release) "$cargo" build --locked --manifest-path $manifest --release ;;
    lint)
      "$cargo" fmt --manifest-path $manifest --check
      "$cargo" clippy --locked --manifest-path $manifest -- -D warnings
      ;;
    *) echo "usage: extensions.sh debug|release|lint" >&2 && exit 2 ;;
  esac
done

if [[ $goal != lint ]]; then
  install -D --compare "$CARGO_TARGET_DIR/$goal/libfenceline_map.so" ".stack/extensions/$goal/python/fenceline_map.abi3.so"
  install -D --compare "$CARGO_TARGET_DIR/$goal/libfenceline_map_ruby.so" ".stack/extensions/$goal/ruby/fenceline/map.so"
fi
