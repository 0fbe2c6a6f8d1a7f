"""Dates each hit by the database's history, and logs how stale it was. See driver/history.py for the method."""

import json
import os
import time
from pathlib import Path

import psycopg
from django.db import connections
from django.dispatch import receiver
from fenceline.django import query_answered

SNAPSHOTS = Path(os.environ["SNAPSHOTS"])
LOG = Path(os.environ["HITS"]).open("a", buffering=1)  # noqa: SIM115 - it lasts as long as the server

# Django's own settings for the driver, so that both connections decode rows alike.
_database = psycopg.connect(**connections["default"].get_connection_params(), autocommit=True)
_database.execute("set time zone 'UTC'")
_last_read_at = {}


def _unordered(rows):
    return tuple(sorted(repr(tuple(row)) for row in rows))


def _read(sql, params, snapshot=None):
    if snapshot is None:
        return _unordered(_database.execute(sql, params))
    with _database.transaction():
        _database.execute(f"set transaction isolation level repeatable read; set transaction snapshot '{snapshot}'")
        return _unordered(_database.execute(sql, params))


def _last_held_at(sql, params, rows):
    """The latest moment at which the statement is known to have given these rows, or 0."""
    read_at = _last_read_at.get(hash((sql, repr(params), rows)), 0)
    for taken_at, snapshot in json.loads(SNAPSHOTS.read_text()):
        if taken_at > read_at and _read(sql, params, snapshot) == rows:
            return taken_at
    return read_at


@receiver(query_answered)
def check(sql, params, rows, outcome, **_):
    now = time.time()
    if outcome == "hit":
        rows = _unordered(rows)
        if _read(sql, params) == rows:
            print("{}", file=LOG)
        else:
            print(json.dumps({"stale_s": now - _last_held_at(sql, params, rows), "sql": sql}), file=LOG)
    elif outcome == "miss" and rows is not None:
        _last_read_at[hash((sql, repr(params), _unordered(rows)))] = now
