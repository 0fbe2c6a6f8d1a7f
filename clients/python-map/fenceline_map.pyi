"""Reads from a Fenceline sidecar's shared memory."""

from typing import final

@final
class Map:
    """One sidecar's map, for all threads. It attaches in the background on first use, and again after a fork."""

    def __new__(cls, socket_path: str) -> Map: ...
    def get(self, key: bytes, database: int = 0) -> tuple[bytes, int, bytes | None] | None:
        """Returns `(value, age_ms, receipt)`, or None if the socket must be asked. It never waits for the sidecar.

        A receipt of None means that there is nothing to track.
        """

    def detach(self) -> None:
        """Gives up the map until the next `get` has fetched it again. Call it when a write could not be sent."""
