"""What a process does while it has no sidecar."""

import os
import threading
import time

from ._errors import Shed

RETRY_S = 0.1
TIMEOUT_S = 5.0
FALL_THROUGH_PER_S = 100


def default_socket() -> str:
    return os.path.join(os.environ.get("FENCELINE_SIDECAR_SOCKET_DIR") or "/run/fenceline", "resp.sock")


class Absence:
    """Spaces the looks for a missing sidecar, and limits the loads that go around it."""

    def __init__(self, fall_through_per_s: int) -> None:
        self._per_s = fall_through_per_s
        self._lock = threading.Lock()
        self._spent_until = 0.0
        self._away_until = 0.0

    def note(self) -> None:
        self._away_until = time.monotonic() + RETRY_S

    def is_recent(self) -> bool:
        return time.monotonic() < self._away_until

    def fall_through(self) -> None:
        """Raises `Shed` past the limit. One second's worth may be spent at once."""
        with self._lock:
            now = time.monotonic()
            spent_until = max(self._spent_until, now) + (1 / self._per_s if self._per_s > 0 else 2)
            if spent_until > now + 1:
                raise Shed("the sidecar has no say on this read, and `fall_through_per_s` is used up")
            self._spent_until = spent_until
