"""Leases for what Django itself caches with `get` and then `set`: pages and template fragments.

A page's key is known only once its response exists, so the lease comes from FL.LEASE, which is valid for any key. It is
kept in the request's context under the digest of the page's URL, which is in both the page's key and its headers' key.
"""

import re
from contextvars import ContextVar
from dataclasses import dataclass, field

PAGE = "views.decorators.cache.cache_"
FRAGMENT = "template.cache."
MAX_IN_PROGRESS = 64

_DIGEST = re.compile(r"\.([0-9a-f]{32})")


@dataclass
class Fill:
    """A value that is being computed. Without a lease it must not be stored."""

    lease: bytes | None
    # Changed in place, so that dependencies declared in a task reach the render that started the task.
    depends_on: set[bytes] = field(default_factory=set)


# The renders in progress, by `render_id`. The dict is replaced and never changed, since tasks inherit it.
_fills: ContextVar[dict[str, Fill]] = ContextVar("fenceline_fills")


def render_id(key: object) -> str | None:
    """Identifies the page or the fragment that a key belongs to. None for any other key."""
    if not isinstance(key, str) or not key.startswith((PAGE, FRAGMENT)) or not (digest := _DIGEST.search(key)):
        return None
    return digest[1] if key.startswith(PAGE) else key


def begin(render: str, lease: bytes | None) -> None:
    """Keeps any earlier lease, since an outer render of the same page may have read the database since."""
    fills = _fills.get({})
    if render not in fills:
        _fills.set(dict([*fills.items(), (render, Fill(lease))][-MAX_IN_PROGRESS:]))


def in_progress() -> list[Fill]:
    return list(_fills.get({}).values())


def is_fill(key: str, render: str) -> bool:
    """Whether a `set` of this key ends a render. A fragment that is set with no miss before it is a plain write."""
    return key.startswith(PAGE) or render in _fills.get({})


def take_fill(key: str, render: str) -> Fill:
    """Ends the render, unless the key is a page's headers: Django stores those first, and the page needs the lease."""
    fills = _fills.get({})
    if not key.startswith(PAGE + "header"):
        _fills.set({other: fill for other, fill in fills.items() if other != render})
    return fills.get(render, Fill(None))


def forget_all() -> None:
    _fills.set({})
