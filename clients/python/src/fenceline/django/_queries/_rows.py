"""Encodes a result's rows. It is pickle, limited both ways to the types that the drivers return."""

import io
import pickle
import sys
import zoneinfo
from typing import Any

# Part of every key. Change it with the encoding.
FORMAT = "pickle-1"

Rows = list[tuple[Any, ...]]


class TooLarge(Exception):
    """The encoding has passed its limit."""


def _memoryview(data: bytes, item_format: Any) -> Any:
    return memoryview(data).cast(item_format) if data else memoryview(data)


_ALLOWED = frozenset(
    (module, name)
    for module, names in {
        __name__: "_memoryview",
        "datetime": "date datetime time timedelta timezone",
        "decimal": "Decimal",
        "ipaddress": "IPv4Address IPv4Interface IPv4Network IPv6Address IPv6Interface IPv6Network",
        "psycopg.types.range": "Range",
        "psycopg2._range": "DateRange DateTimeRange DateTimeTZRange NumericRange",
        "uuid": "UUID",
        "zoneinfo": "ZoneInfo",
    }.items()
    for name in names.split()
)


class _Sink(io.BytesIO):
    max_bytes = 0

    def write(self, data: Any) -> int:
        if self.tell() + len(data) > self.max_bytes:
            raise TooLarge
        return super().write(data)


class _Encoder(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """Pickle calls it for all but its built-in types, and for the classes and functions that rebuild those."""
        kind = type(value)
        if kind is memoryview:
            return _memoryview, (value.tobytes(), value.format)
        if kind is zoneinfo.ZoneInfo and value.key:
            return kind, (value.key,)
        named = value if kind is type or value is _memoryview else kind
        if (named.__module__, named.__qualname__) not in _ALLOWED:
            raise pickle.PicklingError(f"{named.__module__}.{named.__qualname__}")
        return NotImplemented


class _Decoder(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if (module, name) not in _ALLOWED:
            raise pickle.UnpicklingError(f"{module}.{name}")
        return getattr(sys.modules[module], name)


def encode(header: bytes, rows: Rows, max_bytes: int) -> bytes:
    """Raises `TooLarge` as soon as that is clear, or `pickle.PicklingError` with the name of an unknown type."""
    # Each field takes a byte at least.
    if rows and len(rows) * len(rows[0]) > max_bytes:
        raise TooLarge
    sink = _Sink()
    sink.max_bytes = max_bytes
    sink.write(header)
    _Encoder(sink, protocol=5).dump(rows)
    return sink.getvalue()


def decode(value: bytes, header_bytes: int) -> Rows | None:
    """None if the value is not one that `encode` made."""
    source = io.BytesIO(value)
    source.seek(header_bytes)
    try:
        rows = _Decoder(source).load()
    except Exception:  # noqa: BLE001  # Pickle raises all kinds of errors for damaged data.
        return None
    return rows if type(rows) is list else None
