#!/usr/bin/env bash
# dist.sh BINARY FOLDER [STATIC_BINARY]: packs a release archive with its checksum into FOLDER, and prints its path.
set -euo pipefail

root=$(cd "$(dirname "$0")/../.." && pwd)
binary=$1
name=fenceline-$("$binary" --version | cut -d' ' -f2)-$(uname -m)-linux
staging=$(mktemp -d)
trap 'rm -rf "$staging"' EXIT

mkdir -p "$2" "$staging/$name"/{bin,completions}
install -m 755 --strip "$binary" "$staging/$name/bin/fenceline"
[ $# -lt 3 ] || install -m 755 "$3" "$staging/$name/bin/fenceline-static"
"$binary" completions bash >"$staging/$name/completions/fenceline.bash"
"$binary" completions zsh >"$staging/$name/completions/_fenceline"
"$binary" completions fish >"$staging/$name/completions/fenceline.fish"
tar -C "$root" -c --exclude deploy/packaging README.md CHANGELOG.md CONTRIBUTING.md docs runbooks deploy presets examples/{gitea,strimzi} schemas/config.schema.json \
  compose/{fenceline.toml,connect-worker.properties} compose/{schema,schema-mariadb}.sql compose/{connector,connector-mariadb}.json |
  tar -C "$staging/$name" -x

tar -C "$staging" --sort=name --owner=0 --group=0 --numeric-owner -czf "$2/$name.tar.gz" "$name"
(cd "$2" && sha256sum "$name.tar.gz" >"$name.tar.gz.sha256")
echo "$2/$name.tar.gz"
