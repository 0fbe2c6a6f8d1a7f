"""The cache backend's fills and writes."""

import functools
import inspect
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import redis
from asgiref.sync import iscoroutinefunction, sync_to_async
from django.core.cache.backends.base import DEFAULT_TIMEOUT, default_key_func

from .. import _fills
from .._errors import Refused
from .._fills import Fill, Load
from .._protocol import Command, Key, Keys, key_set
from .._scope import current
from . import _pages, _requests, _sessions
from ._misses import PAGE_HEADERS, Kind, Miss, Misses, kind_of, page_of
from ._reading import THROTTLE, ReadingCache, lease_in, starts, value_in
from ._sidecar import Sidecar, logger

# After a write fails with one of these codes, the old value has been dropped everywhere and the new one is not stored.
NOT_STORED = ("TOO_LARGE", "INVALID", "FULL", "UNAVAILABLE")

DependsOn = Keys | Callable[[Any], Keys] | None


def depends_on(*keys: Key) -> None:
    """Names the keys of rows that the caller reads, spelt as their rules print them.

    Invalidating any of them drops every page, template fragment and value that is being computed around the call, and
    the fragments that this request renders later.
    """
    _fills.note_dependencies(current(), key_set(keys))


def _escaped(text: str) -> str:
    return re.sub(r"[*?\[\\]", r"\\\g<0>", text)


def _is_stored(key: object, reply: object) -> bool:
    if not isinstance(reply, Exception):
        return True
    if not str(reply).startswith(NOT_STORED):
        raise reply
    logger.warning("%r is not cached: %s", key, reply)
    return False


class FencelineCache(ReadingCache):
    """It takes the settings of Django's `RedisCache`."""

    def _ttl(self, timeout: Any) -> Command | None:
        """The TTL arguments of a command, or None if the value has expired already."""
        seconds = self.get_backend_timeout(timeout)
        return () if seconds is None else ("PX", int(seconds * 1000)) if seconds else None

    def _seconds(self, timeout: Any) -> int | None:
        seconds = self.get_backend_timeout(timeout)
        return None if seconds is None else int(seconds)

    # Fills

    def _fill(self, name: str, value: object, timeout: Any, fill: Fill, options: Command | None) -> object:
        """Returns the reply, or None. A refused or lost fill only costs the next reader a miss."""
        if options is None or fill.lease is None or (ttl := self._ttl(timeout)) is None:
            return None
        return self._sidecar.attempt("FL.FILL", name, self._cache._serializer.dumps(value), fill.lease, *ttl, *options)

    def _answer(self, name: str, value: object, timeout: Any, miss: Miss) -> None:
        _fills.note_filled(miss.scope, self._fill(name, value, timeout, miss, miss.fill_options()))

    def _set_page(self, key: str, name: str, value: object, timeout: Any, may_store: bool) -> None:
        misses, page = Misses.of(current()), (self._location, page_of(key))
        if key.startswith(PAGE_HEADERS):
            # Django stores these first, and the page needs the same lease.
            if may_store and (miss := misses.find(page)):
                self._fill(name, value, timeout, miss, miss.fill_options())
        elif (miss := misses.take(page)) and may_store:
            self._answer(name, value, timeout, miss)

    def _begin_load(self, key: Any, default: Any, version: int | None, depends_on: DependsOn, complete: bool) -> Any:
        """The cached value, or else a `Load`."""
        if depends_on is not None and not callable(default):
            raise TypeError("`depends_on` needs a callable that reads the database; this value is older than the lease")
        name, scope = self.make_and_validate_key(key, version=version), current()
        _fills.refuse_cycle((self._location, name), key)
        if (value := self._from_map(scope, key, name)) is not None:
            return self._loads(value)
        # FETCH waits for another caller's fill, and makes others wait for this one's.
        mode = "FETCH" if scope.may_fill() and not _fills.running_loads() else "READ"
        [reply] = self._look_up(scope, mode, {name: key})
        if (value := value_in(reply)) is not None:
            return self._loads(value)
        is_complete = complete or _fills.has_read_nothing(scope)
        return Load(scope, lease_in(reply), self._sidecar.socket, (self._location, name), is_complete=is_complete)

    def _end_load(self, load: Load, name: str, value: Any, timeout: Any, depends_on: DependsOn) -> None:
        if depends_on is not None:
            with load.running():
                load.dependencies.add(key_set(depends_on(value) if callable(depends_on) else depends_on))
        options = load.options(load.receipts.since(0), load.dependencies.since(0))
        _fills.note_filled(load.scope, self._fill(name, value, timeout, load, options))

    def get_or_set(
        self,
        key: Any,
        default: Any,
        timeout: Any = DEFAULT_TIMEOUT,
        version: int | None = None,
        *,
        depends_on: DependsOn = None,
        complete: bool = False,
    ) -> Any:
        """`depends_on` has the keys of the rows that the callable reads, or is a function from its value to those.

        `complete` says that the callable itself reads every row that it uses, so that its queries prove its value.
        """
        load = self._begin_load(key, default, version, depends_on, complete)
        if not isinstance(load, Load):
            return load
        if isinstance(default, int):
            Misses.of(load.scope).last_number = ((self._location, self.make_key(key, version)), default, timeout)
        with load.running():
            value = default() if callable(default) else default
        self._end_load(load, self.make_key(key, version), value, timeout, depends_on)
        return value

    async def aget_or_set(
        self,
        key: Any,
        default: Any,
        timeout: Any = DEFAULT_TIMEOUT,
        version: int | None = None,
        *,
        depends_on: DependsOn = None,
        complete: bool = False,
    ) -> Any:
        """As `get_or_set`. The callable may be a coroutine function, or return an awaitable."""
        load = await sync_to_async(self._begin_load)(key, default, version, depends_on, complete)
        if not isinstance(load, Load):
            return load
        value = default
        with load.running():
            if callable(default):
                value = default() if iscoroutinefunction(default) else await sync_to_async(lambda: default())()
            if inspect.isawaitable(value):
                value = await value
        await sync_to_async(self._end_load)(load, self.make_key(key, version), value, timeout, depends_on)
        return value

    # Writes

    def _note_write(self) -> Sidecar:
        current().position_getters[self._location] = self._sidecar.position
        return self._sidecar

    def _has_rule(self, name: str, miss: Miss | None) -> bool:
        return miss.has_rule if miss and miss.has_rule is not None else self._sidecar.has_rule(name)

    def _set_or_plan(self, key: Any, value: Any, timeout: Any, version: int | None) -> Command | None:
        """Carries out a `set` that is a fill or a session's save. Returns the command for any other."""
        name, scope, kind = self.make_and_validate_key(key, version=version), current(), kind_of(key)
        if _sessions.is_session(key):
            self._session(key, name).set(value, self._seconds(timeout))
            return None
        if kind is Kind.PAGE:
            store = functools.partial(self._set_page, key, name, value, timeout)
            if (held := _pages.held_fills.get()) is not None:
                held.append(store)
            else:
                request = _requests.request_of(scope)
                store(not (request and hasattr(value, "headers") and _pages.is_personal(request, value)))
            return None
        misses, ttl, is_throttle = Misses.of(scope), self._ttl(timeout), starts(key, THROTTLE)
        miss = misses.take((self._location, name))
        may_be_fill = ttl is not None and not is_throttle
        if miss and may_be_fill and (kind is Kind.FRAGMENT or miss.follows_query() or self._has_rule(name, miss)):
            self._answer(name, value, timeout, miss)
            return None
        if not is_throttle:
            self._note_write()
        is_in_doubt = not scope.may_fill() or misses.is_incomplete()
        if ttl is None or (is_in_doubt and (kind is Kind.FRAGMENT or self._has_rule(name, miss))):
            return ("FL.REMOVE", name)
        is_kept = is_throttle or misses.is_modification((self._location, name), scope.statements)
        return ("FL.WRITE", name, self._cache._serializer.dumps(value), *ttl, *(("KEEP",) if is_kept else ()))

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
            raise TypeError("`set` cannot take `depends_on`; use `get_or_set` with a callable")
        if command := self._set_or_plan(key, value, timeout, version):
            try:
                self._sidecar.write(*command)
            except redis.ResponseError as error:
                _is_stored(key, error)

    def set_many(
        self, data: Mapping[Any, Any], timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> list[Any]:
        # The values were computed side by side, so none is an input of another.
        misses = Misses.of(current())
        for key in data:
            if miss := misses.find((self._location, self.make_key(key, version))):
                miss.close_inputs()
        planned = {key: self._set_or_plan(key, value, timeout, version) for key, value in data.items()}
        commands = {key: command for key, command in planned.items() if command}
        replies = zip(commands, self._sidecar.write_all(commands.values()), strict=True)
        return [key for key, reply in replies if not _is_stored(key, reply)]

    def add(self, key: Any, value: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None) -> bool:
        """False always means that the key exists. If the cache cannot tell or store, it raises `Refused`."""
        name, scope = self.make_and_validate_key(key, version=version), current()
        if _sessions.is_session(key):
            return self._session(key, name).add(value, self._seconds(timeout))
        data = self._cache._serializer.dumps(value)
        if (ttl := self._ttl(timeout)) is None:
            return not self.has_key(key, version)
        miss = Misses.of(scope).take((self._location, name))
        if (miss or not scope.may_fill()) and self._has_rule(name, miss):
            if miss:
                self._answer(name, value, timeout, miss)
            return True
        try:
            is_added = bool(self._note_write().write("FL.WRITE", name, data, *ttl, "NX"))
        except redis.ResponseError as error:
            raise Refused(str(error)) from error
        if is_added:
            # This is how Django's cache is used as a lock.
            scope.note_lock()
        return is_added

    def touch(self, key: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None) -> bool:
        name, ttl = self.make_and_validate_key(key, version=version), self._ttl(timeout)
        return bool(self._write_unless_stale(*(("FL.REMOVE", name) if ttl is None else ("FL.TOUCH", name, *ttl))))

    def incr(self, key: Any, delta: int = 1, version: int | None = None) -> int:
        name = self.make_and_validate_key(key, version=version)
        count, misses = self._write_unless_stale("FL.COUNT", name, delta, "XX"), Misses.of(current())
        if (start := misses.last_number) and start[0] == (self._location, name):
            misses.last_number = None
            # That `get_or_set` may have stored nothing, as in a transaction that has written.
            if count is None and not current().may_fill():
                self.add(key, start[1], start[2], version)
                count = self._write_unless_stale("FL.COUNT", name, delta, "XX")
        if count is None:
            raise ValueError(f"Key '{name}' not found.")
        return int(count)

    async def aincr(self, key: Any, delta: int = 1, version: int | None = None) -> int:
        """Django's default uses `get` and `set`, so it would not be atomic."""
        return await sync_to_async(self.incr)(key, delta, version)

    async def aset_many(
        self, data: Mapping[Any, Any], timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> list[Any]:
        return await sync_to_async(self.set_many)(data, timeout, version)

    def _write_unless_stale(self, *command: str | bytes | int) -> Any:
        """Returns None for STALE, as for a missing key."""
        try:
            return self._note_write().write(*command)
        except redis.ResponseError as error:
            if not str(error).startswith("STALE"):
                raise
            return None

    def delete(self, key: Any, version: int | None = None) -> bool:
        name = self.make_and_validate_key(key, version=version)
        if _sessions.is_session(key):
            return self._session(key, name).delete()
        return bool(self._note_write().write("FL.REMOVE", name))

    def delete_many(self, keys: Iterable[Any], version: int | None = None) -> None:
        commands: list[Command] = []
        for key in keys:
            if _sessions.is_session(key):
                self.delete(key, version)
            else:
                commands.append(("FL.REMOVE", self.make_and_validate_key(key, version=version)))
        for reply in self._note_write().write_all(commands):
            if isinstance(reply, Exception):
                raise reply

    def delete_pattern(self, pattern: str, version: int | None = None) -> None:
        """Deletes in every pod the keys that match a Redis pattern, and all cached keys with its literal prefix."""
        version = self.version if version is None else version
        self._note_write().write("FL.CLEAR", self.key_func(pattern, _escaped(self.key_prefix), version))

    def clear(self) -> bool:  # type: ignore[override]  # RedisCache returns a bool too, despite its stubs.
        """Deletes the keys with this cache's KEY_PREFIX, or all keys if a KEY_FUNCTION hides which those are."""
        versions = "[0-9]*" if str(self.version).isdigit() else f"{_escaped(str(self.version))}:*"
        pattern = f"{_escaped(self.key_prefix)}:{versions}"
        Misses.of(current()).forget_all()
        return bool(self._note_write().write("FL.CLEAR", pattern if self.key_func is default_key_func else "*"))
