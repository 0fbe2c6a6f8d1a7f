"""A cache backend for Django: `CACHES = {"default": {"BACKEND": "fenceline.django.FencelineCache"}}`.

It takes the settings of Django's `RedisCache`, whose connections and serialiser it uses.
"""

import contextlib
import functools
import logging
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextvars import ContextVar
from typing import Any

import redis
from asgiref.sync import sync_to_async
from django.core.cache.backends.base import DEFAULT_TIMEOUT, default_key_func
from django.core.cache.backends.redis import RedisCache

from . import _renders
from ._defaults import FALL_THROUGH_PER_S, TIMEOUT_S, default_socket
from ._errors import Refused, Shed
from ._fall_through import FallThrough
from ._protocol import Command, Key, Keys, depends_words, key_set
from ._renders import Fill

logger = logging.getLogger("fenceline")

# The sidecar limits a transaction's size, so a large `set_many` or `delete_many` is split.
BATCH_COMMANDS = 256
BATCH_BYTES = 1 << 20
# After a write fails with one of these codes, the old value has been dropped everywhere and the new one is not stored.
NOT_STORED = ("TOO_LARGE", "INVALID", "FULL", "UNAVAILABLE")
# The sidecar has applied the change, and will tell the other pods once Kafka is back.
QUEUED = "UNAVAILABLE reason=queued"
CONNECTION_ERRORS = (redis.ConnectionError, redis.TimeoutError, redis.InvalidResponse)

DependsOn = Keys | Callable[[Any], Keys] | None
# The fills of the `get_or_set` calls whose callables are running.
_loads: ContextVar[tuple[Fill, ...]] = ContextVar("fenceline_loads", default=())


def depends_on(*keys: Key) -> None:
    """Names the keys of rows that the caller reads, spelt as their rules print them.

    They count for every page, template fragment and `get_or_set` that is being computed around the call, and those are
    dropped when any of the keys is invalidated. If there is none, as in a POST, it does nothing.
    """
    dependencies = key_set(keys)
    for fill in (*_renders.in_progress(), *_loads.get()):
        fill.depends_on.update(dependencies)


@contextlib.contextmanager
def _loading(lease: bytes | None) -> Iterator[Fill]:
    fill = Fill(lease)
    outer = _loads.set((*_loads.get(), fill))
    try:
        yield fill
    finally:
        _loads.reset(outer)


@functools.cache
def _fall_through(server: str, fall_through_per_s: int) -> FallThrough:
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


def _escaped(text: str) -> str:
    return re.sub(r"[*?\[\\]", r"\\\g<0>", text)


class FencelineCache(RedisCache):
    _cache: Any

    def __init__(self, server: str | list[str], params: dict[str, Any]) -> None:
        options = {"socket_timeout": TIMEOUT_S, **params.get("OPTIONS", {})}
        fall_through_per_s = options.pop("fall_through_per_s", FALL_THROUGH_PER_S)
        server = server or default_socket()
        if isinstance(server, str) and server.startswith("/"):
            server = f"unix://{server}"
        super().__init__(server, {**params, "OPTIONS": options})
        self._fall_through = _fall_through(str(server), fall_through_per_s)

    @functools.cached_property
    def _reader(self) -> Any:
        return self._cache.get_client()

    def _read(self, command: str, keys: list[str]) -> list[Any]:
        """For each key: bytes for a hit, and for a miss None, `[lease]`, or `[]` if no fill may follow."""
        replies: list[Any] | None = None
        if not self._fall_through.is_backing_off():
            try:
                replies = self._reader.execute_command(command, *keys)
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

    def _write(self, *command: str | bytes | int) -> Any:
        try:
            return self._cache.get_client(command[1], write=True).execute_command(*command)
        except redis.ResponseError as error:
            if not _is_queued(error):
                raise
            return True

    def _write_all(self, commands: Iterable[Command]) -> list[Any]:
        """Uses transactions, whose commands the sidecar runs concurrently. Error replies are returned, not raised."""
        replies = []
        for batch in _batches(commands):
            pipeline = self._cache.get_client(None, write=True).pipeline()
            for command in batch:
                pipeline.execute_command(*command)
            replies += [_is_queued(reply) or reply for reply in pipeline.execute(raise_on_error=False)]
        return replies

    def _ttl(self, timeout: Any) -> Command | None:
        """The TTL arguments of a command, or None if the value has expired already."""
        seconds = self.get_backend_timeout(timeout)
        return () if seconds is None else ("PX", int(seconds * 1000)) if seconds else None

    def _fill(self, key: str, value: object, timeout: Any, fill: Fill) -> None:
        """Ignores a refused or lost fill, which only costs the next reader a miss."""
        if fill.lease and (ttl := self._ttl(timeout)) is not None:
            data, depends = self._cache._serializer.dumps(value), depends_words(fill.depends_on)
            with contextlib.suppress(redis.RedisError):
                self._reader.execute_command("FL.FILL", key, data, fill.lease, *ttl, *depends)

    def _set_command(self, key: str, value: object, timeout: Any) -> Command:
        data, ttl = self._cache._serializer.dumps(value), self._ttl(timeout)
        return ("FL.REMOVE", key) if ttl is None else ("FL.WRITE", key, data, *ttl)

    @staticmethod
    def _is_stored(key: object, reply: object) -> bool:
        if not isinstance(reply, Exception):
            return True
        if not str(reply).startswith(NOT_STORED):
            raise reply
        logger.warning("%r is not cached: %s", key, reply)
        return False

    def get(self, key: Any, default: Any = None, version: int | None = None) -> Any:
        [reply] = self._read("FL.READ", [self.make_and_validate_key(key, version=version)])
        if isinstance(reply, bytes):
            return self._cache._serializer.loads(reply)
        if render := _renders.render_id(key):
            lease = None
            with contextlib.suppress(redis.RedisError):
                lease = self._reader.execute_command("FL.LEASE") if reply is None else None
            _renders.begin(render, lease)
        return default

    def get_many(self, keys: Iterable[Any], version: int | None = None) -> dict[Any, Any]:
        names = {self.make_and_validate_key(key, version=version): key for key in keys}
        replies = zip(names.values(), self._read("FL.READ", list(names)) if names else [], strict=True)
        return {key: self._cache._serializer.loads(reply) for key, reply in replies if isinstance(reply, bytes)}

    def has_key(self, key: Any, version: int | None = None) -> bool:
        return isinstance(self._read("FL.READ", [self.make_and_validate_key(key, version=version)])[0], bytes)

    def get_or_set(
        self,
        key: Any,
        default: Any,
        timeout: Any = DEFAULT_TIMEOUT,
        version: int | None = None,
        *,
        depends_on: DependsOn = None,
    ) -> Any:
        """Give it a callable that reads the database: a value that was read beforehand is older than the lease.

        `depends_on` has the keys of the rows that the callable reads, or is a function from its value to those keys.
        """
        if depends_on is not None and not callable(default):
            raise TypeError("`depends_on` needs a callable that reads the database; this value is older than the lease")
        key = self.make_and_validate_key(key, version=version)
        [reply] = self._read("FL.FETCH", [key])
        if isinstance(reply, bytes):
            return self._cache._serializer.loads(reply)
        with _loading(reply[0] if reply else None) as fill:
            value = default() if callable(default) else default
            if depends_on is not None:
                fill.depends_on.update(key_set(depends_on(value) if callable(depends_on) else depends_on))
        self._fill(key, value, timeout, fill)
        return value

    def set(
        self,
        key: Any,
        value: Any,
        timeout: Any = DEFAULT_TIMEOUT,
        version: int | None = None,
        *,
        depends_on: None = None,
    ) -> None:
        if depends_on is not None:
            raise TypeError("`set` has no lease, so it cannot take `depends_on`; use `get_or_set` with a callable")
        name = self.make_and_validate_key(key, version=version)
        if (render := _renders.render_id(key)) and _renders.is_fill(key, render):
            self._fill(name, value, timeout, _renders.take_fill(key, render))
            return
        try:
            self._write(*self._set_command(name, value, timeout))
        except redis.ResponseError as error:
            self._is_stored(key, error)

    def set_many(
        self, data: Mapping[Any, Any], timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> list[Any]:
        names = [self.make_and_validate_key(key, version=version) for key in data]
        commands = [self._set_command(name, value, timeout) for name, value in zip(names, data.values(), strict=True)]
        replies = zip(data, self._write_all(commands), strict=True)
        return [key for key, reply in replies if not self._is_stored(key, reply)]

    def add(self, key: Any, value: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None) -> bool:
        name, data = self.make_and_validate_key(key, version=version), self._cache._serializer.dumps(value)
        if (ttl := self._ttl(timeout)) is None:
            return not self.has_key(key, version)
        try:
            return bool(self._write("FL.WRITE", name, data, *ttl, "NX"))
        except redis.ResponseError as error:
            # While reads are STALE the key may exist, so `add` has failed.
            return not str(error).startswith("STALE") and self._is_stored(key, error)

    def touch(self, key: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None) -> bool:
        key, ttl = self.make_and_validate_key(key, version=version), self._ttl(timeout)
        return bool(self._write_unless_stale(*(("FL.REMOVE", key) if ttl is None else ("FL.TOUCH", key, *ttl))))

    def incr(self, key: Any, delta: int = 1, version: int | None = None) -> int:
        key = self.make_and_validate_key(key, version=version)
        if (count := self._write_unless_stale("FL.COUNT", key, delta, "XX")) is None:
            raise ValueError(f"Key '{key}' not found.")
        return int(count)

    def _write_unless_stale(self, *command: str | bytes | int) -> Any:
        """Returns None for STALE, as for a missing key."""
        try:
            return self._write(*command)
        except redis.ResponseError as error:
            if not str(error).startswith("STALE"):
                raise
            return None

    def delete(self, key: Any, version: int | None = None) -> bool:
        return bool(self._write("FL.REMOVE", self.make_and_validate_key(key, version=version)))

    def delete_many(self, keys: Iterable[Any], version: int | None = None) -> None:
        for reply in self._write_all([("FL.REMOVE", self.make_and_validate_key(key, version=version)) for key in keys]):
            if isinstance(reply, Exception):
                raise reply

    def delete_pattern(self, pattern: str, version: int | None = None) -> None:
        """Deletes in every pod the keys that match a Redis pattern, and all cached keys with its literal prefix."""
        version = self.version if version is None else version
        self._write("FL.CLEAR", self.key_func(pattern, _escaped(self.key_prefix), version))

    def clear(self) -> bool:  # type: ignore[override]  # RedisCache returns a bool too, despite its stubs.
        """Deletes the keys with this cache's KEY_PREFIX, or all keys if a KEY_FUNCTION hides which those are."""
        versions = "[0-9]*" if str(self.version).isdigit() else f"{_escaped(str(self.version))}:*"
        pattern = f"{_escaped(self.key_prefix)}:{versions}"
        return bool(self._write("FL.CLEAR", pattern if self.key_func is default_key_func else "*"))

    def close(self, **kwargs: Any) -> None:
        """Django calls it at the end of each request."""
        _renders.forget_all()

    # Django's default versions of these two use `get` and `set`, so they would be neither fenced nor atomic.

    async def aget_or_set(
        self,
        key: Any,
        default: Any,
        timeout: Any = DEFAULT_TIMEOUT,
        version: int | None = None,
        *,
        depends_on: DependsOn = None,
    ) -> Any:
        return await sync_to_async(self.get_or_set)(key, default, timeout, version, depends_on=depends_on)

    async def aincr(self, key: Any, delta: int = 1, version: int | None = None) -> int:
        return await sync_to_async(self.incr)(key, delta, version)
