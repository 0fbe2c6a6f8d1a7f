import asyncio
import contextlib
import time
from collections.abc import Awaitable, Callable

import redis
from redis.asyncio import UnixDomainSocketConnection

from ._absence import FALL_THROUGH_PER_S, TIMEOUT_S, Absence, default_socket
from ._errors import Shed, Unreachable
from ._flights import Abandoned, Flights
from ._protocol import Answer, Command, Key, Kind, Loaded, answer_of, encoded, fill_of, position_of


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
        self._absence, self._flights = Absence(fall_through_per_s), Flights()
        self._idle: list[UnixDomainSocketConnection] = []
        # Apart, or a fill would queue behind the very reads that wait for it.
        self._reads, self._writes = asyncio.Semaphore(connections), asyncio.Semaphore(connections)

    async def get_or_load(self, key: Key, load: Callable[[], Awaitable[Loaded]]) -> bytes | None:
        """As `Client.get_or_load`. If the caller whose load others wait for is cancelled, one of them takes over."""
        key, arrived = encoded(key), time.monotonic()
        while True:
            with contextlib.suppress(Abandoned):
                return await self._read(key, load, arrived)

    async def _read(self, key: bytes, load: Callable[[], Awaitable[Loaded]], arrived: float) -> bytes | None:
        if other := self._flights.find(key, arrived):
            return await asyncio.wrap_future(other)
        try:
            answer = answer_of(await self._call(self._reads, ("FL.GET", key)))
        except Unreachable:
            answer = Answer(Kind.UNCACHED)
        if answer.kind is Kind.FOUND:
            if answer.lease:
                with contextlib.suppress(Exception):
                    return await self._fill(key, await load(), answer.lease)
            return answer.value
        if answer.kind is Kind.SHED:
            if other := self._flights.find(key, arrived):
                return await asyncio.wrap_future(other)
            raise Shed
        with self._flights.enter(key, arrived) as (flight, leads):
            if leads:
                if answer.kind is Kind.UNCACHED:
                    self._absence.fall_through()
                flight.set_result(await self._fill(key, await load(), answer.lease))
        return await asyncio.wrap_future(flight)

    async def _fill(self, key: bytes, loaded: Loaded, lease: bytes | None) -> bytes | None:
        value, fill = fill_of(key, loaded, lease)
        if fill:
            with contextlib.suppress(Unreachable):
                await self._call(self._writes, fill)
        return value

    async def invalidate(self, key: Key) -> str | None:
        """As `Client.invalidate`."""
        try:
            return position_of(await self._call(self._writes, ("FL.DEL", encoded(key))))
        finally:
            self._flights.forget_all()

    async def aclose(self) -> None:
        """Ends the idle connections."""
        while self._idle:
            await self._idle.pop().disconnect(nowait=True)

    async def _call(self, turn: asyncio.Semaphore, command: Command) -> object:
        async with turn:
            if self._absence.is_recent():
                raise Unreachable(f"no sidecar answers at {self._socket}")
            try:
                # One that has been idle may be from before a restart.
                with contextlib.suppress(IndexError, redis.ConnectionError):
                    return await self._call_on(self._idle.pop(), command)
                await self.aclose()
                new = UnixDomainSocketConnection(path=self._socket, socket_timeout=self._timeout, protocol=2)
                return await self._call_on(new, command)
            except redis.RedisError as error:
                self._absence.note()
                raise Unreachable(f"no sidecar answers at {self._socket}: {error}") from error

    async def _call_on(self, connection: UnixDomainSocketConnection, command: Command) -> object:
        await connection.send_command(*command)
        try:
            reply: object = await connection.read_response()
        except redis.ResponseError as error:
            reply = error
        self._idle.append(connection)
        return reply
