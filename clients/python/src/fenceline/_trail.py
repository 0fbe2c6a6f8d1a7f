"""A bounded record of receipts or keys, from which each fill takes those that were noted since its miss."""

import threading
from collections.abc import Iterable

# The sidecar refuses a fill that names more receipts, or more dependencies.
MAX_ITEMS = 256


class Trail:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._step_by_item: dict[bytes, int] = {}
        self._last_gap = 0
        self.step = 0

    def add(self, items: Iterable[bytes]) -> None:
        with self._lock:
            self.step += 1
            for item in items:
                # Keeps the dict in the order of its steps.
                self._step_by_item.pop(item, None)
                self._step_by_item[item] = self.step
                if len(self._step_by_item) > MAX_ITEMS:
                    oldest = self._step_by_item.pop(next(iter(self._step_by_item)))
                    self._last_gap = max(self._last_gap, oldest)

    def add_gap(self) -> None:
        """Notes an input that cannot be named."""
        with self._lock:
            self._last_gap = self.step = self.step + 1

    def since(self, step: int) -> set[bytes] | None:
        """What was added after that step, or None if some of it is unknown."""
        with self._lock:
            if self._last_gap > step:
                return None
            return {item for item, added in self._step_by_item.items() if added > step}
