"""A bounded record of receipts or keys, from which each fill takes those that were noted since its miss."""

import threading
from collections.abc import Iterable
from itertools import takewhile

# The most cached values, and the most dependencies, that a fill may name.
MAX_ITEMS = 256


class Trail:
    def __init__(self, max_items: int = MAX_ITEMS) -> None:
        self._lock, self._max_items = threading.Lock(), max_items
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
                if len(self._step_by_item) > self._max_items:
                    oldest = self._step_by_item.pop(next(iter(self._step_by_item)))
                    self._last_gap = max(self._last_gap, oldest)

    def add_gap(self) -> None:
        """Notes an input that cannot be named."""
        with self._lock:
            self._last_gap = self.step = self.step + 1

    def has_gap_since(self, step: int) -> bool:
        return self._last_gap > step

    def known_since(self, step: int) -> set[bytes]:
        with self._lock:
            newest = takewhile(lambda pair: pair[1] > step, reversed(self._step_by_item.items()))
            return {item for item, _ in newest}

    def since(self, step: int) -> set[bytes] | None:
        """What was added after that step, or None if some of it is unknown."""
        known = self.known_since(step)
        return None if self.has_gap_since(step) else known
