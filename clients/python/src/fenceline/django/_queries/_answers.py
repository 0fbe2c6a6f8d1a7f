"""Answers one query from shared memory, from the sidecar or from the database."""

import hashlib
import math
import pickle
import time
from collections.abc import Callable, Sequence
from typing import Any

from ..._scope import Scope
from .._blocks import Wish, wish
from .._requests import Served
from . import _inputs, _parameters, _routes, _rows
from ._links import Link, checked_link, link_of, reads_latest_rows
from ._rows import Rows
from ._sidecar import QuerySidecar, warn_once
from ._sql import Statement, statement_of

HIT, MISS, REFUSED, BYPASSED = "hit", "miss", "refused", "bypassed"
# A stored value begins with a header, and that with the set of tables that the statement reads.
HEADER_BYTES, TABLES_BYTES = 40, 32

# Runs the statement on the database. It is given the connection, the text and the parameters.
Run = Callable[[Any, str, Sequence[Any]], Rows]


def may_use_cache(scope: Scope) -> bool:
    wanted = wish.get()
    if wanted is None:
        # A thread that outlives its request is a job.
        if not scope.caches_queries or scope.expires != math.inf:
            return False
    elif wanted is not Wish.CACHED:
        return False
    return time.monotonic() > scope.locked_until and not scope.is_dirty()


def _avoided_tables(scope: Scope, sidecar: QuerySidecar) -> int:
    written = _routes.written_by_route(scope.attachments[Served].request) if scope.caches_queries else None
    return sidecar.excluded if written is None else sidecar.excluded | written.tables(sidecar.changes)


def _tables_in(header: bytes) -> int:
    return int.from_bytes(header[:TABLES_BYTES], "big")


def answer(sidecar: QuerySidecar, scope: Scope, db: Any, sql: str, params: Sequence[Any], run: Run) -> tuple[Rows, str]:
    """The rows and the outcome. Call it only if `may_use_cache`."""
    statement, avoided = statement_of(sql), _avoided_tables(scope, sidecar)
    link = checked_link(db, sidecar) if statement.is_cacheable and not statement.tables & avoided else None
    # The check may have connected, and a receiver of `connection_created` may have added a wrapper.
    if link is None or db.execute_wrappers or not reads_latest_rows(db, link):
        return run(db, sql, params), BYPASSED
    try:
        hashed = link.key_start + statement.digest + _parameters.for_key(params, link.dialect)
    except ValueError:
        return run(db, sql, params), BYPASSED
    key = b"fl:q:" + hashlib.blake2b(hashed, digest_size=20).hexdigest().encode()
    (since, own_tables), asked = scope.own_writes(), time.monotonic()

    if hit := sidecar.map.get(key):
        value, age_ms, receipt = hit
        is_usable = not _tables_in(value) & (avoided | own_tables)
        if is_usable and receipt and (rows := _rows.decode(value, HEADER_BYTES)) is not None:
            _inputs.note_hit(scope, asked, age_ms, receipt)
            return rows, HIT

    reply = _ask(sidecar, link, statement, params, key, since, own_tables)
    if reply is None:
        return run(db, sql, params), BYPASSED
    if reply[0] == b"refused":
        return _run_judged(scope, db, link, None, lambda: run(db, sql, params))[0], REFUSED
    tables = _tables_in(reply[1] if reply[0] == b"hit" else reply[2])
    statement.tables |= tables
    if reply[0] == b"hit":
        if tables & avoided or (rows := _rows.decode(reply[1], HEADER_BYTES)) is None:
            return run(db, sql, params), BYPASSED
        _inputs.note_hit(scope, asked, reply[2], reply[3])
        return rows, HIT
    _, lease, header, max_bytes, *tags = reply
    rows, is_checked = _run_judged(scope, db, link, tags, lambda: run(db, sql, params))
    if tables & avoided or not is_checked:
        return rows, BYPASSED
    _fill(sidecar, key, lease, header, max_bytes, tags, rows)
    return rows, MISS


def _ask(
    sidecar: QuerySidecar, link: Link, statement: Statement, params: Sequence[Any], key: bytes, since: int, tables: int
) -> Any:
    try:
        text = statement.text_for(link.dialect, len(params))
        words = _parameters.for_wire(params, link.dialect)
    except ValueError:
        return None
    return text and sidecar.call("FL.QUERY", key, since, f"{tables:x}", link.context, text, *words)


def _run_judged(
    scope: Scope, db: Any, link: Link, tags: list[bytes] | None, run: Callable[[], Rows]
) -> tuple[Rows, bool]:
    """Also returns whether the statement ran under the check that its key and tags were made for."""
    is_checked, link.is_judged = time.monotonic() < link.valid_until, True
    try:
        rows = run()
    except BaseException:
        _inputs.note_tags(scope, None)
        raise
    finally:
        link.is_judged = False
    # Django reconnects if the connection fails its health check.
    is_checked = is_checked and link_of(db) is link
    _inputs.note_tags(scope, tags if is_checked else None)
    return rows, is_checked


def _fill(
    sidecar: QuerySidecar, key: bytes, lease: bytes, header: bytes, max_bytes: int, tags: list[bytes], rows: Rows
) -> None:
    try:
        value = _rows.encode(header, rows, max_bytes)
    except _rows.TooLarge:
        sidecar.call("FL.OVERSIZE", header)
    except (pickle.PicklingError, RecursionError) as error:
        warn_once(str(error), f"Results are not cached if they hold this type: {error}")
    else:
        sidecar.call("FL.FILL", key, value, lease, "DEPENDS", len(tags), *tags)
