"""Opens a scope for each request, with no middleware.

It wraps the handlers' `get_response`. The signal `request_started` has no request, and under ASGI its receivers may run
in a context of their own.
"""

import functools
import time
from dataclasses import dataclass
from typing import Any

from django.core.handlers.base import BaseHandler
from django.core.signals import request_finished
from django.http import HttpRequest

from .._scope import LINGER_S, Scope, active, adapter
from . import _tokens
from ._database import unwatched_connections
from ._stack import find_frame

SAFE_METHODS = ("GET", "HEAD", "OPTIONS", "TRACE")

_loaded = time.monotonic()


@dataclass
class Served:
    """The request of a scope, and the scope to go back to after it."""

    request: HttpRequest
    outer: Scope | None


def request_of(scope: Scope) -> HttpRequest | None:
    served: Served | None = scope.attachments.get(Served)
    return served.request if served else None


def begin(request: HttpRequest) -> Scope:
    outer = active.get()
    if outer and (served := outer.attachments.get(Served)):
        if served.request is request:
            return outer
        # That request may never have finished, and scopes must not pile up.
        outer = served.outer
    scope = _scope_for(request, outer)
    active.set(scope)
    return scope


def _scope_for(request: HttpRequest, outer: Scope | None) -> Scope:
    scope = Scope()
    scope.is_unsafe = request.method not in SAFE_METHODS
    scope.attachments[Served] = Served(request, outer)
    scope.note_token(_tokens.received(request))
    return scope


def _finish(**_: Any) -> None:
    """The scope lasts until here, since a streaming response is computed after `get_response`."""
    if (scope := active.get()) and (served := scope.attachments.get(Served)):
        scope.end()
        active.set(served.outer)


def _missed_scope() -> Scope | None:
    frame = find_frame("django.core.handlers.", "celery.app.trace")
    # An asynchronous view has no handler in the stack of the thread that runs its queries.
    if not frame and not (time.monotonic() < _loaded + LINGER_S and find_frame("asgiref.sync")):
        return None
    request = frame.f_locals.get("request") if frame else None
    scope = _scope_for(request, None) if isinstance(request, HttpRequest) else Scope()
    # Its end may go unseen too.
    scope.end()
    if frame or unwatched_connections():
        scope.note_doubt()
        scope.note_commit()
    return scope


def install() -> None:
    handler: Any = BaseHandler
    get_response, get_response_async = handler.get_response, handler.get_response_async

    @functools.wraps(get_response)
    def scoped(self: BaseHandler, request: HttpRequest) -> Any:
        begin(request)
        return get_response(self, request)

    @functools.wraps(get_response_async)
    async def scoped_async(self: BaseHandler, request: HttpRequest) -> Any:
        scope = begin(request)
        try:
            return await get_response_async(self, request)
        finally:
            # `request_finished` is sent from another task, which does not have this scope.
            scope.end()

    handler.get_response, handler.get_response_async = scoped, scoped_async
    request_finished.connect(_finish)
    adapter.missed_scope = _missed_scope
    # The plain client may have made an ambient scope during this request.
    if (found := active.get()) and found.is_ambient:
        active.set(_missed_scope() or found)
