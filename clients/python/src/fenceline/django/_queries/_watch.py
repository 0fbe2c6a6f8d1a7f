"""Follows the statements that reach the database, for what they do to their connection and to open misses.

It wraps the methods that `execute_wrapper`s end in, since those may rewrite a statement or add their own.
"""

import functools
from collections.abc import Callable
from typing import Any

from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.backends.utils import CursorWrapper

from ..._fills import loads
from ..._scope import Scope, active, current
from .._blocks import Block, Wish
from .._statements import Effect
from . import _inputs, _parameters
from ._links import Link, begin_link, checked_link, link_of
from ._sidecar import QuerySidecar
from ._sql import Statement, statement_of

# Stands for parameters with which a statement has no tags.
_UNKNOWN = object()


def _ask_for_tags(db: Any, statement: Statement, params: Any) -> list[bytes] | None:
    sidecar = QuerySidecar.current
    if sidecar is None or not statement.is_cacheable or not isinstance(params, list | tuple | None):
        return None
    if (link := checked_link(db, sidecar)) is None:
        return None
    try:
        text = statement.text_for(link.dialect, None if params is None else len(params))
        words = _parameters.for_wire(params or (), link.dialect)
    except ValueError:
        return None
    reply = text and sidecar.call("FL.TAGS", link.context, text, *words)
    return reply[1:] if reply and reply[0] == b"ok" else None


def _text_of(sql: Any) -> str:
    """A driver also takes bytes, and psycopg its own compositions."""
    if isinstance(sql, str):
        return sql
    return sql.decode(errors="replace") if isinstance(sql, bytes) else repr(sql)


def _before(db: Any, link: Link, statement: Statement, params: Any) -> None:
    scope = current()
    if not statement.is_control and _inputs.open_trails(scope):
        _inputs.note_tags(scope, _ask_for_tags(db, statement, params) if _inputs.wants_tags(scope) else None)
    if statement.is_query:
        return
    if statement.locks:
        scope.note_lock()
    if not statement.keeps_settings or (statement.effect is Effect.ROLLBACK_TO and link.changed_in):
        link.unsettle(db)
        link.is_barred |= statement.may_hide_tables and link.dialect == "mysql"
        link.may_have_snapshots |= statement.may_start_snapshots


def _watch(name: str, describe: Callable[..., tuple[Any, Any]]) -> None:
    """`describe` gives the text and the parameters for a call's arguments."""
    original = getattr(CursorWrapper, name)

    @functools.wraps(original)
    def watched(cursor: Any, *args: Any, **kwargs: Any) -> Any:
        link = link_of(cursor.db)
        if not link.is_judged:
            sql, params = describe(*args, **kwargs)
            _before(cursor.db, link, statement_of(_text_of(sql)), params if isinstance(sql, str) else _UNKNOWN)
        return original(cursor, *args, **kwargs)

    setattr(CursorWrapper, name, watched)


def _watch_connects() -> None:
    original = BaseDatabaseWrapper.connect

    @functools.wraps(original)
    def watched(db: Any) -> None:
        """The statements that set a connection up are no input of any value, so they get a scope of their own."""
        begin_link(db)
        scope, own = current(), Scope(is_ambient=True)
        outer_scope, outer_loads = active.set(own), loads.set(())
        try:
            with Block(Wish.FOR_WRITE):
                original(db)
        finally:
            active.reset(outer_scope)
            loads.reset(outer_loads)
            if own.written:
                scope.note_commit(own.written)

    BaseDatabaseWrapper.connect = watched  # type: ignore[method-assign, assignment]


def install() -> None:
    _watch("_execute", lambda sql, params, *_: (sql, params))
    _watch("_executemany", lambda sql, *_: (sql, _UNKNOWN))
    _watch("callproc", lambda procname, *_, **__: (f"CALL {procname}", _UNKNOWN))
    _watch_connects()
