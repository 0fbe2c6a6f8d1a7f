"""The part of a scope that needs the response."""

from collections.abc import Callable
from typing import Any

from asgiref.sync import iscoroutinefunction, markcoroutinefunction, sync_to_async
from django.http import HttpRequest
from django.http.response import HttpResponseBase

from .._scope import Scope
from . import _requests, _tokens


class FencelineMiddleware:
    """Sends a token with the answer to a write, so that the user's next request shows that write in any pod.

    List it first in `MIDDLEWARE`, where it also sees what other middleware writes.
    """

    sync_capable = async_capable = True

    def __init__(self, get_response: Callable[[HttpRequest], Any]) -> None:
        self._get_response, self._is_async = get_response, iscoroutinefunction(get_response)
        if self._is_async:
            markcoroutinefunction(self)

    def __call__(self, request: HttpRequest) -> Any:
        if self._is_async:
            return self._call_async(request)
        scope, response = _requests.begin(request), self._get_response(request)
        if _may_carry_token(scope, response):
            _add_token(scope, request, response)
        return response

    async def _call_async(self, request: HttpRequest) -> Any:
        scope, response = _requests.begin(request), await self._get_response(request)
        if _may_carry_token(scope, response):
            await sync_to_async(_add_token)(scope, request, response)
        return response


def _may_carry_token(scope: Scope, response: HttpResponseBase) -> bool:
    """Other answers may be cached, and must stay the same for everyone."""
    return scope.is_unsafe or response.status_code in (301, 302, 303, 307, 308)


def _add_token(scope: Scope, request: HttpRequest, response: HttpResponseBase) -> None:
    if token := scope.leaving_token():
        _tokens.send(token, request, response)
