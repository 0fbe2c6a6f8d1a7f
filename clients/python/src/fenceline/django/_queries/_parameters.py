"""A statement's parameters, as part of a key and as the sidecar takes them.

Each function raises `Unsupported` unless it knows exactly what the database is sent for a parameter. So types are
matched exactly: a driver may adapt a subclass in any way.
"""

import datetime
import decimal
import ipaddress
import json
import time
import uuid
from collections.abc import Callable, Sequence
from typing import Any

from django.db.models import IntegerChoices, TextChoices
from django.utils.safestring import SafeString

# A time with microseconds that is this close to the present came from the clock, and will not be asked for again.
CLOCK_READING_S = 10
# With larger parameters, asking the sidecar costs more than it is likely to save.
MAX_BYTES = 256 << 10
MAX_LIST_DEPTH = 6

# A parameter's letter on the wire, and text that gives its exact value.
Described = tuple[str, str]


class Unsupported(ValueError):
    """The statement cannot be cached with these parameters."""


def _integer(value: int) -> Described:
    return "i", int.__repr__(value)


def _text(value: object) -> Described:
    return "t", str.__str__(value) if isinstance(value, str) else str(value)


def _other(value: object) -> Described:
    return "o", repr(value)


def _time(value: datetime.time | datetime.datetime) -> Described:
    return "o", value.isoformat()


def _binary(value: bytes | bytearray | memoryview) -> Described:
    return "o", value.hex()


def _psycopg_json(value: Any) -> Described:
    text = (value.dumps or json.dumps)(value.obj)
    return "t", text if isinstance(text, str) else text.decode()


_BY_TYPE: dict[type, Callable[[Any], Described]] = {
    type(None): lambda _: ("n", ""),
    int: _integer,
    **dict.fromkeys([str, SafeString, uuid.UUID, ipaddress.IPv4Address, ipaddress.IPv6Address], _text),
    **dict.fromkeys([bool, float, decimal.Decimal, datetime.date, datetime.timedelta], _other),
    **dict.fromkeys([datetime.datetime, datetime.time], _time),
    **dict.fromkeys([bytes, bytearray, memoryview], _binary),
}
# The drivers' wrappers that Django uses, by name, since any of the drivers may be missing.
_BY_NAME: dict[str, Callable[[Any], Described]] = {
    **{f"psycopg.types.numeric.Int{size}": _integer for size in (2, 4, 8)},
    "psycopg.types.json.Jsonb": _psycopg_json,
    "psycopg.dbapi20.Binary": lambda value: _binary(memoryview(value.obj)),
    "psycopg2.extensions.Binary": lambda value: _binary(memoryview(value.adapted)),
    "psycopg2.extras.Inet": lambda value: _text(value.addr),
    "django.db.backends.postgresql.psycopg_any.Jsonb": lambda value: _text(value.dumps(value.adapted)),
}
# The `repr` of each of these shows its type and its whole value.
_SELF_EVIDENT = frozenset([type(None), bool, int, str])


def _name(kind: type) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"


def _describe(value: Any, dialect: str, depth: int = 0) -> tuple[str, str, str]:
    """Also gives the names of the types in it."""
    kind = type(value)
    if kind is list and dialect == "postgres" and depth < MAX_LIST_DEPTH:
        items = [_describe(item, dialect, depth + 1) for item in value]
        texts = ["NULL" if letter == "n" else json.dumps(text, ensure_ascii=False) for letter, text, _ in items]
        return "t", f"{{{','.join(texts)}}}", f"[{','.join(names for _, _, names in items)}]"
    describe = _BY_TYPE.get(kind) or _BY_NAME.get(_name(kind))
    if describe is None and isinstance(value, TextChoices | IntegerChoices):
        # A driver may send the member's name or its value, so the key has both.
        return *(_text(value) if isinstance(value, str) else _integer(value)), f"{_name(kind)}.{value.name}"
    if describe is None:
        raise Unsupported
    try:
        return *describe(value), _name(kind)
    except Exception as error:
        # The driver will fail on it too, with an error of its own.
        raise Unsupported from error


def _is_clock_reading(value: object) -> bool:
    if not isinstance(value, datetime.datetime) or not value.microsecond or value.year < 2000 or value.year > 3000:
        return False
    return abs(value.timestamp() - time.time()) < CLOCK_READING_S


def for_key(parameters: Sequence[Any], dialect: str) -> bytes:
    """Bytes that differ for any two lists of parameters that differ in a type or a value."""
    if _SELF_EVIDENT.issuperset(map(type, parameters)):
        return repr(tuple(parameters)).encode()
    if any(map(_is_clock_reading, parameters)):
        raise Unsupported
    return repr([_describe(value, dialect) for value in parameters]).encode()


def for_wire(parameters: Sequence[Any], dialect: str) -> list[bytes]:
    described = (_describe(value, dialect) for value in parameters)
    words = [b"o" if letter == "o" else (letter + text).encode() for letter, text, _ in described]
    if sum(map(len, words)) > MAX_BYTES:
        raise Unsupported
    return words
