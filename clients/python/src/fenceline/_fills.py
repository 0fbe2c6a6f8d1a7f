"""Fills in progress, and how the cached values that are read meanwhile reach them."""

import contextlib
import functools
import math
import os
import time
from collections.abc import Collection, Iterator
from contextvars import ContextVar

from ._errors import Cycle
from ._protocol import Command, counted
from ._query_trail import QueryTrail
from ._scope import Scope, adapter, current
from ._trail import Trail

# A scope, with its count of statements and the step of its receipts.
Progress = tuple[Scope, int, int]

_complete_from: ContextVar[Progress | None] = ContextVar("fenceline_complete_from", default=None)


class Fill:
    """A value that is being computed. Make it as soon as its lease has arrived; without one it is not stored.

    `socket` is that of the sidecar that gave the lease. A complete value uses nothing that was read before its miss.
    """

    def __init__(
        self, scope: Scope, lease: bytes | None, socket: str | None, queries: QueryTrail, is_complete: bool
    ) -> None:
        self.scope, self.lease, self.began, self.queries = scope, lease, time.monotonic(), queries
        self._earlier_ms = math.ceil(max(0.0, self.began - scope.first_read()) * 1000)
        self._socket, self._queries_steps = socket, queries.steps()
        self._is_complete = is_complete and _is_same_socket(socket, adapter.query_socket)

    def options(
        self, receipts: Collection[bytes] | None, depends: Collection[bytes] | None, ends: Collection[bytes] | None = ()
    ) -> Command | None:
        """The last arguments of the fill, or None if it must not be sent, as when an input is unknown."""
        if self.lease is None or receipts is None or depends is None or ends is None or not self.scope.may_fill():
            return None
        is_same_sidecar = _is_same_socket(self._socket, adapter.query_socket)
        queried = self.queries.since(self._queries_steps, is_same_sidecar=is_same_sidecar)
        # A hit that the fill cannot name counts as a read from before the lease.
        earlier_ms, uses = max(self._earlier_ms, queried.unnamed_age_ms), {*receipts, *queried.receipts}
        return (
            *counted("DEPENDS", depends),
            *(("EARLIER", earlier_ms) if earlier_ms else ()),
            *counted("USES", uses),
            *counted("ENDS", ends),
            *counted("TAGS", queried.tags),
            *(("COMPLETE",) if self._is_complete and queried.is_whole and (uses or queried.tags) else ()),
            *(("RECEIPT",) if is_followed(self.scope) else ()),
        )


class Load(Fill):
    """A fill whose value comes from a loader, so that its inputs are exactly what is read inside that call."""

    def __init__(
        self, scope: Scope, lease: bytes | None, socket: str | None, name: object, *, is_complete: bool = False
    ) -> None:
        super().__init__(scope, lease, socket, QueryTrail(), is_complete)
        self.name, self.is_running = name, False
        self.receipts, self.dependencies = Trail(), Trail()

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        outer = loads.set((*running_loads(), self))
        self.is_running = True
        try:
            yield
        finally:
            self.is_running = False
            loads.reset(outer)


loads: ContextVar[tuple[Load, ...]] = ContextVar("fenceline_loads", default=())


def running_loads() -> list[Load]:
    """The loaders around the caller. A task or thread may outlive the one that started it."""
    return [load for load in loads.get() if load.is_running]


@functools.lru_cache(maxsize=64)
def _is_same_socket(one: str | None, other: str | None) -> bool:
    return one is not None and other is not None and os.path.realpath(one) == os.path.realpath(other)


def _progress(scope: Scope) -> Progress:
    return scope, scope.statements, scope.receipts.step


@contextlib.contextmanager
def complete() -> Iterator[None]:
    """Says that the block uses no rows that were read before it.

    A value that misses in the block, before the block has read anything, is then proved by its own queries.
    """
    outer = _complete_from.set(_progress(current()))
    try:
        yield
    finally:
        _complete_from.reset(outer)


def has_read_nothing(scope: Scope) -> bool:
    """Whether a value that misses now is complete. An ambient scope has no start, so it may have read anything."""
    progress = _progress(scope)
    is_new = progress[1:] == (0, 0) and not scope.is_ambient and scope.first_read() == math.inf
    return is_new or progress == _complete_from.get()


def is_followed(scope: Scope) -> bool:
    """Whether another fill may use a value that is read now."""
    return bool(not scope.is_ambient or scope.attachments or running_loads())


def refuse_cycle(name: object, key: object) -> None:
    if loads.get() and any(load.name == name for load in running_loads()):
        raise Cycle(f"the loader of {key!r} reads that same key, directly or through other loaders")


def note_hit(scope: Scope, asked: float, age_ms: int, receipt: bytes) -> None:
    scope.note_read(asked - age_ms / 1000)
    scope.receipts.add((receipt,))
    if loads.get():
        for load in running_loads():
            load.receipts.add((receipt,))


def note_filled(scope: Scope, reply: object) -> None:
    """Passes on the reply to a fill. If it stored nothing, or was not sent, the fills around it store nothing."""
    if reply not in (b"OK", "OK"):
        for trail in (scope.receipts, *(load.receipts for load in running_loads())):
            if isinstance(reply, bytes):
                trail.add([reply])
            else:
                trail.add_gap()


def note_dependencies(scope: Scope, keys: Collection[bytes]) -> None:
    for trail in (scope.dependencies, *(load.dependencies for load in running_loads())):
        trail.add(keys)
