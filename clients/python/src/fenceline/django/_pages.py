"""Keeps personal pages out of the cache, and cached pages out of browsers and CDNs.

`cache_page` stores a page before the session and CSRF middleware add `Vary: Cookie`, and Django gives the backend
neither the request nor the view's own headers. So this wraps the one method that stores pages, for the decorator and
the site-wide middleware alike.
"""

import functools
import time
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

from django.http import HttpRequest
from django.middleware.cache import UpdateCacheMiddleware
from django.utils.cache import get_max_age, has_vary_header, patch_cache_control
from django.utils.http import http_date

# While Django decides on a page, the backend leaves its fills here. Each is then told whether it may store.
held_fills: ContextVar[list[Callable[[bool], None]] | None] = ContextVar("fenceline_held_fills", default=None)


def is_personal(request: HttpRequest, response: Any) -> bool:
    """Whether the page may show something of this user's that its key does not account for."""
    # The CSRF middleware sets this entry to False once it has sent the cookie, but leaves it there.
    if "CSRF_COOKIE_NEEDS_UPDATE" in request.META or getattr(getattr(request, "_messages", None), "used", False):
        return True
    # Older releases of Django do not add this to `Vary`.
    is_public = "public" in response.get("Cache-Control", "").lower()
    if request.META.get("HTTP_AUTHORIZATION") and not (is_public or has_vary_header(response, "Authorization")):
        return True
    session = getattr(request, "session", None)
    if session is not None and getattr(session, "accessed", True):
        return getattr(session, "modified", True) or not has_vary_header(response, "Cookie")
    return False


def _limit_lifetime(response: Any, own_control: str | None, own_max_age: int | None, own_expires: str | None) -> None:
    """Takes back the lifetime that Django has added. `Expires` stays, since Django reads it on a hit."""
    if own_max_age is None and own_expires is None:
        patch_cache_control(response, max_age=0)
    elif own_max_age is None:
        del response["Cache-Control"]
        if own_control is not None:
            response["Cache-Control"] = own_control
    if own_expires is None:
        response["Expires"] = http_date(time.time() + (get_max_age(response) or 0))


def install(backend: type) -> None:
    original = UpdateCacheMiddleware.process_response

    @functools.wraps(original)
    def process_response(middleware: Any, request: HttpRequest, response: Any) -> Any:
        if not getattr(request, "_cache_update_cache", False) or not isinstance(middleware.cache, backend):
            return original(middleware, request, response)
        control, max_age, expires = response.get("Cache-Control"), get_max_age(response), response.get("Expires")
        fills: list[Callable[[bool], None]] = []
        outer = held_fills.set(fills)
        try:
            response = original(middleware, request, response)
        finally:
            held_fills.reset(outer)
        if (control, expires) != (response.get("Cache-Control"), response.get("Expires")):
            _limit_lifetime(response, control, max_age, expires)
        may_store = not is_personal(request, response)
        for fill in fills:
            fill(may_store)
        return response

    UpdateCacheMiddleware.process_response = process_response  # type: ignore[method-assign, assignment]
