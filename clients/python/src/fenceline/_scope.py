"""Scopes: what one request or job has read and written so far.

Outside any, each thread or task has an ambient scope. That one has no end, so it forgets its earlier reads at once and
a rollback after `LINGER_S`.
"""

import contextlib
import math
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any

from ._tables import ALL_TABLES, Write, Written
from ._token import Bound, Token, now_ms
from ._trail import Trail

# How long a scope still applies to the threads and tasks that outlive it, and how long an ambient scope has doubts.
LINGER_S = 60.0
# As a read's `since`, it misses on every value that comes from the database.
END_OF_TIME_MS = (1 << 63) - 1


@dataclass(eq=False)
class Transaction:
    """A database transaction. A dirty one has written or locked, or may have."""

    began: float
    is_dirty: bool = False
    is_open: bool = True


class Scope:
    def __init__(self, *, is_ambient: bool = False) -> None:
        self.is_ambient = is_ambient
        self.expires = math.inf
        # Whether this is a request with a method such as POST.
        self.is_unsafe = False
        # Whether its queries use the cache without being asked to.
        self.caches_queries = False
        # It includes those that the cache has answered.
        self.statements = 0
        # What the scope's own commits have changed. The tables of the user's earlier ones are in the token.
        self.written = Written()
        self.receipts, self.dependencies = Trail(), Trail()
        # Each gets the position of this scope's writes to one sidecar.
        self.position_getters: dict[str, Callable[[], str | None]] = {}
        # The state that a framework's adapter keeps for this scope, by its type.
        self.attachments: dict[type, Any] = {}
        self._lock = threading.Lock()
        self._first_read = math.inf
        self._doubted_until = self.locked_until = -math.inf
        self._token = Token()
        self._transactions: frozenset[Transaction] = frozenset()

    def end(self) -> None:
        self.expires = min(self.expires, time.monotonic() + LINGER_S)

    def note_read(self, moment: float) -> None:
        """Notes data that is as old as this moment of the monotonic clock."""
        if moment < self._first_read and not self.is_ambient:
            with self._lock:
                self._first_read = min(self._first_read, moment)

    def note_token(self, token: Token) -> None:
        with self._lock:
            self._token = self._token.merged(token)

    def note_commit(self, written: Written | None = None) -> None:
        """By default it may have changed any table."""
        self.written.add(Written(ALL_TABLES) if written is None else written)
        self.note_token(Token(now_ms(), tables=0))

    def note_lock(self) -> None:
        """Whoever takes a lock expects to read what its last holder wrote."""
        self.locked_until = time.monotonic() + LINGER_S if self.is_ambient else math.inf

    def note_doubt(self) -> None:
        """Notes that the application may hold data that was never committed, or whose age is unknown."""
        self._doubted_until = time.monotonic() + LINGER_S if self.is_ambient else math.inf
        self.receipts.add_gap()

    def join(self, transaction: Transaction) -> None:
        if transaction not in self._transactions:
            self.note_read(transaction.began)
            with self._lock:
                self._transactions = frozenset({transaction, *(known for known in self._transactions if known.is_open)})

    def open_transactions(self) -> list[Transaction]:
        """Includes those that this thread opened before the scope, as a test case does."""
        for transaction in adapter.transactions_of_thread():
            self.join(transaction)
        return [transaction for transaction in self._transactions if transaction.is_open]

    def first_read(self) -> float:
        """Infinite if there was none."""
        return min([transaction.began for transaction in self.open_transactions()] + [self._first_read])

    def is_dirty(self) -> bool:
        if not (self._transactions or adapter.transactions_of_thread()):
            return False
        return any(transaction.is_dirty for transaction in self.open_transactions())

    def may_fill(self) -> bool:
        return time.monotonic() > self._doubted_until and not self.is_dirty()

    def token(self) -> Token:
        token = self._token.unexpired()
        return replace(token, tables=token.tables | self.written.tables(adapter.changes)) if self.written else token

    def conditions(self) -> Token:
        """What the read of a value must ask for. Any commit counts, whatever its tables."""
        token = self._token.unexpired()
        return Token(END_OF_TIME_MS, token.position) if self.is_dirty() else token

    def own_writes(self) -> tuple[int, int]:
        """What a query must ask for: the time of the user's last commit, and the tables that it applies to."""
        token = self._token
        if not token.commit_ms or Bound.has_passed(token.commit_ms):
            return 0, 0
        return token.commit_ms, token.tables | self.written.tables(adapter.changes)

    def leaving_token(self) -> Token:
        """The token to pass on. It asks each sidecar that the scope has written to for its position."""
        with contextlib.suppress(KeyError):
            while True:
                if position := self.position_getters.popitem()[1]():
                    self.note_token(Token(0, position, now_ms()))
        return self.token()


@dataclass
class Adapter:
    """What only a framework can tell. Its adapter replaces these."""

    transactions_of_thread: Callable[[], Iterable[Transaction]] = tuple
    # A scope for a request or job that was under way before the adapter was loaded.
    missed_scope: Callable[[], Scope | None] = lambda: None
    # While queries are cached: the socket of their sidecar, and which tables a statement can change.
    query_socket: str | None = None
    changes: Callable[[Write], int] | None = None


adapter = Adapter()
active: ContextVar[Scope | None] = ContextVar("fenceline_scope", default=None)


def current() -> Scope:
    found = active.get()
    if found is None or (found.expires != math.inf and found.expires < time.monotonic()):
        found = adapter.missed_scope() or Scope(is_ambient=True)
        active.set(found)
    return found


@contextlib.contextmanager
def scope(token: str | None = None) -> Iterator[None]:
    """Makes the block one request or job, whose reads show the writes that `token` stands for.

    Inside another scope it only adds the token to that one. A malformed token is ignored.
    """
    outer = active.get()
    if outer and not outer.is_ambient and outer.expires == math.inf:
        outer.note_token(Token.parse(token))
        yield
        return
    inner = Scope()
    inner.note_token(Token.parse(token).merged(outer.token() if outer else Token()))
    if outer and outer.expires > time.monotonic() and not outer.is_ambient:
        # The caller has outlived a scope, and may still hold what that one read.
        inner.note_read(outer.first_read())
        if not outer.may_fill():
            inner.note_doubt()
    active.set(inner)
    try:
        yield
    finally:
        inner.end()
        active.set(outer)


def note_commit() -> None:
    """Call it after a commit. Later reads in this scope, or else in this thread or task, then show that commit."""
    current().note_commit()


def token() -> str | None:
    """Text that stands for the writes so far, if there are any. Give it to `scope` in the user's next request."""
    found = current().leaving_token()
    return str(found) if found else None
