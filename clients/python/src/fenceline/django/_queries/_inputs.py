"""Passes what each statement depends on to the values that are being computed around it."""

from collections.abc import Collection

from ..._fills import loads, running_loads
from ..._query_trail import QueryTrail
from ..._scope import Scope
from .._misses import Misses


def open_trails(scope: Scope) -> list[QueryTrail]:
    """There is none while no miss is open."""
    misses: Misses | None = scope.attachments.get(Misses)
    trails = [misses.queries] if misses is not None and misses.is_any_open() else []
    return trails + [load.queries for load in running_loads()] if loads.get() else trails


def wants_tags(scope: Scope) -> bool:
    """Whether any of those values may be stored."""
    misses: Misses | None = scope.attachments.get(Misses)
    is_wanted = misses is not None and misses.is_any_open() and misses.wants_tags()
    return (is_wanted or any(load.lease for load in running_loads())) and scope.may_fill()


def note_tags(scope: Scope, tags: Collection[bytes] | None) -> None:
    """None is for a statement that has none, and leaves those values unproved."""
    for trail in open_trails(scope):
        if tags:
            trail.add_tags(tags)
        else:
            trail.add_gap()


def note_hit(scope: Scope, asked: float, age_ms: int, receipt: bytes) -> None:
    scope.note_read(asked - age_ms / 1000)
    scope.statements += 1
    for trail in open_trails(scope):
        trail.add_hit(age_ms, receipt)
