"""The client for asyncio."""

import asyncio
import contextlib
import time
from collections.abc import Awaitable, Callable

import redis
from redis.asyncio import UnixDomainSocketConnection

from ._defaults import FALL_THROUGH_PER_S, TIMEOUT_S, default_socket
from ._errors import Shed, Unreachable
from ._fall_through import FallThrough
from ._flights import Abandoned, Flights
from ._protocol import Command, Key, Kind, Loaded, Lookup, encoded, parse_lookup, parse_position, prepare_fill


class AsyncClient:
    """`Client` for one event loop. It has at most `connections` for reads, and as many for fills."""

    def __init__(
        self,
        socket: str | None = None,
        *,
        timeout: float = TIMEOUT_S,
        fall_through_per_s: int = FALL_THROUGH_PER_S,
        connections: int = 16,
    ) -> None:
        self._socket, self._timeout = socket or default_socket(), timeout
        self._fall_through, self._flights = FallThrough(fall_through_per_s), Flights()
        self._idle: list[UnixDomainSocketConnection] = []
        # Separate limits, or a fill would queue behind the reads that wait for it.
        self._reads, self._writes = asyncio.Semaphore(connections), asyncio.Semaphore(connections)

    async def get_or_load(self, key: Key, load: Callable[[], Awaitable[Loaded]]) -> bytes | None:
        """As `Client.get_or_load`. If the task that is loading is cancelled, a waiting task takes over."""
        key, arrived = encoded(key), time.monotonic()
        while True:
            with contextlib.suppress(Abandoned):
                return await self._read(key, load, arrived)

    async def _read(self, key: bytes, load: Callable[[], Awaitable[Loaded]], arrived: float) -> bytes | None:
        if joined := self._flights.find(key, arrived):
            return await asyncio.wrap_future(joined)
        try:
            lookup = parse_lookup(await self._call(self._reads, ("FL.GET", key)))
        except Unreachable:
            lookup = Lookup(Kind.FALL_THROUGH)
        if lookup.kind is Kind.FOUND:
            if lookup.lease:
                with contextlib.suppress(Exception):
                    return await self._fill(key, await load(), lookup.lease)
            return lookup.value
        if lookup.kind is Kind.SHED:
            if joined := self._flights.find(key, arrived):
                return await asyncio.wrap_future(joined)
            raise Shed
        with self._flights.enter(key, arrived) as (flight, leads):
            if leads:
                if lookup.kind is Kind.FALL_THROUGH:
                    self._fall_through.take()
                flight.set_result(await self._fill(key, await load(), lookup.lease))
        return await asyncio.wrap_future(flight)

    async def _fill(self, key: bytes, loaded: Loaded, lease: bytes | None) -> bytes | None:
        value, fill = prepare_fill(key, loaded, lease)
        if fill:
            with contextlib.suppress(Unreachable):
                await self._call(self._writes, fill)
        return value

    async def invalidate(self, key: Key) -> str | None:
        """As `Client.invalidate`."""
        try:
            return parse_position(await self._call(self._writes, ("FL.DEL", encoded(key))))
        finally:
            self._flights.forget_all()

    async def aclose(self) -> None:
        """Closes the idle connections."""
        while self._idle:
            await self._idle.pop().disconnect(nowait=True)

    async def _call(self, permits: asyncio.Semaphore, command: Command) -> object:
        async with permits:
            if self._fall_through.is_backing_off():
                raise Unreachable(f"no sidecar answers at {self._socket}")
            try:
                # An idle connection may be from before a restart of the sidecar. If it fails, open a new one.
                with contextlib.suppress(IndexError, redis.ConnectionError):
                    return await self._call_on(self._idle.pop(), command)
                await self.aclose()
                new = UnixDomainSocketConnection(path=self._socket, socket_timeout=self._timeout, protocol=2)
                return await self._call_on(new, command)
            except redis.RedisError as error:
                self._fall_through.mark_unreachable()
                raise Unreachable(f"no sidecar answers at {self._socket}: {error}") from error

    async def _call_on(self, connection: UnixDomainSocketConnection, command: Command) -> object:
        await connection.send_command(*command)
        try:
            reply: object = await connection.read_response()
        except redis.ResponseError as error:
            reply = error
        self._idle.append(connection)
        return reply
