#!/usr/bin/env bash
# Installs what is missing, and nothing if all is there.
#
#   install.sh build   to compile fenceline
#   install.sh lint    and for the linters
#   install.sh stack   and for the tests: Debian's packages, and jars and Python packages in .stack
#   install.sh bench   and for the peers and load tools of the benchmarks
set -euo pipefail

here=$(cd "$(dirname "$0")" && pwd)
jars=$here/../../.stack/jars
venv=$here/../../.stack/venv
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
  [ "${major%%.*}" -ge 17 ] && java --list-modules | grep -q jdk.compiler
}

need_clients() {
  need python3-venv python3 -c 'import ensurepip'
  # Go fetches the release that go.mod asks for from 1.21 on. Debian 12's own is older.
  if ! command -v go >/dev/null; then
    echo "The tests of Go clients need Go 1.21 or later on the PATH." >&2
    exit 1
  fi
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
    need_clients
    ;;
  stack | bench)
    need_clients
    need redis-server command -v redis-server
    need postgresql compgen -G '/usr/lib/postgresql/*/bin/initdb'
    need mariadb-server command -v mariadb-install-db
    need openssl command -v openssl
    need zip command -v zip
    need default-jdk-headless has_java
    need maven command -v mvn
    need util-linux command -v setpriv
    if [ "$1" = bench ]; then
      need memcached command -v memcached
      need nginx-light test -x /usr/sbin/nginx
      need nghttp2-client command -v h2load
    fi
    ;;
  *)
    echo "usage: install.sh build|lint|stack|bench" >&2
    exit 2
    ;;
esac
install_missing

if [ "$1" != build ] && ! cmp -s "$here/requirements.txt" "$venv/requirements.txt"; then
  python3 -m venv --clear "$venv"
  "$venv/bin/pip" install --quiet --disable-pip-version-check --requirement "$here/requirements.txt"
  cp "$here/requirements.txt" "$venv/requirements.txt"
fi

if [[ $1 =~ stack|bench ]] && ! cmp -s "$here/pom.xml" "$jars/pom.xml"; then
  echo "Resolving Kafka, Connect and Debezium"
  rm -rf "$jars"
  resolve kafka kafka
  resolve jedis jedis
  for plugin in postgres mariadb apicurio; do
    resolve $plugin plugins/$plugin
  done
  # Connect finds plugins by such manifests, and Apicurio's converter has none.
  mkdir -p "$jars/META-INF/services"
  echo io.apicurio.registry.utils.converter.AvroConverter >"$jars/META-INF/services/org.apache.kafka.connect.storage.Converter"
  (cd "$jars" && zip --quiet --move --recurse-paths plugins/apicurio/manifest.jar META-INF)
  cp "$here/pom.xml" "$jars/pom.xml"
fi
