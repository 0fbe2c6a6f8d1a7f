"""The sidecar's shared memory, which is read through the optional package `fenceline-map`."""

import functools
import importlib
from typing import Protocol


class Map(Protocol):
    def get(self, key: bytes, database: int = 0) -> tuple[bytes, int, bytes | None] | None:
        """A value, its age in milliseconds and its receipt if it has one, or None if the socket must be asked."""

    def detach(self) -> None:
        """Call it if a write was not sent. The map of a sidecar that has just died still has the old value."""


class NoMap:
    def get(self, key: bytes, database: int = 0) -> None:
        return None

    def detach(self) -> None:
        pass


@functools.cache
def map_of(socket: str | None) -> Map:
    """One serves all threads, and survives a fork."""
    try:
        found: Map = importlib.import_module("fenceline_map").Map(socket) if socket else NoMap()
    except ImportError:
        return NoMap()
    return found
