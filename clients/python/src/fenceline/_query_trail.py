"""A bounded record of the queries that ran while values were computed, from which those values get dependencies."""

from collections.abc import Collection
from typing import NamedTuple

from ._trail import MAX_ITEMS, Trail

# The sidecar's limit for each of a fill's TAGS and USES.
MAX_FILL_ITEMS = 2048

Steps = tuple[int, int, int]


class Queried(NamedTuple):
    """The tags of statements that ran on the database, and the receipts of those that were hits."""

    tags: Collection[bytes] = ()
    receipts: Collection[bytes] = ()
    # Whether those stand for every statement.
    is_whole: bool = False
    # How old the hits may have been whose receipts are missing.
    unnamed_age_ms: int = 0


class QueryTrail:
    def __init__(self) -> None:
        self._tags, self._table_tags = Trail(MAX_FILL_ITEMS), Trail(MAX_FILL_ITEMS)
        # It leaves room for the receipts of other values.
        self._receipts = Trail(MAX_FILL_ITEMS - MAX_ITEMS)
        self._greatest_age_ms = 0

    def steps(self) -> Steps:
        return self._tags.step, self._table_tags.step, self._receipts.step

    def add_hit(self, age_ms: int, receipt: bytes) -> None:
        self._greatest_age_ms = max(self._greatest_age_ms, age_ms)
        self._receipts.add((receipt,))

    def add_tags(self, tags: Collection[bytes]) -> None:
        self._table_tags.add({tag[: tag.rindex(b":")] + b":*" for tag in tags})
        self._tags.add(tags)

    def add_gap(self) -> None:
        """Notes an input whose changes no tag would tell of."""
        self._table_tags.add_gap()

    def since(self, steps: Steps, *, is_same_sidecar: bool) -> Queried:
        """Too many tags become those of their tables. Tags and receipts mean nothing to another sidecar."""
        if steps == self.steps():
            return Queried(is_whole=True)
        tags, receipts = self._tags.since(steps[0]), self._receipts.since(steps[2])
        if not is_same_sidecar:
            return Queried(unnamed_age_ms=0 if receipts == set() else self._greatest_age_ms)
        is_whole = receipts is not None and not self._table_tags.has_gap_since(steps[1])
        if tags is None:
            tags = self._table_tags.known_since(steps[1])
        if receipts is None:
            return Queried(tags, self._receipts.known_since(steps[2]), False, self._greatest_age_ms)
        return Queried(tags, receipts, is_whole)
