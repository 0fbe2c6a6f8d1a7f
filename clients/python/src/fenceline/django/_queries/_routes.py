"""The tables that each route has written in safe requests, which it then no longer reads from the cache.

`save()` writes every column back, so a row from the cache could undo another's change.
"""

from django.http import HttpRequest

from ..._tables import Written

MAX_ROUTES = 4096

_by_route: dict[object, Written] = {}
# It stands in for a route that has not been resolved yet, or for which there is no room.
_by_any_route = Written()


def _route_of(request: HttpRequest) -> object:
    match = request.resolver_match
    return match and (getattr(request, "urlconf", None), match.route)


def note_writes(request: HttpRequest, written: Written) -> None:
    if written:
        _by_any_route.add(written)
        if (route := _route_of(request)) and (route in _by_route or len(_by_route) < MAX_ROUTES):
            _by_route.setdefault(route, Written()).add(written)


def written_by_route(request: HttpRequest) -> Written | None:
    if (route := _route_of(request)) is None:
        return _by_any_route
    written = _by_route.get(route)
    return _by_any_route if written is None and len(_by_route) >= MAX_ROUTES else written
