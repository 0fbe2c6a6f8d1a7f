"""One load at a time for each key."""

import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager

# A reader joins no load that began longer before it, so a slow loader cannot stretch the bound.
MAX_HEAD_START_S = 1.0


class Abandoned(Exception):
    """The load's own caller was cancelled, which says nothing to the others."""


class Flight(Future[bytes | None]):
    def __init__(self) -> None:
        super().__init__()
        self.began = time.monotonic()
        # A waiter that is cancelled must not cancel it for the others.
        self.set_running_or_notify_cancel()


class Flights:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._by_key: dict[bytes, Flight] = {}

    def find(self, key: bytes, arrived: float) -> Flight | None:
        other = self._by_key.get(key)
        return other if other and arrived < other.began + MAX_HEAD_START_S else None

    @contextmanager
    def enter(self, key: bytes, arrived: float) -> Iterator[tuple[Flight, bool]]:
        """Gives the key's flight, and whether the caller leads it and must set its result."""
        with self._lock:
            other = self.find(key, arrived)
            flight = self._by_key[key] = other or Flight()
        if other:
            yield flight, False
            return
        try:
            yield flight, True
        except BaseException as error:
            if not flight.done():
                flight.set_exception(error if isinstance(error, Exception) else Abandoned())
            raise
        finally:
            with self._lock:
                if self._by_key.get(key) is flight:
                    del self._by_key[key]

    def forget_all(self) -> None:
        """Later readers do not join what is under way. Any load may yet name an invalidated key as a dependency."""
        with self._lock:
            self._by_key.clear()
