"""Keeps personal pages out of the cache, and cached pages out of browsers and CDNs.

`cache_page` stores a page before the session and CSRF middleware add `Vary: Cookie`, and Django gives the backend
neither the request nor the view's own headers. So this wraps the one method that stores pages, for the decorator and
the site-wide middleware alike.

A personal page is stored only under a key that no other browser can produce: one that includes the `Cookie` header,
when that holds the browser's own CSRF secret.
"""

import functools
import time
from collections.abc import Callable
from contextvars import ContextVar
from http.cookies import SimpleCookie
from typing import Any

from django.conf import settings
from django.http import HttpRequest, parse_cookie
from django.middleware.cache import UpdateCacheMiddleware
from django.utils.cache import get_max_age, has_vary_header, patch_cache_control, patch_vary_headers
from django.utils.http import http_date

from .._scope import current
from . import _tokens
from ._misses import Misses

# While Django decides on a page, the backend leaves its fills here. Each is then told whether it may store.
held_fills: ContextVar[list[Callable[[bool], None]] | None] = ContextVar("fenceline_held_fills", default=None)

# An attribute of a request whose page was offered to the cache.
_IS_STORED = "_fenceline_is_stored"


def is_stored(request: HttpRequest) -> bool:
    return hasattr(request, _IS_STORED)


def _has_messages(request: HttpRequest) -> bool:
    """Whether the request has seen or made any. Asking the storage for its length would load them."""
    storage = getattr(request, "_messages", None)
    return any(getattr(storage, name, None) for name in ("_loaded_data", "_queued_messages", "added_new"))


def _has_session_data(request: HttpRequest) -> bool:
    """Whether the request has used a session that holds anything. That can change while its cookie does not."""
    session = getattr(request, "session", None)
    if session is None or not getattr(session, "accessed", True):
        return False
    return bool(getattr(session, "modified", True) or getattr(session, "session_key", True))


def _is_fixed_by_cookies(request: HttpRequest, response: Any) -> bool:
    """Whether the request's cookies are one browser's alone, decide all that is personal, and stay as they are."""
    cookies, secret = parse_cookie(request.META.get("HTTP_COOKIE", "")), request.META.get("CSRF_COOKIE")
    if not secret or cookies.get(settings.CSRF_COOKIE_NAME) != secret or request.META.get("HTTP_AUTHORIZATION"):
        return False
    only_renews = all(
        cookie.value and cookie.value == cookies.get(name) and str(cookie["max-age"]) != "0"
        for name, cookie in response.cookies.items()
    )
    return only_renews and not _has_messages(request) and not _has_session_data(request)


def is_personal(request: HttpRequest, response: Any) -> bool:
    """Whether the page may show something of this user's that its key does not account for."""
    # The CSRF middleware sets this entry to False once it has sent the cookie, but leaves it there.
    if "CSRF_COOKIE_NEEDS_UPDATE" in request.META or getattr(getattr(request, "_messages", None), "used", False):
        return True
    if _has_messages(request):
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


def _store(update: Callable[[], object], request: HttpRequest, response: Any) -> None:
    """`update` is Django's own method, which changes the response in place."""
    control, max_age, expires = response.get("Cache-Control"), get_max_age(response), response.get("Expires")
    cookies, is_own = response.cookies, is_personal(request, response) and _is_fixed_by_cookies(request, response)
    if is_own:
        patch_vary_headers(response, ["Cookie"])
        # Django stores no page that varies on cookies and sets one, even to the value that it had.
        response.cookies = SimpleCookie()
    fills: list[Callable[[bool], None]] = []
    outer = held_fills.set(fills)
    try:
        update()
        if (control, expires) != (response.get("Cache-Control"), response.get("Expires")):
            _limit_lifetime(response, control, max_age, expires)
        may_store = is_own or not is_personal(request, response)
        if _has_session_data(request):
            Misses.of(current()).queries.add_gap()
        for fill in fills:
            fill(may_store)
        if fills and may_store:
            setattr(request, _IS_STORED, True)
    finally:
        held_fills.reset(outer)
        response.cookies = cookies


def install(backend: type) -> None:
    original = UpdateCacheMiddleware.process_response

    @functools.wraps(original)
    def process_response(middleware: Any, request: HttpRequest, response: Any) -> Any:
        if not getattr(request, "_cache_update_cache", False) or not isinstance(middleware.cache, backend):
            return original(middleware, request, response)
        # There is one only if this middleware is listed before Fenceline's.
        signed_token = _tokens.take_back(response)
        _store(lambda: original(middleware, request, response), request, response)
        if signed_token and not is_stored(request):
            _tokens.attach(signed_token, request, response)
        return response

    UpdateCacheMiddleware.process_response = process_response  # type: ignore[method-assign, assignment]
