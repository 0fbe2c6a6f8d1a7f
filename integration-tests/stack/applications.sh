#!/usr/bin/env bash
# Puts django-oscar and Redmine into .stack/applications, as their makers ship them.
set -euo pipefail

here=$(cd "$(dirname "$0")" && pwd)
repository=$(cd "$here/../.." && pwd)
mkdir -p "$repository/.stack/applications"
cd "$repository/.stack/applications"

if ! cmp -s "$here/oscar.txt" oscar/oscar.txt; then
  echo "Installing django-oscar"
  python3 -m venv --clear oscar
  oscar/bin/pip install --quiet --disable-pip-version-check --requirement "$here/oscar.txt"
  cp "$here/oscar.txt" oscar/
fi

# Installing Debian's package would set up a database, so it is only unpacked, less its links into /etc and /var.
if [ ! -d redmine ]; then
  echo "Unpacking Redmine"
  rm -rf package && mkdir package
  (cd package && apt-get -qq -o "APT::Sandbox::User=$(id -un)" download redmine && dpkg --extract redmine_*.deb .)
  rm package/usr/share/redmine/{Gemfile.lock,instances,config/database.yml}
  mv package/usr/share/redmine .
  rm -r package
fi
tracker=$repository/integration-tests/tests/applications/tracker
ln -sf "$tracker/Gemfile.local" redmine/
ln -sf "$tracker/additional_environment.rb" redmine/config/
(cd redmine && bundle install --local --quiet)
