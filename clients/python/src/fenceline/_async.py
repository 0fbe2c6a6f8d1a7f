"""The client for asyncio."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable

import redis
from redis.asyncio import UnixDomainSocketConnection

from ._defaults import FALL_THROUGH_PER_S, TIMEOUT_S, default_socket
from ._errors import Shed, Unreachable
from ._fall_through import FallThrough
from ._flights import Abandoned, Flights
from ._map import map_of
from ._protocol import Command, Key, Kind, Loaded, Lookup, encoded, parse_lookup, parse_position
from ._read import Read, note_position


class Pool:
    """The connections of one event loop, which no other loop can use."""

    def __init__(self, connections: int) -> None:
        self.idle: list[UnixDomainSocketConnection] = []
        # Separate limits, or a fill would queue behind the reads that wait for it.
        self.reads, self.writes = asyncio.Semaphore(connections), asyncio.Semaphore(connections)


class AsyncClient:
    """`Client` for asyncio. In each event loop it has at most `connections` for reads, and as many for fills."""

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
        self._connections = connections
        self._pools: dict[asyncio.AbstractEventLoop, Pool] = {}

    async def get_or_load(self, key: Key, load: Callable[[], Awaitable[Loaded]]) -> bytes | None:
        """As `Client.get_or_load`. If the task that is loading is cancelled, a waiting task takes over."""
        read = Read(self._socket, key)
        if hit := read.look_in_map():
            return read.use(hit)
        while True:
            with contextlib.suppress(Abandoned):
                return await self._read(read, load)

    async def _read(self, read: Read, load: Callable[[], Awaitable[Loaded]]) -> bytes | None:
        # A read that may not share a load has a table of its own.
        flights = self._flights if read.may_share else Flights()
        if joined := flights.find(read.key, read.arrived):
            return await asyncio.wrap_future(joined)
        try:
            lookup = parse_lookup(await self._call(read.command))
        except Unreachable:
            lookup = Lookup(Kind.FALL_THROUGH)
        if lookup.kind is Kind.FOUND:
            if lookup.lease:
                with contextlib.suppress(Exception):
                    return await self._load(read, lookup, load)
            return read.use(lookup)
        if lookup.kind is Kind.SHED:
            if joined := flights.find(read.key, read.arrived):
                return await asyncio.wrap_future(joined)
            raise Shed
        with flights.enter(read.key, read.arrived) as (flight, leads):
            if leads:
                if lookup.kind is Kind.FALL_THROUGH:
                    self._fall_through.take()
                value = await self._load(read, lookup, load)
                flight.finish(value, is_fit_for_others=read.is_fit_for_others())
                return value
        return await asyncio.wrap_future(flight)

    async def _load(self, read: Read, lookup: Lookup, load: Callable[[], Awaitable[Loaded]]) -> bytes | None:
        """Ignores a refused or lost fill, which only costs the next reader a miss."""
        progress, reply = read.begin_load(lookup), None
        with progress.running():
            loaded = await load()
        value, fill = read.prepare_fill(progress, loaded)
        if fill:
            with contextlib.suppress(Unreachable):
                reply = await self._call(fill)
        read.end_load(reply)
        return value

    async def invalidate(self, key: Key) -> str | None:
        """As `Client.invalidate`."""
        try:
            return note_position(parse_position(await self._call(("FL.DEL", encoded(key)))))
        except Unreachable:
            map_of(self._socket).detach()
            raise
        finally:
            self._flights.forget_all()

    async def aclose(self) -> None:
        """Closes this event loop's idle connections."""
        idle = self._pool().idle
        while idle:
            await idle.pop().disconnect(nowait=True)

    def _pool(self) -> Pool:
        loop = asyncio.get_running_loop()
        if loop not in self._pools:
            for other in list(self._pools):
                if other.is_closed():
                    self._pools.pop(other, None)
            self._pools[loop] = Pool(self._connections)
        return self._pools[loop]

    async def _call(self, command: Command) -> object:
        pool = self._pool()
        async with pool.reads if command[0] == "FL.GET" else pool.writes:
            if self._fall_through.is_backing_off():
                raise Unreachable(f"no sidecar answers at {self._socket}")
            try:
                # An idle connection may be from before a restart of the sidecar. If it fails, open a new one.
                with contextlib.suppress(IndexError, redis.ConnectionError):
                    return await self._call_on(pool.idle.pop(), command)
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
        self._pool().idle.append(connection)
        return reply
