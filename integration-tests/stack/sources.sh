#!/usr/bin/env bash
# Fetches the sources of Django and Rails into .stack/sources, for their own tests of a cache.
set -euo pipefail

stack=$(cd "$(dirname "$0")/../.." && pwd)/.stack
django=$(grep '^django==' "$stack/venv/requirements.txt")
wanted="$django $(sha256sum <"$0")"
[ "$(cat "$stack/sources/fetched" 2>/dev/null)" != "$wanted" ] || exit 0
echo "Fetching the sources of Django and Rails"
rm -rf "$stack/sources"
mkdir -p "$stack/sources"/{django,gems,work/lists/partial}
cd "$stack/sources/work"

"$stack/venv/bin/pip" download --quiet --disable-pip-version-check --no-deps --no-binary django "$django"
tar --extract --file django-*.tar.gz --directory ../django --strip-components 1 --wildcards '*/tests/cache'

# Debian 12 has Rails 6.1, and Debian 13 has 7.2. Both come from the system's mirror, with separate package lists.
# shellcheck disable=SC2016
mirror=$(apt-get indextargets --no-release-info --format '$(REPO_URI)' | grep -m1 '/debian/$')
apt=(apt-get -qq -o "Dir::Etc::sourcelist=$PWD/list" -o Dir::Etc::sourceparts=/dev/null -o "Dir::State::lists=$PWD/lists"
  -o "Dir::Cache=$PWD" -o Dir::State::status=/dev/null -o "APT::Sandbox::User=$(id -un)")
for release in 6:bookworm 7:trixie; do
  for kind in deb deb-src; do
    echo "$kind [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror ${release#*:} main"
  done >list
  "${apt[@]}" update
  read -r url file _ hash < <("${apt[@]}" source --print-uris rails | grep '\.orig\.tar' | tr -d "'")
  /usr/lib/apt/apt-helper -qq -o "APT::Sandbox::User=$(id -un)" download-file "$url" "$PWD/$file" "$hash"
  mkdir "../rails-${release%:*}"
  tar --extract --file "$file" --directory "../rails-${release%:*}" --strip-components 1 --wildcards \
    '*/activesupport' '*/'{actionpack,actionview,activejob,activemodel,activerecord,railties}/lib
done
"${apt[@]}" download ruby-connection-pool ruby-dalli ruby-erubi ruby-rails-html-sanitizer ruby-redis ruby-redis-client
for package in *.deb; do
  dpkg --extract "$package" ../gems
done
cd ..
rm -rf work
echo "$wanted" >fetched
