"""Tokens, which say what a user has written, so that their later reads show it."""

import math
import re
import time
from dataclasses import dataclass

from ._tables import ALL_TABLES

LIFE_S = 600
# Another cell never reaches this one's position, so a position that lasted longer would only cause misses there.
POSITION_LIFE_S = 30

_TEXT = re.compile(r"([0-9]{1,19})(?:_([0-9a-fA-F]{16}-([0-9]{1,20}))(?:_([0-9]{1,19}))?)?(?:~([0-9a-fA-F]{1,64}))?")


def now_ms() -> int:
    """The time since 1970, rounded up."""
    return -(-time.time_ns() // 1_000_000)


class Bound:
    """The sidecar's `max_lag`, once the query cache has learnt it. Every cached result shows an older commit."""

    max_lag_ms: float = math.inf

    @classmethod
    def has_passed(cls, commit_ms: int) -> bool:
        return time.time() * 1000 - commit_ms > cls.max_lag_ms


@dataclass(frozen=True)
class Token:
    """The time of the last commit, and the bus position of the last write to the cache with when that was noted.

    `tables` are those that the commits up to that one have changed.
    """

    commit_ms: int = 0
    position: str | None = None
    noted_ms: int = 0
    tables: int = ALL_TABLES

    @staticmethod
    def parse(text: object) -> "Token":
        """Malformed text gives an empty token, and a time in the future counts as now."""
        if not isinstance(text, str) or not (match := _TEXT.fullmatch(text)) or int(match[3] or 0) >= 1 << 64:
            return Token()
        now = now_ms()
        commit_ms = min(int(match[1]), now)
        noted_ms = min(int(match[4] or commit_ms or now), now)
        tables = int(match[5], 16) if match[5] else ALL_TABLES
        return Token(commit_ms, match[2] and match[2].lower(), noted_ms, tables).unexpired()

    def __bool__(self) -> bool:
        return bool(self.commit_ms or self.position)

    def __str__(self) -> str:
        text = f"{self.commit_ms}_{self.position}_{self.noted_ms}" if self.position else str(self.commit_ms)
        return f"{text}~{self.tables:x}" if self.commit_ms and self.tables != ALL_TABLES else text

    def unexpired(self) -> "Token":
        if not self:
            return self
        now = now_ms()
        commit_ms = self.commit_ms if now - self.commit_ms < LIFE_S * 1000 else 0
        if self.position and now - self.noted_ms < POSITION_LIFE_S * 1000:
            return Token(commit_ms, self.position, self.noted_ms, self.tables)
        return Token(commit_ms, tables=self.tables)

    def merged(self, other: "Token") -> "Token":
        """The later commit, and the later position. Positions of different buses go by when they were noted."""
        later = self if self.position else other
        if self.position and other.position:
            (bus, offset), (other_bus, other_offset) = self.position.split("-"), other.position.split("-")
            own_order = (int(offset) if bus == other_bus else 0, self.noted_ms)
            other_order = (int(other_offset) if bus == other_bus else 0, other.noted_ms)
            later = self if own_order > other_order else other
        first, last = (self, other) if self.commit_ms < other.commit_ms else (other, self)
        tables = last.tables | (first.tables if first.commit_ms and not Bound.has_passed(first.commit_ms) else 0)
        return Token(last.commit_ms, later.position, later.noted_ms, tables)
