"""A Django project with the query cache and nothing else, and the tools that its tests share.

The environment has the database's URL, its driver, the pods' sockets, and whether to use shared memory.
"""

import contextlib
import contextvars
import copy
import importlib
import itertools
import os
import sys
import time
import unittest
from unittest import mock
from urllib.parse import urlsplit

import django
from django.conf import settings

MAX_LAG_S = 20
URL, DRIVER, SOCKETS = urlsplit(os.environ["DATABASE_URL"]), os.environ["DRIVER"], os.environ["SOCKETS"].split()
IS_POSTGRES, HAS_MAP = DRIVER.startswith("psycopg"), os.environ["MAP"] == "yes"
MIDDLEWARE = "fenceline.django.FencelineMiddleware"

if DRIVER == "psycopg2":
    sys.modules["psycopg"] = None
if DRIVER == "pymysql":
    importlib.import_module("pymysql").install_as_MySQLdb()
if HAS_MAP:
    importlib.import_module("fenceline_map")
else:
    sys.modules["fenceline_map"] = None

os.environ["FENCELINE_SIDECAR_SOCKET_DIR"] = os.path.dirname(SOCKETS[0])
ENGINE = "django.db.backends." + ("postgresql" if IS_POSTGRES else "mysql")
DATABASE = {"ENGINE": ENGINE, "NAME": URL.path[1:], "USER": URL.username, "HOST": URL.hostname, "PORT": URL.port}
settings.configure(
    FENCELINE_QUERIES=True,
    MIDDLEWARE=[MIDDLEWARE],
    DATABASES={"default": DATABASE},
    INSTALLED_APPS=["django.contrib.sessions"],
    TEMPLATES=[{"BACKEND": "django.template.backends.django.DjangoTemplates"}],
    ROOT_URLCONF=__name__,
    ALLOWED_HOSTS=["*"],
    SECRET_KEY="only for tests",
    USE_TZ=True,
)
django.setup()

from django.db import connection, connections, models
from django.http import HttpResponse
from django.test import Client, override_settings
from django.urls import path
from fenceline._connections import Connections
from fenceline.django import query_answered

assert connection.Database.__name__ == DRIVER, connection.Database


class Row(models.Model):
    id = models.BigIntegerField(primary_key=True)
    version = models.BigIntegerField(default=1)

    class Meta:
        abstract, app_label = True, "shop"


def table(name):
    meta = type("Meta", (), {"app_label": "shop", "db_table": name.lower()})
    return type(name, (Row,), {"Meta": meta, "__module__": __name__})


# Nothing changes `Fixed`, and `Untracked` is left out of `fenceline init`.
Item, Shelf, Counter, Fixed, Untracked = map(table, ["Item", "Shelf", "Counter", "Fixed", "Untracked"])

urlpatterns, numbers, answers = [], itertools.count(), []
# Each run of the tests has rows of its own, and so has each test.
ids = itertools.count(int(os.environ["FIRST_ROW"]))
query_answered.connect(lambda outcome, **_: answers.append(outcome), weak=False)


def read(id, model=Item, using="default"):
    return model.objects.using(using).get(id=id).version


def outcomes(work):
    """What became of each query of the work."""
    first = len(answers)
    work()
    return answers[first:]


def commands(work):
    """The names of those that the work sends to the sidecar."""
    with mock.patch.object(Connections, "call", autospec=True, side_effect=Connections.call) as call:
        work()
    return [each.args[1][0] for each in call.call_args_list]


def route(view):
    urlpatterns.append(path(name := f"view{next(numbers)}", view))
    return f"/{name}"


def request(work, method="get", client=None):
    """Does the work in a view with a route of its own, and returns its result."""
    results = []
    getattr(client or Client(), method)(route(lambda _: results.append(work()) or HttpResponse()))
    return results[0]


def get(work, client=None):
    return request(lambda: outcomes(work), client=client)


def until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.05)
    return result


def warm(work):
    """Returns the work, once all its queries are hits."""
    until(lambda: set(get(work)) == {"hit"})
    return work


def sql(*statements, **overrides):
    """Runs them on a connection that Django knows nothing of, and returns the last one's first field."""
    other = connection.copy()
    other.settings_dict.update(overrides)
    with contextlib.closing(other.Database.connect(**other.get_connection_params())) as raw:
        if IS_POSTGRES:
            raw.autocommit = True
        else:
            raw.autocommit(True)
        cursor = raw.cursor()
        for statement in statements:
            cursor.execute(statement)
        return cursor.fetchone()[0] if cursor.description else None


def run(statement, using="default"):
    with connections[using].cursor() as cursor:
        cursor.execute(statement)


def change(id, name="item"):
    sql(f"update {name} set version = version + 1 where id = {id}")


@contextlib.contextmanager
def on_pod(socket):
    """Makes this process a worker of another pod, or one that has just started."""
    before, os.environ["FENCELINE_SIDECAR_SOCKET_DIR"] = (
        os.environ["FENCELINE_SIDECAR_SOCKET_DIR"],
        os.path.dirname(socket),
    )
    with override_settings(FENCELINE_QUERIES=True):
        try:
            yield
        finally:
            os.environ["FENCELINE_SIDECAR_SOCKET_DIR"] = before


def catch_up():
    """Waits until this pod has applied every commit so far, by following one more."""
    id = next(ids)
    warm(lambda: read(id))
    change(id)
    until(lambda: request(lambda: read(id)) == 2)


@contextlib.contextmanager
def database(**overrides):
    """Adds a database with other settings, and gives its alias."""
    alias = f"database{next(numbers)}"
    connections.settings[alias] = {**copy.deepcopy(connections.settings["default"]), **overrides}
    try:
        yield alias
    finally:
        connections[alias].close()
        del connections[alias], connections.settings[alias]


class Case(unittest.TestCase):
    def run(self, result=None):
        """Each test has a new connection, and has written nothing."""
        self.id_, self.other_id = next(ids), next(ids)
        self.addCleanup(connection.close)
        return contextvars.Context().run(super().run, result)

    def read(self, using="default"):
        return read(self.id_, using=using)
