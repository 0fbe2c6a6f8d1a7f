import contextlib
import os
import time
from collections import deque
from collections.abc import Callable
from typing import Any

import redis

from ._absence import FALL_THROUGH_PER_S, TIMEOUT_S, Absence, default_socket
from ._errors import Shed, Unreachable
from ._flights import Abandoned, Flights
from ._protocol import Answer, Command, Key, Kind, Loaded, answer_of, encoded, fill_of, position_of

# Its methods have no types.
Connection: Any = redis.UnixDomainSocketConnection


class Client:
    """Safe to share between threads, and to inherit by a fork. It connects on first use."""

    def __init__(
        self, socket: str | None = None, *, timeout: float = TIMEOUT_S, fall_through_per_s: int = FALL_THROUGH_PER_S
    ) -> None:
        self._socket, self._timeout = socket or default_socket(), timeout
        self._absence = Absence(fall_through_per_s)
        self._begin()

    def _begin(self) -> None:
        self._pid, self._flights = os.getpid(), Flights()
        self._idle: deque[Connection] = deque()

    def get_or_load(self, key: Key, load: Callable[[], Loaded]) -> bytes | None:
        """The cached value, or else the loader's, which is then cached. None says that there is no such row.

        The loader must read the database when it is called, not in a transaction that began earlier.
        """
        if self._pid != os.getpid():
            self._begin()
        key, arrived = encoded(key), time.monotonic()
        while True:
            with contextlib.suppress(Abandoned):
                return self._read(key, load, arrived)

    def _read(self, key: bytes, load: Callable[[], Loaded], arrived: float) -> bytes | None:
        if other := self._flights.find(key, arrived):
            return other.result()
        try:
            answer = answer_of(self._call(("FL.GET", key)))
        except Unreachable:
            answer = Answer(Kind.UNCACHED)
        if answer.kind is Kind.FOUND:
            if answer.lease:
                with contextlib.suppress(Exception):
                    return self._fill(key, load(), answer.lease)
            return answer.value
        if answer.kind is Kind.SHED:
            if other := self._flights.find(key, arrived):
                return other.result()
            raise Shed
        with self._flights.enter(key, arrived) as (flight, leads):
            if leads:
                if answer.kind is Kind.UNCACHED:
                    self._absence.fall_through()
                flight.set_result(self._fill(key, load(), answer.lease))
        return flight.result()

    def _fill(self, key: bytes, loaded: Loaded, lease: bytes | None) -> bytes | None:
        """A fill that is refused or lost costs the next reader a miss, and this one nothing."""
        value, fill = fill_of(key, loaded, lease)
        if fill:
            with contextlib.suppress(Unreachable):
                self._call(fill)
        return value

    def invalidate(self, key: Key) -> str | None:
        """Drops the key, and the values that depend on it, in this pod at once and then in the others.

        Call it after a commit to read your own write. Returns the position on the bus, or None if the invalidation is
        only queued for it.
        """
        if self._pid != os.getpid():
            self._begin()
        try:
            return position_of(self._call(("FL.DEL", encoded(key))))
        finally:
            self._flights.forget_all()

    def close(self) -> None:
        """Ends the idle connections."""
        with contextlib.suppress(IndexError):
            while True:
                self._idle.pop().disconnect()

    def _call(self, command: Command) -> object:
        """The sidecar's error is a reply like any other."""
        if self._absence.is_recent():
            raise Unreachable(f"no sidecar answers at {self._socket}")
        try:
            # One that has been idle may be from before a restart.
            with contextlib.suppress(IndexError, redis.ConnectionError):
                return self._call_on(self._idle.pop(), command)
            self.close()
            new = Connection(path=self._socket, socket_timeout=self._timeout, protocol=2)
            return self._call_on(new, command)
        except redis.RedisError as error:
            self._absence.note()
            raise Unreachable(f"no sidecar answers at {self._socket}: {error}") from error

    def _call_on(self, connection: Connection, command: Command) -> object:
        connection.send_command(*command)
        try:
            reply: object = connection.read_response()
        except redis.ResponseError as error:
            reply = error
        self._idle.append(connection)
        return reply
