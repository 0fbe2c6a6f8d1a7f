"""Where the keys of Django's two session engines go, so that no save is lost.

`cached_db` has every session in the database, so it is cached only in a `shared` namespace, where there is one copy.
`cache` has no other copy, so it is kept in the shared tier, or without one in Django's session table.
"""

import contextlib
import datetime
from typing import Any, Protocol

import redis
from django.apps import apps
from django.core.exceptions import ImproperlyConfigured
from django.db import IntegrityError, router, transaction
from django.utils import timezone

from .._scope import current
from .._token import Token
from ._misses import Kind, Miss, Misses
from ._sidecar import CONNECTION_ERRORS, Sidecar

CACHE = "django.contrib.sessions.cache"
CACHED_DB = "django.contrib.sessions.cached_db"
TEN_YEARS_S = 10 * 365 * 86400

# The last answer for each cache and engine, for while the sidecar restarts.
_places: dict[tuple[str, bool], str] = {}


class Session(Protocol):
    """One session's entry. A failure to save raises, and a timeout of None means no limit."""

    def get(self) -> Any | None: ...
    def set(self, data: Any, timeout_s: int | None) -> None: ...
    def add(self, data: Any, timeout_s: int | None) -> bool: ...
    def delete(self) -> bool: ...


def is_session(key: object) -> bool:
    return isinstance(key, str) and key.startswith(CACHE)


def locate(sidecar: Sidecar, serializer: Any, key: str, name: str) -> Session:
    """`name` is the key as the sidecar knows it."""
    is_copy = key.startswith(CACHED_DB)
    try:
        place = _places[sidecar.location, is_copy] = sidecar.place(name)
    except CONNECTION_ERRORS:
        if (sidecar.location, is_copy) not in _places and not is_copy:
            raise
        place = _places.get((sidecar.location, is_copy), "pod")
    if is_copy:
        return SharedCopy(sidecar, serializer, name) if place == "shared" else NoCopy(sidecar, name)
    return InTable(key.removeprefix(CACHE)) if place == "pod" else InTier(sidecar, serializer, name)


class NoCopy:
    def __init__(self, sidecar: Sidecar, name: str) -> None:
        self._sidecar, self._name = sidecar, name

    def get(self) -> None:
        return None

    def set(self, data: Any, timeout_s: int | None) -> None:
        pass

    def add(self, data: Any, timeout_s: int | None) -> bool:
        return True

    def delete(self) -> bool:
        """A pod with another cache backend may have a copy, which must not outlive a logout."""
        return bool(self._sidecar.attempt("FL.REMOVE", self._name))


class InTier:
    def __init__(self, sidecar: Sidecar, serializer: Any, name: str) -> None:
        self._sidecar, self._serializer, self._name = sidecar, serializer, name

    def get(self) -> Any | None:
        [reply] = self._sidecar.look_up("READ", Token(), [self._name])
        value = reply[0] if isinstance(reply, list) and len(reply) == 3 else reply
        return self._serializer.loads(value) if isinstance(value, bytes) else None

    def set(self, data: Any, timeout_s: int | None) -> None:
        self._write(data, timeout_s)

    def add(self, data: Any, timeout_s: int | None) -> bool:
        return self._write(data, timeout_s, "NX")

    def delete(self) -> bool:
        return bool(self._sidecar.write("FL.REMOVE", self._name))

    def _write(self, data: Any, timeout_s: int | None, *options: str) -> bool:
        ttl = () if timeout_s is None else ("PX", max(1, timeout_s * 1000))
        return bool(self._sidecar.write("FL.WRITE", self._name, self._serializer.dumps(data), *ttl, *options, "KEEP"))


class SharedCopy(InTier):
    """The `set` that follows a miss only copies the table's row, and must not replace a save made meanwhile."""

    def get(self) -> Any | None:
        data, scope = None, current()
        try:
            data = super().get()
        finally:
            if data is None:
                Misses.of(scope).add((self._sidecar.location, self._name), Miss(scope, None, None, Kind.PLAIN, False))
        return data

    def set(self, data: Any, timeout_s: int | None) -> None:
        if Misses.of(current()).take((self._sidecar.location, self._name)):
            with contextlib.suppress(redis.RedisError):
                self.add(data, timeout_s)
        else:
            super().set(data, timeout_s)


class InTable:
    def __init__(self, session_key: str) -> None:
        if not apps.is_installed("django.contrib.sessions"):
            raise ImproperlyConfigured(
                "Without a shared tier, sessions in Fenceline's cache would not reach other pods. Add "
                "'django.contrib.sessions' to INSTALLED_APPS and run `migrate`, or give the sidecar a shared tier."
            )
        model: Any = apps.get_model("sessions", "Session")
        # A replica may not have the last save.
        self._database = router.db_for_write(model)
        self._key, self._rows = session_key, model.objects.using(self._database)
        self._codec = model.get_session_store_class()()

    def get(self) -> Any | None:
        row = self._rows.filter(pk=self._key, expire_date__gt=timezone.now()).first()
        return row and self._codec.decode(row.session_data)

    def set(self, data: Any, timeout_s: int | None) -> None:
        if not self._rows.filter(pk=self._key).update(**self._columns(data, timeout_s)):
            self.add(data, timeout_s)

    def add(self, data: Any, timeout_s: int | None) -> bool:
        try:
            with transaction.atomic(using=self._database):
                self._rows.create(pk=self._key, **self._columns(data, timeout_s))
        except IntegrityError:
            return False
        return True

    def delete(self) -> bool:
        return bool(self._rows.filter(pk=self._key).delete()[0])

    def _columns(self, data: Any, timeout_s: int | None) -> dict[str, Any]:
        life = datetime.timedelta(seconds=TEN_YEARS_S if timeout_s is None else timeout_s)
        return {"session_data": self._codec.encode(data), "expire_date": timezone.now() + life}
