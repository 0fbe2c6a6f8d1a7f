"""The system check for a missing middleware."""

from typing import Any

from django.conf import settings
from django.core import checks

from ._stack import find_frame

BACKEND = "fenceline.django.FencelineCache"
MIDDLEWARE = "fenceline.django.FencelineMiddleware"


def check_middleware(**_: Any) -> list[checks.CheckMessage]:
    if MIDDLEWARE in settings.MIDDLEWARE or all(cache.get("BACKEND") != BACKEND for cache in settings.CACHES.values()):
        return []
    message = "After a write, a user's next request may be served a cached value from before it."
    return [checks.Warning(message, hint=f"Put {MIDDLEWARE!r} first in MIDDLEWARE.", id="fenceline.W001")]


def install() -> None:
    checks.register(check_middleware, checks.Tags.caches)
    # It is usually Django's own check of the caches that imports the backend, when that run's list is already made.
    frame = find_frame("django.core.checks.registry")
    if frame and isinstance(pending := frame.f_locals.get("checks"), list):
        pending.append(check_middleware)
