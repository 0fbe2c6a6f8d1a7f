"""Interprets the sidecar's replies. It does no I/O, so both clients share it."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from enum import Enum, auto

from redis import ResponseError

from ._errors import Refused

Key = str | bytes
Keys = Key | Iterable[Key]
Command = tuple[str | bytes | int, ...]


@dataclass(frozen=True)
class Row:
    """What a loader read. `version` is the column that the key's rule names as its version, if it names one.

    `depends_on` has the keys of the rows that the loader read. The value is dropped when any of them is invalidated.
    With more than 256 keys it is returned and not cached. A `value` of None means that there is no such row.
    """

    value: bytes | str | None
    version: int | None = None
    depends_on: Keys = ()

    def __post_init__(self) -> None:
        # An iterator would be empty the second time.
        object.__setattr__(self, "depends_on", key_set(self.depends_on))


# What a loader returns. None means that there is no such row, which is cached like a value.
Loaded = Row | bytes | str | None


class Kind(Enum):
    # A value, or a cached "no such row". With a lease, this reader should also refresh it.
    FOUND = auto()
    # Load the value, and fill if there is a lease.
    PROCEED = auto()
    # The sidecar is unreachable or cannot cache the key. Load under the client's own rate limit.
    FALL_THROUGH = auto()
    # The pod's budget is used up. Do not load.
    SHED = auto()


@dataclass(slots=True)
class Lookup:
    """What a reply to FL.GET tells the client to do."""

    kind: Kind
    value: bytes | None = None
    lease: bytes | None = None
    receipt: bytes | None = None
    age_ms: int = 0


def encoded(text: Key) -> bytes:
    if isinstance(text, str):
        return text.encode()
    if isinstance(text, bytes):
        return text
    raise TypeError(f"a key or a value is bytes or str, not {type(text).__name__}; serialise it first")


def key_set(keys: Keys) -> frozenset[bytes]:
    """Takes one key or several, and drops duplicates, which would count towards the sidecar's limit."""
    return frozenset(map(encoded, [keys] if isinstance(keys, str | bytes) else keys))


def counted(option: str, items: Collection[bytes]) -> Command:
    """An option that takes a list, such as DEPENDS. An empty list is left out."""
    return (option, len(items), *sorted(items)) if items else ()


def parse_lookup(reply: object) -> Lookup:
    if isinstance(reply, ResponseError):
        words = str(reply).split(" ")
        if words[0] == "STALE" and "origin=go" in words:
            return Lookup(Kind.PROCEED)
        if words[0] in ("STALE", "SHED"):
            return Lookup(Kind.SHED)
        if words[0] == "TOO_LARGE":
            return Lookup(Kind.FALL_THROUGH)
        raise Refused(str(reply))
    fields = dict(zip(reply[::2], reply[1::2], strict=False)) if isinstance(reply, list) else {}
    status = fields.get(b"status")
    if status in (b"hit", b"absent"):
        value, lease, receipt = fields.get(b"value"), fields.get(b"lease"), fields.get(b"receipt")
        return Lookup(Kind.FOUND, value, lease, receipt, fields.get(b"age_ms") or 0)
    if status == b"miss":
        return Lookup(Kind.SHED if fields.get(b"origin") == b"shed" else Kind.PROCEED, None, fields.get(b"lease"))
    return Lookup(Kind.FALL_THROUGH)


def parse_position(reply: object) -> str | None:
    if isinstance(reply, ResponseError):
        raise Refused(str(reply))
    return reply.decode() if isinstance(reply, bytes) else None
