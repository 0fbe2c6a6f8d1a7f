"""Leases for what Django itself caches with `get` and then `set`: pages and template fragments.

A page's own key is known only once its response is there, so its lease is one for any key. It is kept by the digest of
the page's URL, which the key of its headers has too, and in the request's own context.
"""

import re
from contextvars import ContextVar
from dataclasses import dataclass, field

PAGE = "views.decorators.cache.cache_"
FRAGMENT = "template.cache."
MAX_UNDER_WAY = 64

_DIGEST = re.compile(r"\.([0-9a-f]{32})")


@dataclass
class Fill:
    """A value that is being computed. Without a lease it must not be stored."""

    lease: bytes | None
    # Changed in place, so that what a task names reaches the render that started it.
    depends_on: set[bytes] = field(default_factory=set)


# It is replaced, never changed, since tasks inherit it.
_fills: ContextVar[dict[str, Fill]] = ContextVar("fenceline_fills")


def render_of(key: object) -> str | None:
    """What names the page or the fragment, if the key is of one."""
    if not isinstance(key, str) or not key.startswith((PAGE, FRAGMENT)) or not (digest := _DIGEST.search(key)):
        return None
    return digest[1] if key.startswith(PAGE) else key


def begin(render: str, lease: bytes | None) -> None:
    """An earlier lease stays, since an outer render of the same page may have read the database since."""
    fills = _fills.get({})
    if render not in fills:
        _fills.set(dict([*fills.items(), (render, Fill(lease))][-MAX_UNDER_WAY:]))


def under_way() -> list[Fill]:
    return list(_fills.get({}).values())


def is_fill(key: str, render: str) -> bool:
    """A fragment may also be set by hand."""
    return key.startswith(PAGE) or render in _fills.get({})


def fill_for(key: str, render: str) -> Fill:
    """A page's headers are stored first, and leave the lease for the page."""
    fills = _fills.get({})
    if not key.startswith(PAGE + "header"):
        _fills.set({other: fill for other, fill in fills.items() if other != render})
    return fills.get(render, Fill(None))


def forget_all() -> None:
    _fills.set({})
