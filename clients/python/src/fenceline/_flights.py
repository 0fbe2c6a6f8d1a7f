"""Single flight: concurrent readers of a key share one load."""

import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager

# A reader does not join a load that began more than this before it arrived, so a slow loader cannot stretch the bound.
MAX_HEAD_START_S = 1.0


class Abandoned(Exception):
    """The load was cancelled, or its value is not for others, so those that waited must read the key again."""


class Flight(Future[bytes | None]):
    """A load in progress."""

    def __init__(self) -> None:
        super().__init__()
        self.began = time.monotonic()
        # A waiter that is cancelled must not cancel the load for the other waiters.
        self.set_running_or_notify_cancel()

    def finish(self, value: bytes | None, *, is_fit_for_others: bool) -> None:
        if is_fit_for_others:
            self.set_result(value)
        else:
            self.set_exception(Abandoned())


class Flights:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._by_key: dict[bytes, Flight] = {}

    def find(self, key: bytes, arrived: float) -> Flight | None:
        existing = self._by_key.get(key)
        return existing if existing and arrived < existing.began + MAX_HEAD_START_S else None

    @contextmanager
    def enter(self, key: bytes, arrived: float) -> Iterator[tuple[Flight, bool]]:
        """Gives the key's flight, and whether the caller leads it and must set its result."""
        with self._lock:
            existing = self.find(key, arrived)
            flight = self._by_key[key] = existing or Flight()
        if existing:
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
        """Keeps later readers from joining any load in progress, which may yet depend on the invalidated key."""
        with self._lock:
            self._by_key.clear()
