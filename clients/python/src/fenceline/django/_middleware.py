"""The part of a scope that needs the response."""

from collections.abc import Callable
from typing import Any

from asgiref.sync import iscoroutinefunction, markcoroutinefunction, sync_to_async
from django.http import HttpRequest
from django.http.response import HttpResponseBase

from .._scope import Scope
from . import _pages, _queries, _requests, _tokens


class FencelineMiddleware:
    """Sends a token with the answer to a write, so that the user's next request shows that write in any pod.

    With `FENCELINE_QUERIES = True` it also lets GET and HEAD requests use the query cache. List it first in
    `MIDDLEWARE`, where it also sees what other middleware reads and writes.
    """

    sync_capable = async_capable = True

    def __init__(self, get_response: Callable[[HttpRequest], Any]) -> None:
        self._get_response, self._is_async = get_response, iscoroutinefunction(get_response)
        if self._is_async:
            markcoroutinefunction(self)
        _queries.start_or_raise()

    def __call__(self, request: HttpRequest) -> Any:
        if self._is_async:
            return self._call_async(request)
        scope, response = _begin(request), self._get_response(request)
        if scope.written or _always_has_token(scope, response):
            _end(scope, request, response)
        return response

    async def _call_async(self, request: HttpRequest) -> Any:
        scope, response = _begin(request), await self._get_response(request)
        if scope.written or _always_has_token(scope, response):
            await sync_to_async(_end)(scope, request, response)
        return response


def _begin(request: HttpRequest) -> Scope:
    scope = _requests.begin(request)
    scope.caches_queries = request.method in ("GET", "HEAD") and _queries.is_on()
    return scope


def _always_has_token(scope: Scope, response: HttpResponseBase) -> bool:
    """Other answers may be cached, and should stay the same for everyone."""
    return scope.is_unsafe or response.status_code in (301, 302, 303, 307, 308)


def _is_for_caches(request: HttpRequest, response: HttpResponseBase) -> bool:
    """A request that a cache may answer instead has no write that its user counts on."""
    control = response.get("Cache-Control", "").lower()
    return _pages.is_stored(request) or "public" in control or "s-maxage" in control


def _end(scope: Scope, request: HttpRequest, response: HttpResponseBase) -> None:
    has_changed_results = _queries.end_request(scope, request)
    has_token = _always_has_token(scope, response) or (has_changed_results and not _is_for_caches(request, response))
    if has_token and (token := scope.leaving_token()):
        _tokens.send(token, request, response)
