"""What a scope's `get`s have found, which decides whether a later `set` is a fill or a write."""

import math
import re
import threading
import time
from enum import Enum, auto
from typing import Any

from .._fills import Fill, has_read_nothing
from .._protocol import Command
from .._query_trail import QueryTrail
from .._scope import LINGER_S, Scope

MAX_MISSES = 4096
MAX_HITS = 256
PAGE = "views.decorators.cache.cache_"
PAGE_HEADERS = PAGE + "header."
FRAGMENT = "template.cache."

_URL_DIGEST = re.compile(r"\.([0-9a-f]{32})")

# A cache's location, and a key in it.
Name = tuple[str, str]


class Kind(Enum):
    PLAIN = auto()
    PAGE = auto()
    FRAGMENT = auto()


def kind_of(key: object) -> Kind:
    if isinstance(key, str) and key.startswith((PAGE, FRAGMENT)) and _URL_DIGEST.search(key):
        return Kind.PAGE if key.startswith(PAGE) else Kind.FRAGMENT
    return Kind.PLAIN


def page_of(key: str) -> str:
    """A page's key is known only once its response exists. But that key and its headers' key have the URL's digest."""
    return f"{PAGE}{_URL_DIGEST.findall(key)[0]}"


class Miss(Fill):
    """A `get` that a `set` may follow. Its inputs are all that the scope reads in between."""

    def __init__(
        self, scope: Scope, lease: bytes | None, socket: str | None, kind: Kind, has_rule: bool | None
    ) -> None:
        super().__init__(scope, lease, socket, Misses.of(scope).queries, has_read_nothing(scope))
        self.kind, self.has_rule, self.statements = kind, has_rule, scope.statements
        # Whether the key missed again before any `set`, as when two threads compute it.
        self.is_repeated = False
        self._receipts_step, self._dependencies_step = scope.receipts.step, scope.dependencies.step
        self._receipts: set[bytes] | None = None
        self._is_closed = False

    def may_be_filled(self) -> bool:
        is_write = self.kind is Kind.PLAIN and not self.has_rule and self.scope.is_unsafe
        return self.lease is not None and not is_write

    def follows_query(self) -> bool:
        return self.scope.statements != self.statements and not self.scope.is_unsafe

    def close_inputs(self) -> None:
        """Leaves out the values that are read or filled from now on."""
        self._receipts, self._is_closed = self.scope.receipts.since(self._receipts_step), True

    def fill_options(self) -> Command | None:
        receipts = self._receipts if self._is_closed else self.scope.receipts.since(self._receipts_step)
        named = self.scope.dependencies.since(self._dependencies_step)
        if self.kind is Kind.PLAIN:
            # Nothing shows that these keys were meant for this value, so they cannot prove it.
            return self.options(receipts, (), named)
        # A view names the rows that it has loaded, and its template renders them later.
        in_scope = named if self.scope.is_ambient else self.scope.dependencies.since(0)
        return self.options(receipts, named, None if in_scope is None or named is None else in_scope - named)


class Misses:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._open: dict[Name, Miss] = {}
        # For each hit on a written value, the scope's count of statements.
        self._hits: dict[Name, int] = {}
        self._incomplete_until = self._wants_tags_until = -math.inf
        # The queries since the first miss, but for those while none was open.
        self.queries = QueryTrail()
        # The last `get_or_set` that missed with a plain number, which an `incr` may show to be a counter's start.
        self.last_number: tuple[Name, int, Any] | None = None

    @staticmethod
    def of(scope: Scope) -> "Misses":
        misses: Misses = scope.attachments.get(Misses) or scope.attachments.setdefault(Misses, Misses())
        return misses

    def add(self, name: Name, miss: Miss) -> None:
        """Keeps an earlier miss of the key, since the value may have been computed from then on."""
        with self._lock:
            self._hits.pop(name, None)
            if miss.may_be_filled():
                self._wants_tags_until = miss.began + LINGER_S
            earlier = self._open.get(name)
            if earlier and earlier.lease and miss.began - earlier.began < LINGER_S:
                earlier.is_repeated = True
                return
            self._open[name] = miss
            if len(self._open) > MAX_MISSES:
                dropped = self._open.pop(next(iter(self._open)))
                self._incomplete_until = max(self._incomplete_until, dropped.began + LINGER_S)

    def add_written_hit(self, name: Name, statements: int) -> None:
        with self._lock:
            self._open.pop(name, None)
            self._hits[name] = statements
            if len(self._hits) > MAX_HITS:
                del self._hits[next(iter(self._hits))]

    def is_any_open(self) -> bool:
        return bool(self._open)

    def wants_tags(self) -> bool:
        """Tags cost a command for each statement, and many a miss is never followed by a `set`."""
        return time.monotonic() < self._wants_tags_until

    def find(self, name: Name) -> Miss | None:
        return self._open.get(name)

    def take(self, name: Name) -> Miss | None:
        with self._lock:
            miss = self._open.pop(name, None)
            if miss and miss.is_repeated and miss.kind is Kind.PLAIN:
                self._incomplete_until = max(self._incomplete_until, miss.began + LINGER_S)
            return miss

    def forget_all(self) -> None:
        """After a `clear`, a `set` is a write again. Pages, fragments and keys with rules stay fills."""
        with self._lock:
            self._open = {name: miss for name, miss in self._open.items() if miss.kind != Kind.PLAIN or miss.has_rule}

    def is_incomplete(self) -> bool:
        """Whether a `set` may answer a miss that is no longer here."""
        return time.monotonic() < self._incomplete_until

    def is_modification(self, name: Name, statements: int) -> bool:
        """Whether a `set` now changes a written value that was just read, with no help from the database."""
        return self._hits.get(name) == statements
