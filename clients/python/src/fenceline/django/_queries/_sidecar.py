"""The query cache's commands to the sidecar. None of them raises: without an answer, the database is used."""

import functools
import math
import time
from typing import Any, ClassVar

import redis

from ..._connections import Connections
from ..._fall_through import RETRY_S
from ..._map import map_of
from ..._tables import ALL_TABLES, Write
from .. import _settings
from .._sidecar import logger
from ._sql import DIALECTS, with_placeholders

# None of these commands waits for anything, and the database could have answered long before.
TIMEOUT_S = 0.5
# How long a sidecar that has hung is left alone, so that it costs a tenth of a process's time at most.
RETRY_AFTER_TIMEOUT_S = 5.0
CHECKS_LIFE_S = 10.0
# A sidecar that has just started has no checks yet.
NO_CHECKS_LIFE_S = 1.0
CHANGES_LIFE_S = 60.0
MAX_CHANGES = 512
MAX_WARNINGS = 256

_warned: set[object] = set()


def warn_once(reason: object, message: str) -> None:
    if reason not in _warned and len(_warned) < MAX_WARNINGS:
        _warned.add(reason)
        logger.warning("%s", message)


class QuerySidecar:
    # The process's own, while queries are cached.
    current: ClassVar["QuerySidecar | None"] = None

    def __init__(self, socket: str) -> None:
        self.socket, self.map = socket, map_of(socket)
        self._connections, self._retry_at = Connections(socket, TIMEOUT_S), -math.inf
        self._is_reachable = True
        # Answers, each with the time at which it expires.
        self._checks: dict[str, tuple[list[str], float]] = {}
        self._changes: dict[Write, tuple[int, float]] = {}

    @functools.cached_property
    def excluded(self) -> int:
        """The tables whose results are neither served nor stored."""
        return _settings.excluded_tables()

    def is_backing_off(self) -> bool:
        return time.monotonic() < self._retry_at

    def call(self, *command: str | bytes | int) -> Any:
        """Returns None for an error, or if there is no reply."""
        if self.is_backing_off():
            return None
        try:
            reply = self._connections.call(command)
        except redis.RedisError as error:
            pause_s = RETRY_AFTER_TIMEOUT_S if isinstance(error, redis.TimeoutError) else RETRY_S
            self._retry_at = time.monotonic() + pause_s
            # They are asked for again before a check's statement is spent on a sidecar that is gone.
            self._checks.clear()
            if self._is_reachable:
                self._is_reachable = False
                logger.warning("Queries go to the database until a sidecar answers at %s: %s", self.socket, error)
            return None
        self._is_reachable = True
        if not isinstance(reply, Exception):
            return reply
        if command[0] == "FL.CHECK":
            warn_once("check", f"Queries go to the database, since the sidecar answers FL.CHECK with: {reply}")
        return None

    def checks(self, dialect: str) -> list[str]:
        """For each source, the statement with which a connection shows that it leads there."""
        texts, expires = self._checks.get(dialect, ([], -math.inf))
        if time.monotonic() >= expires:
            reply = self.call("FL.CHECK", dialect)
            texts = [text.decode() for text in reply or ()]
            self._checks[dialect] = texts, time.monotonic() + (CHECKS_LIFE_S if texts else NO_CHECKS_LIFE_S)
            if reply == []:
                cure = "Run `fenceline init --queries`, and see `fenceline status`."
                warn_once(dialect, f"Queries go to the database while the sidecar has no {dialect} source. {cure}")
        return texts

    def changes(self, write: Write) -> int:
        """The tables that a statement can change."""
        tables, expires = self._changes.get(write, (ALL_TABLES, -math.inf))
        if time.monotonic() < expires:
            return tables
        vendor, sql = write
        if (dialect := DIALECTS.get(vendor)) is None:
            return ALL_TABLES
        text = with_placeholders(sql, dialect)[0] or sql
        if (reply := self.call("FL.CHANGES", dialect, text.encode(errors="replace"))) is None:
            return ALL_TABLES
        if len(self._changes) >= MAX_CHANGES:
            self._changes.clear()
        tables = int(reply, 16)
        self._changes[write] = tables, time.monotonic() + CHANGES_LIFE_S
        return tables
