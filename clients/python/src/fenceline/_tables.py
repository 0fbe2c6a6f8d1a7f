"""Sets of tables, by which a cached query is matched against a user's own writes.

A set is a number of 256 bits. Tables that share a bit only cost each other hits.
"""

import threading
import zlib
from collections.abc import Callable

ALL_TABLES = (1 << 256) - 1
# Past this many statements that the sidecar has not been asked about, all tables count as written.
MAX_UNASKED = 64

# A database's vendor, and a statement that may have written to it.
Write = tuple[str, str]


def table_set(name: str) -> int:
    """The set of one table, which is named without its schema."""
    return 1 << zlib.crc32(name.encode().lower()) % 256


class Written:
    """What some statements have changed. Only the sidecar can tell, and it is asked when the answer is needed."""

    def __init__(self, tables: int = 0, write: Write | None = None) -> None:
        self._lock = threading.Lock()
        self._tables = tables
        self._unasked: frozenset[Write] = frozenset([write] if write else ())

    def __bool__(self) -> bool:
        return bool(self._unasked or self._tables)

    def add(self, other: "Written") -> None:
        # In this order, since `tables` moves a statement from the first to the second.
        unasked, tables = other._unasked, other._tables
        with self._lock:
            unasked |= self._unasked
            if len(unasked) > MAX_UNASKED:
                self._tables, self._unasked = ALL_TABLES, frozenset()
            else:
                self._tables |= tables
                self._unasked = unasked

    def tables(self, ask: Callable[[Write], int] | None) -> int:
        """An answer of all tables is not kept, since an outage gives that too."""
        for write in self._unasked:
            if ask is None or (tables := ask(write)) == ALL_TABLES:
                return ALL_TABLES
            with self._lock:
                self._tables |= tables
                self._unasked -= {write}
        return self._tables
