#!/usr/bin/env bash
# static.sh FILE [--release]: builds, as FILE, a fenceline that needs no shared library. It takes the place of
# Cargo's own binary in target/, until the next `cargo build`.
set -euo pipefail

file=$(realpath --canonicalize-missing "$1")
shift
cd "$(dirname "$0")/../.."
target=$(realpath --canonicalize-missing "${CARGO_TARGET_DIR:-target}")

# The linker takes a library from the first folder that has it, and this one has only archives. So the dependencies
# are those of the usual build, and only the last crate is compiled again.
mkdir -p "$target/archives" "$(dirname "$file")"
for library in ssl crypto z; do
  archive=$(cc -print-file-name="lib$library.a")
  if [ ! -f "$archive" ]; then
    echo "There is no lib$library.a. Install the static libraries of OpenSSL and zlib; on Debian, libssl-dev and zlib1g-dev." >&2
    exit 1
  fi
  ln -sf "$archive" "$target/archives"
done
built=$(cargo rustc --locked --bin fenceline --message-format json-render-diagnostics "$@" \
  -- -C target-feature=+crt-static -C strip=symbols -L "native=$target/archives" | sed -n 's/.*"executable":"\([^"]*\)".*/\1/p')
install -m 755 "$built" "$file"
