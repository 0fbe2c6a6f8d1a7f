"""The blocking client."""

import contextlib
import os
from collections.abc import Callable

import redis

from ._connections import Connections
from ._defaults import FALL_THROUGH_PER_S, TIMEOUT_S, default_socket
from ._errors import Shed, Unreachable
from ._fall_through import FallThrough
from ._flights import Abandoned, Flights
from ._map import map_of
from ._protocol import Command, Key, Kind, Loaded, Lookup, encoded, parse_lookup, parse_position
from ._read import Read, note_position


class Client:
    """Reads through a sidecar. It connects on first use, and is safe across threads and forks."""

    def __init__(
        self, socket: str | None = None, *, timeout: float = TIMEOUT_S, fall_through_per_s: int = FALL_THROUGH_PER_S
    ) -> None:
        self._socket = socket or default_socket()
        self._connections, self._fall_through = Connections(self._socket, timeout), FallThrough(fall_through_per_s)
        self._reset()

    def _reset(self) -> None:
        """A forked child must not wait for its parent's loads."""
        self._pid, self._flights = os.getpid(), Flights()

    def get_or_load(self, key: Key, load: Callable[[], Loaded]) -> bytes | None:
        """The cached value, or else the loader's, which is then cached. None means that there is no such row.

        The loader must read the database when it is called, not in a transaction that began earlier. It may read
        other keys, and its value then ends with theirs. Reading its own key raises `Cycle`.
        """
        if self._pid != os.getpid():
            self._reset()
        read = Read(self._socket, key)
        if hit := read.look_in_map():
            return read.use(hit)
        while True:
            with contextlib.suppress(Abandoned):
                return self._read(read, load)

    def _read(self, read: Read, load: Callable[[], Loaded]) -> bytes | None:
        # A read that may not share a load has a table of its own.
        flights = self._flights if read.may_share else Flights()
        if joined := flights.find(read.key, read.arrived):
            return joined.result()
        try:
            lookup = parse_lookup(self._call(read.command))
        except Unreachable:
            lookup = Lookup(Kind.FALL_THROUGH)
        if lookup.kind is Kind.FOUND:
            if lookup.lease:
                with contextlib.suppress(Exception):
                    return self._load(read, lookup, load)
            return read.use(lookup)
        if lookup.kind is Kind.SHED:
            if joined := flights.find(read.key, read.arrived):
                return joined.result()
            raise Shed
        with flights.enter(read.key, read.arrived) as (flight, leads):
            if leads:
                if lookup.kind is Kind.FALL_THROUGH:
                    self._fall_through.take()
                value = self._load(read, lookup, load)
                flight.finish(value, is_fit_for_others=read.is_fit_for_others())
                return value
        return flight.result()

    def _load(self, read: Read, lookup: Lookup, load: Callable[[], Loaded]) -> bytes | None:
        """Ignores a refused or lost fill, which only costs the next reader a miss."""
        progress, reply = read.begin_load(lookup), None
        with progress.running():
            loaded = load()
        value, fill = read.prepare_fill(progress, loaded)
        if fill:
            with contextlib.suppress(Unreachable):
                reply = self._call(fill)
        read.end_load(reply)
        return value

    def invalidate(self, key: Key) -> str | None:
        """Drops the key, and the values that depend on it, in this pod at once and then in the others.

        Call it after a commit to read your own write. Returns the position on the bus, or None if the invalidation is
        only queued for it.
        """
        if self._pid != os.getpid():
            self._reset()
        try:
            return note_position(parse_position(self._call(("FL.DEL", encoded(key)))))
        except Unreachable:
            map_of(self._socket).detach()
            raise
        finally:
            self._flights.forget_all()

    def close(self) -> None:
        """Closes the idle connections."""
        self._connections.close()

    def _call(self, command: Command) -> object:
        """Returns the reply. An error reply is returned too, not raised."""
        if self._fall_through.is_backing_off():
            raise Unreachable(f"no sidecar answers at {self._socket}")
        try:
            return self._connections.call(command)
        except redis.RedisError as error:
            self._fall_through.mark_unreachable()
            raise Unreachable(f"no sidecar answers at {self._socket}: {error}") from error
