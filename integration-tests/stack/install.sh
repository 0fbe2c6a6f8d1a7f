#!/usr/bin/env bash
# Installs what is missing, and nothing if all is there.
#
#   install.sh build   to compile fenceline
#   install.sh lint    and for the linters
#   install.sh stack   and for the native stack: Debian's packages, and jars in .stack/jars
set -euo pipefail

here=$(cd "$(dirname "$0")" && pwd)
jars=$here/../../.stack/jars
missing=()

# need PACKAGE COMMAND...: notes the Debian package unless the command succeeds.
need() {
  local package=$1
  shift
  "$@" >/dev/null 2>&1 || missing+=("$package")
}

has_java() {
  local major
  major=$(java -XshowSettings:properties -version 2>&1 | sed -n 's/.*java.specification.version = //p')
  [ "${major%%.*}" -ge 17 ]
}

install_missing() {
  [ ${#missing[@]} -gt 0 ] || return 0
  if ! command -v apt-get >/dev/null; then
    echo "Install what Debian calls: ${missing[*]}" >&2
    exit 1
  fi
  local as_root=()
  [ "$(id -u)" -eq 0 ] || as_root=(sudo)
  echo "Installing ${missing[*]}"
  "${as_root[@]}" apt-get update -qq
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

# resolve PROFILE FOLDER
resolve() {
  mvn --quiet --batch-mode --file "$here/pom.xml" "-P$1" dependency:copy-dependencies "-DoutputDirectory=$jars/$2"
}

if ! command -v cargo >/dev/null; then
  echo "Install Rust 1.89 or later first, for instance with rustup." >&2
  exit 1
fi
need build-essential command -v g++
need pkg-config command -v pkg-config
need libssl-dev pkg-config --exists openssl
need zlib1g-dev pkg-config --exists zlib

case ${1:-} in
  build) ;;
  lint)
    need rust-web-clippy cargo clippy --version
    need rustfmt-web cargo fmt --version
    need shellcheck command -v shellcheck
    ;;
  stack)
    need postgresql compgen -G '/usr/lib/postgresql/*/bin/initdb'
    need mariadb-server command -v mariadb-install-db
    need openssl command -v openssl
    need zip command -v zip
    need default-jre-headless has_java
    need maven command -v mvn
    need util-linux command -v setpriv
    ;;
  *)
    echo "usage: install.sh build|lint|stack" >&2
    exit 2
    ;;
esac
install_missing

if [ "$1" = stack ] && ! cmp -s "$here/pom.xml" "$jars/pom.xml"; then
  echo "Resolving Kafka, Connect and Debezium"
  rm -rf "$jars"
  resolve kafka kafka
  for plugin in postgres mariadb apicurio; do
    resolve $plugin plugins/$plugin
  done
  # Connect finds plugins by such manifests, and Apicurio's converter has none.
  mkdir -p "$jars/META-INF/services"
  echo io.apicurio.registry.utils.converter.AvroConverter >"$jars/META-INF/services/org.apache.kafka.connect.storage.Converter"
  (cd "$jars" && zip --quiet --move --recurse-paths plugins/apicurio/manifest.jar META-INF)
  cp "$here/pom.xml" "$jars/pom.xml"
fi
