#!/usr/bin/env bash
# release.sh COMMIT [optimised]: builds that commit's binary from git history, as .stack/releases/COMMIT[-optimised],
# unless it is there.
set -euo pipefail

root=$(cd "$(dirname "$0")/../.." && pwd)
binary=$root/.stack/releases/$1${2:+-$2}
[ ! -x "$binary" ] || exit 0
if ! git -C "$root" cat-file -e "$1^{commit}" 2>/dev/null; then
  echo "This needs commit $1, which is not in this copy's history. Run git fetch --unshallow, or clone the repository." >&2
  exit 1
fi
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$root/target}
sources=$(mktemp -d)
trap 'rm -rf "$sources"' EXIT
git -C "$root" archive "$1" | tar -x -C "$sources"

# Reuse today's builds of the dependencies: building the example `up` turns on the same features as the tests do.
# The changed version keeps Cargo from mistaking the release's crates for today's.
sed -i '0,/^version = "\(.*\)"/s//version = "\1-released"/' "$sources/Cargo.toml"
(cd "$sources" && CARGO_INCREMENTAL=0 cargo build ${2:+--release} --workspace --bin fenceline --example up)
built=$CARGO_TARGET_DIR/$([ $# = 2 ] && echo release || echo debug)
mkdir -p "$(dirname "$binary")"
cp "$built/fenceline" "$binary.tmp"
rm "$built"/{fenceline,examples/up}
mv "$binary.tmp" "$binary"
