"""Puts the cache between the ORM's compiler and its cursor, and keeps it out of the ORM's reads for a write.

A hit makes no cursor, and is not in `connection.queries`. Raw SQL is never answered from the cache, since its caller
may use all of the driver's cursor.
"""

import functools
import re
from collections.abc import Sequence
from typing import Any

from asgiref.sync import iscoroutinefunction
from django.core.exceptions import EmptyResultSet
from django.core.handlers.base import BaseHandler
from django.db import connections
from django.db.models import Model, QuerySet
from django.db.models.sql.compiler import SQLCompiler
from django.db.models.sql.constants import MULTI, SINGLE
from django.dispatch import Signal

from ..._scope import Scope, current
from .._blocks import Wish, wish
from ._answers import BYPASSED, answer, may_use_cache
from ._links import WRAPS_REQUEST
from ._rows import Rows
from ._sidecar import QuerySidecar
from ._sql import DIALECTS

# Sent for each of the ORM's SELECTs, with `connection`, `sql`, `params`, `rows` and `outcome`.
query_answered = Signal()

_SELECTS = ("SQLCompiler", "SQLAggregateCompiler")
# What these methods and their signals' receivers read must be current.
_FOR_WRITE = {
    QuerySet: "bulk_create bulk_update create delete get_or_create update update_or_create",
    Model: "delete full_clean refresh_from_db save save_base validate_constraints validate_unique",
}
# Not a hint, and not one of the comments that MySQL runs.
_COMMENT = re.compile(r"\s*/\*(?![!+]|M!)(?:[^*/]|/(?!\*)|\*(?!/))*\*/[\s;]*")


def _run(db: Any, sql: str, params: Sequence[Any]) -> Rows:
    with db.cursor() as cursor:
        cursor.execute(sql, params)
        return list(cursor.fetchall())


def _answer_inside_wrappers(
    sidecar: QuerySidecar, scope: Scope, db: Any, sql: str, params: Sequence[Any]
) -> tuple[Rows, str]:
    """An `execute_wrapper` may forbid or rewrite a statement, so it is called for a hit too.

    The cache only answers a statement that comes through unchanged, or with a comment after it.
    """
    wrappers, given = db.execute_wrappers, list(params)
    answers: list[tuple[Rows, str]] = []

    def execute(final_sql: Any, final_params: Any, many: bool, context: dict[str, Any]) -> Any:
        def run(*_: object) -> Rows:
            cursor.execute(final_sql, final_params)
            return list(cursor.fetchall())

        is_same = final_sql == sql or (
            isinstance(final_sql, str) and final_sql.startswith(sql) and _COMMENT.fullmatch(final_sql, len(sql))
        )
        is_same = is_same and not many and final_params is params and list(params) == given
        answers.clear()
        db.execute_wrappers = []
        try:
            if not is_same or not may_use_cache(scope):
                return (cursor.executemany if many else cursor.execute)(final_sql, final_params)
            answers.append(answer(sidecar, scope, db, sql, params, run))
            context["fenceline"] = answers[0][1]
        finally:
            db.execute_wrappers = wrappers

    with db.cursor() as cursor:
        chain = functools.reduce(lambda inner, wrapper: functools.partial(wrapper, inner), reversed(wrappers), execute)
        chain(sql, params, False, {"connection": db, "cursor": cursor})
        return answers[0] if answers else (list(cursor.fetchall()), BYPASSED)


def _wrap_compiler() -> None:
    original: Any = SQLCompiler.execute_sql

    @functools.wraps(original)
    def execute_sql(compiler: Any, result_type: Any = MULTI, chunked_fetch: Any = False, *args: Any, **kw: Any) -> Any:
        sidecar, query, db, scope = QuerySidecar.current, compiler.query, compiler.connection, current()
        if (
            sidecar is None
            or chunked_fetch
            or result_type not in (MULTI, SINGLE)
            or query.compiler not in _SELECTS
            or query.explain_info
            or db.vendor not in DIALECTS
            or not ((may_use := may_use_cache(scope)) or query_answered.receivers)
        ):
            return original(compiler, result_type, chunked_fetch, *args, **kw)
        try:
            sql, params = compiler.as_sql()
            if not sql:
                raise EmptyResultSet
        except EmptyResultSet:
            return iter([]) if result_type == MULTI else None
        if not may_use:
            rows, outcome = _run(db, sql, params), BYPASSED
        elif db.execute_wrappers:
            rows, outcome = _answer_inside_wrappers(sidecar, scope, db, sql, params)
        else:
            rows, outcome = answer(sidecar, scope, db, sql, params, _run)
        if query_answered.receivers:
            query_answered.send(type(db), connection=db, sql=sql, params=params, rows=rows, outcome=outcome)
        if result_type == SINGLE:
            return rows[0][: compiler.col_count] if rows else None
        if compiler.has_extra_select:
            rows = [row[: compiler.col_count] for row in rows]
        return [rows] if rows else []

    SQLCompiler.execute_sql = execute_sql  # type: ignore[method-assign, assignment]


def _wrap_for_write(owner: type, name: str) -> None:
    original = getattr(owner, name)

    @functools.wraps(original)
    def for_write(*args: Any, **kwargs: Any) -> Any:
        outer = wish.set(Wish.FOR_WRITE)
        try:
            return original(*args, **kwargs)
        finally:
            wish.reset(outer)

    setattr(owner, name, for_write)


def _wrap_atomic_requests() -> None:
    original = BaseHandler.make_view_atomic

    @functools.wraps(original)
    def make_view_atomic(handler: BaseHandler, view: Any) -> Any:
        aliases = [alias for alias, database in connections.settings.items() if database["ATOMIC_REQUESTS"]]
        if not aliases or iscoroutinefunction(view) or not current().caches_queries:
            return original(handler, view)

        @functools.wraps(view)
        def marking(*args: Any, **kwargs: Any) -> Any:
            for alias in set(aliases) - set(getattr(view, "_non_atomic_requests", ())):
                db: Any = connections[alias]
                # Otherwise the transaction began before the view, in a middleware or with AUTOCOMMIT off.
                if len(db.atomic_blocks) == 1 and db.commit_on_exit:
                    setattr(db.atomic_blocks[0], WRAPS_REQUEST, True)
            return view(*args, **kwargs)

        return original(handler, marking)

    BaseHandler.make_view_atomic = make_view_atomic  # type: ignore[method-assign, assignment]


def install() -> None:
    _wrap_compiler()
    _wrap_atomic_requests()
    for owner, names in _FOR_WRITE.items():
        for name in names.split():
            _wrap_for_write(owner, name)
