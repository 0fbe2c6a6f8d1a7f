"""The backend's commands to the sidecar, and what their failures mean."""

import contextlib
import functools
import logging
from collections.abc import Iterable, Iterator
from typing import Any

import redis

from .._errors import Refused, Shed
from .._fall_through import FallThrough
from .._map import map_of
from .._protocol import Command
from .._token import Token

logger = logging.getLogger("fenceline")

# The sidecar limits a transaction's size, so a large `set_many` or `delete_many` is split.
BATCH_COMMANDS = 256
BATCH_BYTES = 1 << 20
# The sidecar has applied the change, and will tell the other pods once Kafka is back.
QUEUED = "UNAVAILABLE reason=queued"
CONNECTION_ERRORS = (redis.ConnectionError, redis.TimeoutError, redis.InvalidResponse)


@functools.cache
def _fall_through(location: str, fall_through_per_s: int) -> FallThrough:
    """Shared by the whole process, since Django makes a backend for each thread."""
    return FallThrough(fall_through_per_s)


def _batches(commands: Iterable[Command]) -> Iterator[list[Command]]:
    batch: list[Command] = []
    size = 0
    for command in commands:
        length = sum(len(word) for word in command if not isinstance(word, int))
        if batch and (len(batch) == BATCH_COMMANDS or size + length > BATCH_BYTES):
            yield batch
            batch, size = [], 0
        batch.append(command)
        size += length
    if batch:
        yield batch


def _is_queued(reply: object) -> bool:
    """An outage of Kafka must not fail each request that deletes a key, so this is only logged."""
    if is_queued := isinstance(reply, Exception) and str(reply).startswith(QUEUED):
        logger.warning("%s", reply)
    return is_queued


class Sidecar:
    def __init__(self, pools: Any, location: str, fall_through_per_s: int) -> None:
        """`pools` is the `RedisCacheClient` of the backend."""
        self.location, self._pools, self._client = location, pools, pools.get_client(None, write=True)
        self._fall_through = _fall_through(location, fall_through_per_s)
        address = self._client.connection_pool.connection_kwargs
        self.socket: str | None = address.get("path")
        self.database, self.map = int(address.get("db") or 0), map_of(self.socket)

    def look_up(self, mode: str, conditions: Token, keys: list[str]) -> list[Any]:
        """The elements of FL.LOOKUP. Without a sidecar each is `[]`, as while it is stale."""
        replies: list[Any] | None = None
        if not self._fall_through.is_backing_off():
            try:
                position = conditions.position or "-"
                replies = self._client.execute_command("FL.LOOKUP", mode, conditions.commit_ms, position, *keys)
            except CONNECTION_ERRORS as error:
                logger.warning("reading around the cache: %s", error)
                self._fall_through.mark_unreachable()
        if replies is None:
            self._fall_through.take()
            return [[]] * len(keys)
        for reply in replies:
            if isinstance(reply, Exception):
                raise (Shed if str(reply).startswith(("STALE", "SHED")) else Refused)(str(reply))
        return replies

    def attempt(self, *command: str | bytes | int) -> Any:
        """For a command whose failure only costs a miss. Returns None then."""
        if not self._fall_through.is_backing_off():
            with contextlib.suppress(redis.RedisError):
                return self._client.execute_command(*command)
        return None

    def position(self) -> str | None:
        reply = self.attempt("FL.POSITION")
        return reply.decode() if isinstance(reply, bytes) else None

    def has_rule(self, key: str) -> bool:
        return bool(self._client.execute_command("FL.DESCRIBE", key)[0])

    def place(self, key: str) -> str:
        """Where a write of the key goes: `pod`, `tier` or `shared`."""
        return str(self._client.execute_command("FL.DESCRIBE", key)[1].decode())

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except CONNECTION_ERRORS:
            self.map.detach()
            raise

    def write(self, *command: str | bytes | int) -> Any:
        try:
            with self._writing():
                return self._pools.get_client(command[1], write=True).execute_command(*command)
        except redis.ResponseError as error:
            if not _is_queued(error):
                raise
            return True

    def write_all(self, commands: Iterable[Command]) -> list[Any]:
        """Uses transactions, whose commands the sidecar runs concurrently. Error replies are returned, not raised."""
        replies = []
        for batch in _batches(commands):
            pipeline = self._client.pipeline()
            for command in batch:
                pipeline.execute_command(*command)
            with self._writing():
                replies += [_is_queued(reply) or reply for reply in pipeline.execute(raise_on_error=False)]
        return replies
