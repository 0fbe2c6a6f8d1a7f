"""One call of `get_or_load`, as far as it needs no I/O. Both clients share it."""

import time

from . import _fills, _scope
from ._fills import Load
from ._map import map_of
from ._protocol import Command, Key, Kind, Loaded, Lookup, Row, encoded, key_set
from ._token import Token, now_ms


class Read:
    def __init__(self, socket: str, key: Key) -> None:
        self.key, self.arrived = encoded(key), time.monotonic()
        self._name, self._scope = (socket, self.key), _scope.current()
        _fills.refuse_cycle(self._name, key)
        conditions, is_followed = self._scope.conditions(), _fills.is_followed(self._scope)
        # Another caller's load may be older than this one's writes, gives no receipt, and may be waiting for this one.
        self.may_share = not (conditions or is_followed or self._scope.open_transactions())
        self._has_conditions = bool(conditions)
        self.command: Command = (
            "FL.GET",
            self.key,
            *(("SINCE", conditions.commit_ms) if conditions.commit_ms else ()),
            *(("AFTER", conditions.position) if conditions.position else ()),
            *(("RECEIPT",) if is_followed else ()),
        )

    def look_in_map(self) -> Lookup | None:
        if self._has_conditions or (hit := map_of(self._name[0]).get(self.key)) is None:
            return None
        return Lookup(Kind.FOUND, hit[0], receipt=hit[2], age_ms=hit[1])

    def use(self, lookup: Lookup) -> bytes | None:
        """Returns a hit's value, which the fills around this read then depend on."""
        if lookup.receipt:
            _fills.note_hit(self._scope, self.arrived, lookup.age_ms, lookup.receipt)
        return lookup.value

    def begin_load(self, lookup: Lookup) -> Load:
        load = Load(self._scope, lookup.lease, self._name[0], self._name)
        # The loader may query a database that no adapter watches.
        self._scope.note_read(load.began)
        return load

    def prepare_fill(self, load: Load, loaded: Loaded) -> tuple[bytes | None, Command | None]:
        """The caller's result, and the fill if it may be sent."""
        row = loaded if isinstance(loaded, Row) else Row(loaded)
        value = None if row.value is None else encoded(row.value)
        declared = load.dependencies.since(0)
        depends = None if declared is None else declared | key_set(row.depends_on)
        options = load.options(load.receipts.since(0), depends)
        if options is None or load.lease is None:
            return value, None
        # A version belongs to one row, so it is not sent with other inputs.
        has_inputs = any(option in options for option in ("DEPENDS", "USES", "TAGS"))
        version: Command = () if row.version is None or has_inputs else ("VERSION", row.version)
        rest: Command = ("ABSENT",) if value is None else version
        return value, ("FL.SET", self.key, value or b"", "LEASE", load.lease, *rest, *options)

    def end_load(self, reply: object) -> None:
        _fills.note_filled(self._scope, reply)

    def is_fit_for_others(self) -> bool:
        """False if the loader may have seen data that is not committed."""
        return self._scope.may_fill()


def note_position(position: str | None) -> str | None:
    """Adds an invalidation's position to the token, if the caller is in a scope."""
    scope = _scope.current()
    if position and not scope.is_ambient:
        scope.note_token(Token(0, position, now_ms()))
    return position
