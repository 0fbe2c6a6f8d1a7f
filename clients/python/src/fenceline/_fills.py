"""Fills in progress, and how the cached values that are read meanwhile reach them."""

import contextlib
import math
import time
from collections.abc import Collection, Iterator
from contextvars import ContextVar

from ._errors import Cycle
from ._protocol import Command, counted
from ._scope import Scope
from ._trail import Trail


class Fill:
    """A value that is being computed. Make it as soon as its lease has arrived; without one it is not stored."""

    def __init__(self, scope: Scope, lease: bytes | None) -> None:
        self.scope, self.lease, self.began = scope, lease, time.monotonic()
        self._earlier_ms = math.ceil(max(0.0, self.began - scope.first_read()) * 1000)

    def options(
        self, receipts: Collection[bytes] | None, depends: Collection[bytes] | None, ends: Collection[bytes] | None = ()
    ) -> Command | None:
        """The last arguments of the fill, or None if it must not be sent, as when an input is unknown."""
        if self.lease is None or receipts is None or depends is None or ends is None or not self.scope.may_fill():
            return None
        earlier: Command = ("EARLIER", self._earlier_ms) if self._earlier_ms else ()
        receipt: Command = ("RECEIPT",) if is_followed(self.scope) else ()
        return (*counted("DEPENDS", depends), *earlier, *counted("USES", receipts), *counted("ENDS", ends), *receipt)


class Load(Fill):
    """A fill whose value comes from a loader, so that its inputs are exactly what is read inside that call."""

    def __init__(self, scope: Scope, lease: bytes | None, name: object) -> None:
        super().__init__(scope, lease)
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


def is_followed(scope: Scope) -> bool:
    """Whether another fill may use a value that is read now."""
    return bool(not scope.is_ambient or scope.attachments or running_loads())


def refuse_cycle(name: object, key: object) -> None:
    if any(load.name == name for load in running_loads()):
        raise Cycle(f"the loader of {key!r} reads that same key, directly or through other loaders")


def note_hit(scope: Scope, asked: float, age_ms: int, receipt: bytes) -> None:
    scope.note_read(asked - age_ms / 1000)
    for trail in _receipt_trails(scope):
        trail.add([receipt])


def note_filled(scope: Scope, reply: object) -> None:
    """Passes on the reply to a fill. If it stored nothing, or was not sent, the fills around it store nothing."""
    if reply not in (b"OK", "OK"):
        for trail in _receipt_trails(scope):
            if isinstance(reply, bytes):
                trail.add([reply])
            else:
                trail.add_gap()


def note_dependencies(scope: Scope, keys: Collection[bytes]) -> None:
    for trail in (scope.dependencies, *(load.dependencies for load in running_loads())):
        trail.add(keys)


def _receipt_trails(scope: Scope) -> list[Trail]:
    return [scope.receipts, *(load.receipts for load in running_loads())]
