#!/usr/bin/env bash
# release.sh COMMIT: builds that commit's binary from git history, as .stack/releases/COMMIT, unless it is there.
set -euo pipefail

root=$(cd "$(dirname "$0")/.." && pwd)
binary=$root/.stack/releases/$1
[ ! -x "$binary" ] || exit 0
if ! git -C "$root" cat-file -e "$1^{commit}" 2>/dev/null; then
  echo "This needs commit $1, which is not in this copy's history. Run git fetch --unshallow, or clone the repository." >&2
  exit 1
fi
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$root/target}
sources=$(mktemp -d)
trap 'rm -rf "$sources"' EXIT
git -C "$root" archive "$1" | tar -x -C "$sources"

# The dependencies are today's builds: the example turns on the same features as the tests do. The setting keeps
# Cargo from taking today's own crates for the release's, since it tells them apart only by their profile.
(cd "$sources" && CARGO_INCREMENTAL=0 cargo build --locked --config profile.dev.debug=false --workspace --bin fenceline --example up)
mkdir -p "$(dirname "$binary")"
cp "$CARGO_TARGET_DIR/debug/fenceline" "$binary.tmp"
rm "$CARGO_TARGET_DIR"/debug/{fenceline,examples/up}
mv "$binary.tmp" "$binary"
