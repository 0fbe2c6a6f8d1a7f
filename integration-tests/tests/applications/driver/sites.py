"""Seeds and serves the applications. As a program, it makes and seeds a database: sites.py URL APPLICATION."""

import datetime
import hashlib
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import psycopg
from oscar_traffic import OscarTraffic
from redmine_traffic import RedmineTraffic

HERE = Path(__file__).resolve().parent.parent
REPOSITORY = HERE.parents[2]
INSTALLED = REPOSITORY / ".stack/applications"
# The applications' login, which owns their tables. Its statements are the ones that count.
ROLE = "application"
START_LIMIT_S = 300
# The caller puts the shared-memory extensions on PYTHONPATH and RUBYLIB.
PYTHONPATH = f"{REPOSITORY}/clients/python/src:{os.environ.get('PYTHONPATH', '')}"


@dataclass
class Application:
    traffic: type
    folder: Path
    seed: list
    # The address to listen on is added to it.
    serve: list
    environment: dict


APPLICATIONS = {
    "oscar": Application(
        OscarTraffic,
        folder=HERE / "shop",
        seed=[INSTALLED / "oscar/bin/python", HERE / "shop/seed.py"],
        serve=[INSTALLED / "oscar/bin/gunicorn", "wsgi", "--timeout", "120", "--bind"],
        environment={"DJANGO_SETTINGS_MODULE": "settings", "PYTHONPATH": PYTHONPATH},
    ),
    "redmine": Application(
        RedmineTraffic,
        folder=INSTALLED / "redmine",
        seed=["ruby", HERE / "tracker/seed.rb"],
        serve=["bundle", "exec", "puma", HERE / "tracker/config.ru", "--bind"],
        environment={"RAILS_ENV": "production", "RAILS_LOG_TO_STDOUT": "1", "SECRET_KEY_BASE": "only for tests"},
    ),
}


def _environment(application, url, files, **more):
    settings = {"DATABASE_URL": url.replace("postgres@", f"{ROLE}@"), "FILES": files, "PYTHONDONTWRITEBYTECODE": "1"}
    return os.environ | {name: str(value) for name, value in (application.environment | settings | more).items()}


def _seeded(name):
    """The folder of today's seeded dump and files. Seeding takes a minute, so later runs start from these."""
    digest = hashlib.sha256(APPLICATIONS[name].seed[-1].read_bytes()).hexdigest()[:8]
    return INSTALLED / "seeded" / name / f"{datetime.date.today()}-{digest}"


def create_database(url, name):
    """Makes the database of this URL, with the tables and rows of the application `name`."""
    application, seeded, database = APPLICATIONS[name], _seeded(name), url.rsplit("/", 1)[1]
    with psycopg.connect(url, dbname="postgres", autocommit=True) as server:
        server.execute("select pg_advisory_lock(1)")
        if not server.execute("select from pg_roles where rolname = %s", [ROLE]).rowcount:
            server.execute(f"create role {ROLE} login")
        server.execute("create extension if not exists pg_stat_statements")
        server.execute(f"create database {database} owner {ROLE}")
    dump = seeded / "dump.sql"
    if dump.exists():
        subprocess.run(["psql", "-q", "-1", "-v", "ON_ERROR_STOP=1", "-o", os.devnull, "-f", dump, url], check=True)
    else:
        shutil.rmtree(seeded.parent, ignore_errors=True)
        (seeded / "files").mkdir(parents=True)
        environment = _environment(application, url, seeded / "files")
        subprocess.run(application.seed, cwd=application.folder, env=environment, stdout=subprocess.DEVNULL, check=True)
        dump.write_bytes(subprocess.check_output(["pg_dump", url]))
    with psycopg.connect(url, autocommit=True) as connection:
        connection.execute("analyze")


def _free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


class Site:
    """An application's servers, one for each of `pods`, which holds each one's own environment variables."""

    def __init__(self, name, cache, admin_url, pods, logs):
        application = APPLICATIONS[name]
        self.cache, self.admin_url, self.ports, self.servers = cache, admin_url, [], []
        self._files = tempfile.TemporaryDirectory(prefix="fenceline-site-")
        shutil.copytree(_seeded(name) / "files", self._files.name, dirs_exist_ok=True)
        for number, pod in enumerate(pods):
            self.ports.append(_free_port())
            command = ["setpriv", "--pdeathsig", "TERM", "--", *application.serve, f"tcp://127.0.0.1:{self.ports[-1]}"]
            environment = _environment(application, admin_url, self._files.name, CACHE=cache, **pod)
            with open(Path(logs) / f"{name}-{cache}-{number}.log", "w") as log:
                server = subprocess.Popen(command, cwd=application.folder, env=environment, stdout=log, stderr=log)
            self.servers.append(server)

    def __enter__(self):
        deadline = time.monotonic() + START_LIMIT_S
        for port, server in zip(self.ports, self.servers, strict=True):
            while True:
                with socket.socket() as probe:
                    if probe.connect_ex(("127.0.0.1", port)) == 0:
                        break
                assert server.poll() is None and time.monotonic() < deadline, f"{server.args} did not start"
                time.sleep(0.1)
        return self

    def __exit__(self, *_):
        for server in self.servers:
            server.terminate()
        for server in self.servers:
            server.wait()
        self._files.cleanup()


if __name__ == "__main__":
    create_database(*sys.argv[1:])
