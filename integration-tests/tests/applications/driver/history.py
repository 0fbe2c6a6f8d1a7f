"""Keeps a database's recent history, as exported snapshots, and sums up what the checkers find in it.

A checker in each application server runs every hit's statement again, on a connection of its own. If the rows differ,
it looks for the latest moment at which they were right: a snapshot that gives them, or a time when that server read
them from the database. The hit's staleness is the time since then, which is too high by `INTERVAL_S` at most. The order
of rows is not compared, since a statement may leave it open.
"""

import json
import math
import threading
import time
from collections import deque
from dataclasses import dataclass

import psycopg

INTERVAL_S = 0.5
# A checker may still be using a snapshot that has left the list.
GRACE_S = 5


class Keeper:
    """Lists `[time, snapshot]` in a file, newest first, reaching back beyond `max_lag_s`."""

    def __init__(self, url, path, max_lag_s):
        self.path, self._listed = path, math.ceil(max_lag_s / INTERVAL_S) + 2
        count = self._listed + math.ceil(GRACE_S / INTERVAL_S)
        self._connections = deque(psycopg.connect(url, autocommit=True) for _ in range(count))
        self._snapshots, self._stop = deque(maxlen=self._listed), threading.Event()
        self._thread = threading.Thread(target=self._keep)

    def __enter__(self):
        self._take()
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()
        for connection in self._connections:
            connection.close()

    def _keep(self):
        while not self._stop.wait(INTERVAL_S):
            self._take()

    def _take(self):
        self._connections.rotate()
        connection = self._connections[0]
        connection.rollback()
        connection.execute("begin isolation level repeatable read, read only")
        taken_at = time.time()
        self._snapshots.appendleft([taken_at, connection.execute("select pg_export_snapshot()").fetchone()[0]])
        draft = self.path.with_suffix(".new")
        draft.write_text(json.dumps(list(self._snapshots)))
        draft.rename(self.path)


@dataclass
class Hits:
    count: int
    # Those that differed from the database, each as `(seconds, statement)`.
    stale: list


class HitLog:
    """The file to which a checker adds a line for each hit."""

    def __init__(self, path):
        path.write_text("")
        self.path, self._file = path, path.open()

    def since_last_call(self):
        lines = [json.loads(line) for line in self._file]
        return Hits(len(lines), [(line["stale_s"], line["sql"]) for line in lines if line])
