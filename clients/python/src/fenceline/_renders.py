"""Leases for what Django itself caches with `get` and then `set`: pages and template fragments.

A page's own key is known only once its response is there, so its lease is one for any key. It is kept by the digest of
the page's URL, which the key of its headers has too, and in the request's own context.
"""

import re
from contextvars import ContextVar

PAGE = "views.decorators.cache.cache_"
FRAGMENT = "template.cache."
MAX_UNDER_WAY = 64

_DIGEST = re.compile(r"\.([0-9a-f]{32})")
# Without a lease the render must not be stored. It is replaced, never changed, since tasks inherit it.
_leases: ContextVar[dict[str, bytes | None]] = ContextVar("fenceline_leases")


def render_of(key: object) -> str | None:
    """What names the page or the fragment, if the key is of one."""
    if not isinstance(key, str) or not key.startswith((PAGE, FRAGMENT)) or not (digest := _DIGEST.search(key)):
        return None
    return digest[1] if key.startswith(PAGE) else key


def begin(render: str, lease: bytes | None) -> None:
    """An earlier lease stays, since an outer render of the same page may have read the database since."""
    leases = _leases.get({})
    if render not in leases:
        _leases.set(dict([*leases.items(), (render, lease)][-MAX_UNDER_WAY:]))


def is_fill(key: str, render: str) -> bool:
    """A fragment may also be set by hand."""
    return key.startswith(PAGE) or render in _leases.get({})


def lease_for(key: str, render: str) -> bytes | None:
    """A page's headers are stored first, and leave the lease for the page."""
    leases = _leases.get({})
    if not key.startswith(PAGE + "header"):
        _leases.set({other: lease for other, lease in leases.items() if other != render})
    return leases.get(render)


def forget_all() -> None:
    _leases.set({})
