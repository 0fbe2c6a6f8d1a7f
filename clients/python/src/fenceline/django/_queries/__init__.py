"""The query cache. Until `FENCELINE_QUERIES` is set, it wraps nothing and costs nothing."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.core.signals import setting_changed
from django.http import HttpRequest

from ..._scope import Scope, adapter
from .. import _settings
from .._blocks import Block, Wish
from . import _orm, _routes, _watch
from ._orm import query_answered
from ._sidecar import QuerySidecar, warn_once

__all__ = ["cached_queries", "end_request", "install", "is_on", "query_answered", "start_or_raise", "uncached_queries"]


def cached_queries(function: Callable[..., Any] | None = None) -> Any:
    """Lets a block or function use the query cache where it would not by default, as in a POST or a job.

    Transactions, reads for a write and reads after a lock still go to the database.
    """
    block = Block(Wish.CACHED, on_enter=_start)
    return block if function is None else block(function)


def uncached_queries(function: Callable[..., Any] | None = None) -> Any:
    """Sends the queries of a block or function to the database."""
    block = Block(Wish.UNCACHED)
    return block if function is None else block(function)


def is_on() -> bool:
    return QuerySidecar.current is not None


def end_request(scope: Scope, request: HttpRequest) -> bool:
    """Notes what a safe request has written. Returns whether that may have changed a cached result."""
    sidecar = QuerySidecar.current
    if sidecar is None or not scope.caches_queries:
        return False
    tables = scope.written.tables(sidecar.changes)
    _routes.note_writes(request, scope.written)
    return bool(tables & ~sidecar.excluded)


@functools.cache
def _wrap_django() -> None:
    _watch.install()
    _orm.install()


def _start() -> None:
    if is_on() or not _settings.wants_queries():
        return
    if untested := _settings.untested_version():
        warn_once("version", untested)
        return
    _wrap_django()
    sidecar = QuerySidecar.current = QuerySidecar(_settings.query_socket())
    adapter.query_socket, adapter.changes = sidecar.socket, sidecar.changes


def start_or_raise() -> None:
    """Call it once the models are loaded. It raises `ImproperlyConfigured` for a bad setting."""
    _start()
    if QuerySidecar.current:
        _ = QuerySidecar.current.excluded


def _start_early() -> None:
    """A bad setting is left for the system check and the middleware to report."""
    with contextlib.suppress(ImproperlyConfigured):
        _start()


def _restart(setting: str, **_: Any) -> None:
    if setting in ("FENCELINE_QUERIES", "FENCELINE_QUERIES_EXCLUDE", "CACHES"):
        QuerySidecar.current = adapter.query_socket = adapter.changes = None
        _start_early()


def install() -> None:
    setting_changed.connect(_restart)
    # The settings module itself may be what imports this package.
    if settings.configured:
        _start_early()
