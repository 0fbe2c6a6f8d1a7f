"""Tells the scope of each statement, commit and rollback, on every connection.

It wraps the classes' public methods. `execute_wrapper` sees no commit, rollback or `callproc`, and could not be added
to the connections that other threads already have.
"""

import functools
import math
import threading
import time
from dataclasses import dataclass, field
from typing import Any

from django.db import connections
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.backends.utils import CursorWrapper

from .._scope import Scope, Transaction, adapter, current
from .._tables import ALL_TABLES, Written
from ._statements import MAX_JUDGED_LENGTH, Effect, effect_of

MAX_SAVEPOINTS = 1024
# Attributes of a connection: its open transaction, and whether we have seen it outside of one.
_TRANSACTION, _IS_WATCHED = "_fenceline_transaction", "_fenceline_is_watched"


@dataclass(eq=False)
class Watched(Transaction):
    # Whether the transaction was dirty at each savepoint.
    savepoints: dict[str, bool] = field(default_factory=dict)
    # How many of the outer atomic blocks belong to a TestCase.
    test_depth: int = 0
    written: Written = field(default_factory=Written)


class _Thread(threading.local):
    def __init__(self) -> None:
        self.transactions: list[Watched] = []
        self.is_searched = False


_thread = _Thread()


def unwatched_connections() -> list[Any]:
    """This thread's connections that have been in use since before this module was loaded."""
    # The settings are unread until a connection is asked for, and reading them here could fail.
    opened = connections.all(initialized_only=True) if "settings" in vars(connections) else []
    return [db for db in opened if db.connection is not None and not hasattr(db, _IS_WATCHED)]


def _transactions_of_thread() -> list[Watched]:
    if not _thread.is_searched:
        _thread.is_searched = True
        for db in unwatched_connections():
            if not db.autocommit:
                _open(db)
    return [transaction for transaction in _thread.transactions if transaction.is_open]


def transaction_of(db: Any) -> Watched | None:
    """The connection's transaction, once a statement has run in it."""
    return getattr(db, _TRANSACTION, None)


def _written_by(db: Any, sql: object) -> Written:
    can_be_judged = adapter.changes is not None and isinstance(sql, str) and len(sql) <= MAX_JUDGED_LENGTH
    return Written(write=(db.vendor, str(sql))) if can_be_judged else Written(ALL_TABLES)


def _open(db: Any, *, is_new: bool = False) -> Watched:
    transaction = transaction_of(db)
    if transaction is None:
        transaction = Watched(time.monotonic(), is_dirty=not (is_new or hasattr(db, _IS_WATCHED)))
        transaction.test_depth = _test_depth(db)
        if transaction.is_dirty:
            transaction.written.add(Written(ALL_TABLES))
        setattr(db, _TRANSACTION, transaction)
        _thread.transactions = [known for known in _thread.transactions if known.is_open] + [transaction]
    return transaction


def _test_depth(db: Any) -> int:
    return sum(getattr(block, "_from_testcase", False) for block in db.atomic_blocks)


def _note_rollback(db: Any, transaction: Watched) -> None:
    """When a test case is rolled back, nothing that it read is in use any more."""
    if transaction.is_dirty and len(db.atomic_blocks) >= transaction.test_depth:
        current().note_doubt()


def _close(db: Any, *, may_have_committed: bool, may_have_rolled_back: bool) -> None:
    setattr(db, _IS_WATCHED, True)
    if transaction := transaction_of(db):
        if may_have_committed and transaction.is_dirty:
            current().note_commit(transaction.written)
        if may_have_rolled_back:
            _note_rollback(db, transaction)
        transaction.is_open = False
        setattr(db, _TRANSACTION, None)


def _before(db: Any, scope: Scope, effect: Effect, sql: object) -> Watched | None:
    """Returns the transaction that the statement is part of."""
    if db.autocommit and effect is not Effect.BEGIN and transaction_of(db) is None:
        return None
    transaction = _open(db, is_new=db.autocommit)
    if effect is Effect.SAVEPOINT and _test_depth(db):
        # A TestCase's transaction spans its whole class, and as an earlier read it would keep every value out.
        transaction.began = math.inf
    scope.join(transaction)
    if effect is Effect.WRITE:
        transaction.is_dirty, transaction.test_depth = True, _test_depth(db)
        transaction.written.add(_written_by(db, sql))
    return transaction


def _after(db: Any, transaction: Watched, effect: Effect, sql: str) -> None:
    """Follows the statements that control a transaction, once they have succeeded."""
    if effect in (Effect.COMMIT, Effect.ROLLBACK):
        _close(db, may_have_committed=effect is Effect.COMMIT, may_have_rolled_back=effect is Effect.ROLLBACK)
    elif effect is Effect.SAVEPOINT:
        if len(transaction.savepoints) >= MAX_SAVEPOINTS:
            transaction.savepoints.clear()
        transaction.savepoints[sql.split()[-1]] = transaction.is_dirty
    elif effect is Effect.RELEASE:
        transaction.savepoints.pop(sql.split()[-1], None)
    elif effect is Effect.ROLLBACK_TO:
        _note_rollback(db, transaction)
        transaction.is_dirty = transaction.savepoints.get(sql.split()[-1], transaction.is_dirty)


def _watch_statements(name: str, *, takes_sql: bool) -> None:
    original, read = getattr(CursorWrapper, name), Effect.READ

    @functools.wraps(original)
    def watched(cursor: Any, *args: Any, **kwargs: Any) -> Any:
        sql = (args[0] if args else kwargs.get("sql")) if takes_sql else None
        scope, db, effect = current(), cursor.db, effect_of(sql)
        if not scope.statements:
            scope.note_read(time.monotonic())
        scope.statements += 1
        if effect is read and db.autocommit:
            return original(cursor, *args, **kwargs)
        transaction = _before(db, scope, effect, sql)
        try:
            result = original(cursor, *args, **kwargs)
        finally:
            if transaction is None and effect is Effect.WRITE:
                scope.note_commit(_written_by(db, sql))
        if transaction and effect is not read:
            _after(db, transaction, effect, str(sql))
        return result

    setattr(CursorWrapper, name, watched)


def _watch_ends(name: str, *, commits: bool, rolls_back: bool) -> None:
    original = getattr(BaseDatabaseWrapper, name)

    @functools.wraps(original)
    def watched(db: Any) -> None:
        if not db.autocommit and db.connection is not None and not hasattr(db, _IS_WATCHED):
            _open(db)
        try:
            original(db)
        except BaseException:
            # Inside an atomic block the call is refused. Otherwise its outcome is unknown.
            if not db.in_atomic_block:
                _close(db, may_have_committed=commits, may_have_rolled_back=True)
            raise
        _close(db, may_have_committed=commits, may_have_rolled_back=rolls_back)

    setattr(BaseDatabaseWrapper, name, watched)


def _watch_autocommit() -> None:
    original = BaseDatabaseWrapper.set_autocommit

    @functools.wraps(original)
    def watched(db: Any, autocommit: bool, *args: Any, **kwargs: Any) -> None:
        if db.autocommit or db.connection is None:
            setattr(db, _IS_WATCHED, True)
        elif autocommit and not db.in_atomic_block:
            # Drivers differ in what this does to an open transaction.
            _close(db, may_have_committed=True, may_have_rolled_back=True)
        original(db, autocommit, *args, **kwargs)

    BaseDatabaseWrapper.set_autocommit = watched  # type: ignore[method-assign, assignment]


def _watch_connects() -> None:
    original = BaseDatabaseWrapper.connect

    @functools.wraps(original)
    def watched(db: Any) -> None:
        _close(db, may_have_committed=False, may_have_rolled_back=True)
        original(db)

    BaseDatabaseWrapper.connect = watched  # type: ignore[method-assign, assignment]


def install() -> None:
    _watch_statements("execute", takes_sql=True)
    _watch_statements("executemany", takes_sql=True)
    _watch_statements("callproc", takes_sql=False)
    _watch_ends("commit", commits=True, rolls_back=False)
    _watch_ends("rollback", commits=False, rolls_back=True)
    _watch_ends("close", commits=False, rolls_back=True)
    _watch_autocommit()
    _watch_connects()
    adapter.transactions_of_thread = _transactions_of_thread
