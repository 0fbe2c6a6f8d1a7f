"""What a process does while its sidecar is unreachable."""

import threading
import time

from ._errors import Shed

RETRY_S = 0.1


class FallThrough:
    """Backs off from an unreachable sidecar, and limits the rate of loads that bypass it."""

    def __init__(self, fall_through_per_s: int) -> None:
        self._per_s = fall_through_per_s
        self._lock = threading.Lock()
        self._spent_until = 0.0
        self._retry_at = 0.0

    def mark_unreachable(self) -> None:
        self._retry_at = time.monotonic() + RETRY_S

    def is_backing_off(self) -> bool:
        return time.monotonic() < self._retry_at

    def take(self) -> None:
        """Counts one load, or raises `Shed` if it is over the limit. A burst may use one second's worth."""
        with self._lock:
            now = time.monotonic()
            spent_until = max(self._spent_until, now) + (1 / self._per_s if self._per_s > 0 else 2)
            if spent_until > now + 1:
                raise Shed("the sidecar has no say on this read, and `fall_through_per_s` is used up")
            self._spent_until = spent_until
