"""The cache backend's settings and plain reads. It uses the connections and serialiser of Django's `RedisCache`."""

import functools
import pickle
import time
from collections.abc import Iterable, Mapping
from typing import Any

from django.core.cache.backends.redis import RedisCache, RedisSerializer

from .. import _fills
from .._defaults import FALL_THROUGH_PER_S, TIMEOUT_S, default_socket
from .._scope import Scope, current
from .._token import Token
from . import _sessions
from ._misses import PAGE_HEADERS, Kind, Miss, Misses, kind_of, page_of
from ._sidecar import Sidecar

# Django REST framework's throttles keep their history under such keys.
THROTTLE = "throttle_"
# The first byte of a pickle.
PICKLED = b"\x80"


def starts(key: object, prefix: str) -> bool:
    return isinstance(key, str) and key.startswith(prefix)


def value_in(reply: Any) -> bytes | None:
    """The value of an element of FL.LOOKUP, if it is a hit."""
    return reply if isinstance(reply, bytes) else reply[0] if reply and len(reply) == 3 else None


def lease_in(reply: Any) -> bytes | None:
    return reply[0] if reply and len(reply) < 3 else None


class ReadingCache(RedisCache):
    _cache: Any

    def __init__(self, server: str | list[str], params: dict[str, Any]) -> None:
        options = {"socket_timeout": TIMEOUT_S, **params.get("OPTIONS", {})}
        self._fall_through_per_s = options.pop("fall_through_per_s", FALL_THROUGH_PER_S)
        server = server or default_socket()
        if isinstance(server, str) and server.startswith("/"):
            server = f"unix://{server}"
        super().__init__(server, {**params, "OPTIONS": options})
        self._location = str(server)

    @functools.cached_property
    def _sidecar(self) -> Sidecar:
        return Sidecar(self._cache, self._location, self._fall_through_per_s)

    def _session(self, key: str, name: str) -> _sessions.Session:
        return _sessions.locate(self._sidecar, self._cache._serializer, key, name)

    def _loads(self, value: bytes) -> Any:
        serializer = self._cache._serializer
        # Django's serialiser first tries every value as an integer, which takes longer than the rest of a hit.
        is_pickle = type(serializer) is RedisSerializer and value[:1] == PICKLED
        return pickle.loads(value) if is_pickle else serializer.loads(value)

    def _from_map(self, scope: Scope, key: Any, name: str) -> bytes | None:
        """Reads shared memory, and tells the scope of a hit. None means that the sidecar must be asked."""
        sidecar, asked = self._sidecar, time.monotonic()
        if scope.conditions() or (hit := sidecar.map.get(name.encode(), sidecar.database)) is None:
            return None
        self._note_hit(scope, key, name, asked, hit[1], hit[2])
        return hit[0]

    def _note_hit(self, scope: Scope, key: Any, name: str, asked: float, age_ms: int, receipt: bytes | None) -> None:
        if receipt is None:
            Misses.of(scope).add_written_hit((self._location, name), scope.statements)
        elif not starts(key, PAGE_HEADERS):
            _fills.note_hit(scope, asked, age_ms, receipt)

    def _look_up(self, scope: Scope, mode: str, keys: Mapping[str, Any]) -> list[Any]:
        """Reads the keys, which are given by their full names, and tells the scope of its hits."""
        # A throttle must count even for a user whose token causes misses.
        is_throttle = all(starts(key, THROTTLE) for key in keys.values())
        conditions, asked = Token() if is_throttle else scope.conditions(), time.monotonic()
        replies = self._sidecar.look_up(mode, conditions, list(keys))
        for (name, key), reply in zip(keys.items(), replies, strict=True):
            if isinstance(reply, bytes):
                self._note_hit(scope, key, name, asked, 0, None)
            elif reply and len(reply) == 3:
                self._note_hit(scope, key, name, asked, reply[1], reply[2])
        return replies

    def _note_miss(self, scope: Scope, key: Any, name: str, reply: Any) -> None:
        kind, lease = kind_of(key), lease_in(reply)
        has_rule = len(reply) == 2 if lease else None
        if kind is Kind.PAGE:
            name, lease = page_of(key), lease and self._sidecar.attempt("FL.LEASE")
        Misses.of(scope).add((self._location, name), Miss(scope, lease, self._sidecar.socket, kind, has_rule))

    def _ask_for(self, scope: Scope, keys: Mapping[str, Any]) -> dict[Any, Any]:
        """The values that the sidecar has for the keys, which are given by their full names."""
        found = {}
        for (name, key), reply in zip(keys.items(), self._look_up(scope, "READ", keys), strict=True):
            if (value := value_in(reply)) is not None:
                found[name] = self._loads(value)
            else:
                self._note_miss(scope, key, name, reply)
        return found

    def get(self, key: Any, default: Any = None, version: int | None = None) -> Any:
        name, scope = self.make_and_validate_key(key, version=version), current()
        if _sessions.is_session(key):
            return default if (data := self._session(key, name).get()) is None else data
        if (value := self._from_map(scope, key, name)) is not None:
            return self._loads(value)
        return self._ask_for(scope, {name: key}).get(name, default)

    def get_many(self, keys: Iterable[Any], version: int | None = None) -> dict[Any, Any]:
        named = {self.make_and_validate_key(key, version=version): key for key in keys}
        found, rest, scope = {}, {}, current()
        for name, key in named.items():
            if _sessions.is_session(key):
                if (data := self._session(key, name).get()) is not None:
                    found[name] = data
            elif (value := self._from_map(scope, key, name)) is not None:
                found[name] = self._loads(value)
            else:
                rest[name] = key
        if rest:
            found |= self._ask_for(scope, rest)
        return {key: found[name] for name, key in named.items() if name in found}

    def has_key(self, key: Any, version: int | None = None) -> bool:
        name = self.make_and_validate_key(key, version=version)
        if _sessions.is_session(key):
            return self._session(key, name).get() is not None
        scope = current()
        [reply] = self._look_up(scope, "READ", {name: key})
        if value_in(reply) is None:
            self._note_miss(scope, key, name, reply)
        return value_in(reply) is not None
