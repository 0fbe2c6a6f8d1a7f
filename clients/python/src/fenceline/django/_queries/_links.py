"""The check by which a database connection shows that it leads to a source, and is not far behind it."""

import contextlib
import functools
import hashlib
import math
import sys
import time
from typing import Any

import django
from django.conf import settings

from ..._scope import Transaction
from ..._token import Bound
from .._database import transaction_of
from . import _rows
from ._sidecar import QuerySidecar, warn_once
from ._sql import DIALECTS

RETRY_AFTER_REFUSAL_S = 5.0
RETRY_AFTER_ERROR_S = 30.0
# A check is renewed this long before its end, so that it still holds when a miss has come back from the sidecar.
RENEW_EARLY_S = 0.1
MAX_TARGETS = 1024
# An attribute of the atomic block that ATOMIC_REQUESTS has put around a safe request.
WRAPS_REQUEST = "_fenceline_wraps_request"

# The entries of a database's OPTIONS that change how rows are decoded or parameters are sent.
_CODEC_OPTIONS = ("charset", "context", "conv", "cursor_factory", "cursorclass", "server_side_binding", "use_unicode")
# The states of a PostgreSQL connection.
_IDLE, _IN_TRANSACTION = 0, 2

# For the connections with the same settings: when they may check again, and the statement that last passed.
_retry_at: dict[object, float] = {}
_last_passed: dict[object, str] = {}


class Link:
    """What is known of one connection, from its start to its end."""

    def __init__(self, db: Any) -> None:
        self.dialect = DIALECTS.get(db.vendor, "")
        self.valid_until = -math.inf
        # What the sidecar knows the connection's settings by, and the start of what is hashed for each key.
        self.context = self.key_start = b""
        # The transaction whose end or rollback may undo a change of those settings.
        self.changed_in: Transaction | None = None
        # Whether it cannot use the cache until it reconnects.
        self.is_barred = not self.dialect
        # What the server said at the last check, and whether a statement has asked for another isolation level.
        self.is_read_committed, self.may_have_snapshots = True, False
        # Whether the statement that is running has its tags already.
        self.is_judged = False

    def unsettle(self, db: Any) -> None:
        """Call it when the connection's settings may have changed."""
        self.valid_until, self.changed_in = -math.inf, transaction_of(db)


def link_of(db: Any) -> Link:
    link: Link | None = db.__dict__.get("_fenceline_link")
    if link is None:
        link = begin_link(db)
        if db.connection is not None and link.dialect == "mysql":
            # No check can tell whether a temporary table hides a real one.
            link.is_barred = True
            cause = "was opened before `fenceline.django` was imported, and uses no query cache until it is closed"
            warn_once((db.alias, "early"), f"A connection to the database {db.alias!r} {cause}.")
    return link


def begin_link(db: Any) -> Link:
    link = db._fenceline_link = Link(db)
    return link


def checked_link(db: Any, sidecar: QuerySidecar) -> Link | None:
    """The connection's link, if it has passed a check that still holds, or passes one now. It may connect."""
    link = link_of(db)
    if link.changed_in is not None and not link.changed_in.is_open:
        link.unsettle(db)
    if time.monotonic() + RENEW_EARLY_S < link.valid_until and db.connection is not None:
        return link
    return _check(db, sidecar) if link.dialect else None


def reads_latest_rows(db: Any, link: Link) -> bool:
    """Whether the connection is outside any transaction, but for one at READ COMMITTED around a safe request."""
    if db.autocommit:
        return transaction_of(db) is None
    if len(db.atomic_blocks) != 1 or not hasattr(db.atomic_blocks[0], WRAPS_REQUEST) or db.needs_rollback:
        return False
    # psycopg asks for the level of Django's OPTIONS as it begins each transaction.
    is_default = link.dialect != "postgres" or db.isolation_level.name == "READ_COMMITTED"
    return is_default and link.is_read_committed and not link.may_have_snapshots


@functools.lru_cache(maxsize=64)
def _has_own_cursors(backend: type) -> bool:
    """Such a backend may switch tenants as it makes a cursor, where no hook sees it, and a hit makes no cursor."""
    makers = {"cursor", "_cursor", "create_cursor"}
    return any(makers & vars(base).keys() for base in backend.__mro__ if not base.__module__.startswith("django."))


def _check(db: Any, sidecar: QuerySidecar) -> Link | None:
    target = (db.alias, *(str(db.settings_dict.get(name)) for name in ("NAME", "USER", "HOST", "PORT")))
    if time.monotonic() < _retry_at.get(target, -math.inf) or sidecar.is_backing_off():
        return None
    if _has_own_cursors(db.__class__):
        cause = f"its backend {db.settings_dict['ENGINE']!r} makes its own cursors, and may change their settings"
        warn_once((db.alias, "backend"), f"Queries of the database {db.alias!r} are not cached: {cause}.")
        return None
    if not (texts := sidecar.checks(DIALECTS[db.vendor])):
        return None
    db.close_if_health_check_failed()
    db.ensure_connection()
    link = link_of(db)
    if link.is_barred or not reads_latest_rows(db, link) or not _can_run_check(db, link):
        return None
    pause_s, reply = RETRY_AFTER_ERROR_S, None
    for text in sorted(texts, key=lambda text: text != _last_passed.get(target)):
        if row := _run_check(db, link, text):
            pause_s, asked = RETRY_AFTER_REFUSAL_S, time.monotonic()
            reply = sidecar.call("FL.CHECK", link.dialect, row)
            if reply and reply[0] == b"ok" and _accept(db, link, reply, asked):
                _remember(_last_passed, target, text)
                return link
    if sidecar.is_backing_off():
        return None
    _remember(_retry_at, target, time.monotonic() + pause_s)
    if (reply := reply or sidecar.call("FL.CHECK", link.dialect, "")) and reply[0] == b"refused":
        reason, message = (word.decode(errors="replace") for word in reply[1:3])
        warn_once((db.alias, reason), f"Queries of the database {db.alias!r} are not cached ({reason}): {message}")
    return None


def _accept(db: Any, link: Link, reply: list[Any], asked: float) -> bool:
    _, context, valid_ms, Bound.max_lag_ms, link.is_read_committed, is_autocommit, *_ = reply
    if db.autocommit and not is_autocommit:
        # The application has turned autocommit off in SQL, so it is in a transaction that Django does not know of.
        return False
    link.context, link.key_start, link.valid_until = context, _key_start(db, context), asked + valid_ms / 1000
    return bool(time.monotonic() + RENEW_EARLY_S < link.valid_until)


def _remember(table: dict[object, Any], target: object, value: object) -> None:
    if len(table) >= MAX_TARGETS:
        table.clear()
    table[target] = value


def _can_run_check(db: Any, link: Link) -> bool:
    """False in a transaction that has failed, or that was begun around Django."""
    if link.dialect != "postgres":
        return True
    status = db.connection.info.transaction_status
    return bool(status == _IDLE or (status == _IN_TRANSACTION and not db.autocommit))


def _run_check(db: Any, link: Link, text: str) -> str | bytes | None:
    """It uses the driver's own cursor, which no log, wrapper or scope sees. Returns None if the statement fails."""
    try:
        with db.connection.cursor() as cursor:
            if link.dialect == "postgres":
                row = _run_on_postgres(db, cursor, text)
            else:
                cursor.execute(text)
                row = cursor.fetchone()
    except db.Database.Error:
        return None
    return row[0] if row else None


def _run_on_postgres(db: Any, cursor: Any, sql: str) -> Any:
    """A failure would abort the transaction. If that has not run anything yet, it can simply begin again."""
    needs_savepoint = db.connection.info.transaction_status != _IDLE
    if needs_savepoint:
        cursor.execute("SAVEPOINT fenceline_check")
    try:
        cursor.execute(sql)
        row = cursor.fetchone()
    except db.Database.Error:
        with contextlib.suppress(db.Database.Error):
            if needs_savepoint:
                cursor.execute("ROLLBACK TO SAVEPOINT fenceline_check; RELEASE SAVEPOINT fenceline_check")
            else:
                db.connection.rollback()
        raise
    if needs_savepoint:
        cursor.execute("RELEASE SAVEPOINT fenceline_check")
    return row


def _key_start(db: Any, context: bytes) -> bytes:
    """A digest of all that decides a result's rows, apart from the statement and its parameters."""
    driver, options = db.Database, db.settings_dict["OPTIONS"]
    decides = (
        ("django", _rows.FORMAT, django.VERSION, sys.version_info[:2], db.settings_dict["ENGINE"]),
        (driver.__name__, getattr(driver, "__version__", None), getattr(driver, "version_info", None)),
        (settings.USE_TZ, db.timezone_name, [(name, options[name]) for name in _CODEC_OPTIONS if name in options]),
        # An application may register types with the driver, as `django.contrib.postgres` does.
        settings.INSTALLED_APPS,
        context,
    )
    return hashlib.sha256(repr(decides).encode()).digest()
