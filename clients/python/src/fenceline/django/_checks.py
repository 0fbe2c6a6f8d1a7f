"""The system checks."""

from typing import Any

from django.conf import settings
from django.core import checks
from django.core.exceptions import ImproperlyConfigured

from . import _settings
from ._stack import find_frame

MIDDLEWARE = "fenceline.django.FencelineMiddleware"
_ADD_MIDDLEWARE = f"Put {MIDDLEWARE!r} first in MIDDLEWARE."


def check_middleware(**_: Any) -> list[checks.CheckMessage]:
    if MIDDLEWARE in settings.MIDDLEWARE or not _settings.own_caches():
        return []
    message = "After a write, a user's next request may be served a cached value from before it."
    return [checks.Warning(message, hint=_ADD_MIDDLEWARE, id="fenceline.W001")]


def check_queries(**_: Any) -> list[checks.CheckMessage]:
    try:
        if not _settings.wants_queries():
            return []
        unknown = _settings.unknown_exclusions()
    except ImproperlyConfigured as error:
        return [checks.Error(str(error), id="fenceline.E001")]
    found: list[checks.CheckMessage] = []
    if MIDDLEWARE not in settings.MIDDLEWARE:
        message = "FENCELINE_QUERIES is set, but without the middleware no request's queries are cached."
        found.append(checks.Warning(message, hint=_ADD_MIDDLEWARE, id="fenceline.W002"))
    if untested := _settings.untested_version():
        found.append(checks.Warning(untested, hint="Upgrade the package `fenceline`.", id="fenceline.W003"))
    for name in unknown:
        message = f"FENCELINE_QUERIES_EXCLUDE has {name!r}, which is neither a model nor a model's table."
        found.append(checks.Warning(message, hint="Write 'app_label.Model' or 'table_name'.", id="fenceline.W004"))
    return found


def install() -> None:
    # It is usually one of Django's own checks that imports this package, when that run's list is already made.
    frame = find_frame("django.core.checks.registry")
    for check in (check_middleware, check_queries):
        checks.register(check, checks.Tags.caches)
        if frame and isinstance(pending := frame.f_locals.get("checks"), list):
            pending.append(check)
