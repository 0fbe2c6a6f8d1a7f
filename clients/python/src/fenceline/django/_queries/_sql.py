"""What the query cache needs to know of a statement's text. It is worked out once for each text."""

import functools
import hashlib
import itertools
import re

from .._statements import MAX_JUDGED_LENGTH, Effect, bare, effect_of, has_only_harmless_calls

# The sidecar's name for each of Django's vendors.
DIALECTS = {"postgresql": "postgres", "mysql": "mysql"}
MAX_REMEMBERED = 2048
MAX_REMEMBERED_LENGTH = 16 << 10

_PERCENT = re.compile(r"%(?:\([^)]*\))?.?\w?", re.DOTALL)
_PLACEHOLDER = re.compile(r"%(?:\([^)]*\))?s")
_QUERY = re.compile(r"[\s(]*(?:select|with|values)\b")
_ROW_WRITE = re.compile(r"\s*(?:insert|update|delete)\b")
# The places in those where a parenthesis is no call.
_COLUMN_LIST = re.compile(r"\b(?:into\s+\w+(?:\.\s*\w+)*\s*|conflict\s*|returning\s*)\(")
_LOCK = re.compile(r"\bfor\s+(?:no\s+key\s+|key\s+)?(?:update|share)\b|\block\b|advisory_\w*lock|get_lock")
# These are sought in comments and strings too, since MySQL runs some of both.
_HIDES_TABLES = re.compile(r"\btemporary\s+table|\block\s+tables?\b", re.IGNORECASE)
_SNAPSHOTS = re.compile(r"isolation(?!\W+(?:level\s+|to\W+)?read.committed)", re.IGNORECASE)


def with_placeholders(sql: str, dialect: str) -> tuple[str | None, int]:
    """The text with the database's placeholders for the driver's, and their number.

    There is none if a driver, which pastes parameters into the text, may make anything else of it.
    """
    numbers, is_clear = itertools.count(1), True

    def replace(match: re.Match[str]) -> str:
        nonlocal is_clear
        if match[0].startswith("%%"):
            return match[0][1:]
        is_clear = is_clear and bool(_PLACEHOLDER.fullmatch(match[0]))
        number = next(numbers)
        return f"${number}" if dialect == "postgres" else "?"

    text = _PERCENT.sub(replace, sql)
    count = next(numbers) - 1
    outside_quotes = len(_PLACEHOLDER.findall(bare(sql.replace("%%", "#"))))
    return text if is_clear and outside_quotes == count else None, count


class Statement:
    def __init__(self, sql: str) -> None:
        self.sql, self.effect, text = sql, effect_of(sql), bare(sql)
        self.is_query = self.effect is Effect.READ and bool(_QUERY.match(text))
        self.is_cacheable = self.is_query and len(sql) <= MAX_JUDGED_LENGTH
        self.digest = hashlib.sha256(sql.encode(errors="surrogatepass")).digest() if self.is_cacheable else b""
        # The tables that its results have been seen to come from.
        self.tables = 0
        self.is_control = self.effect not in (Effect.READ, Effect.WRITE)
        self.locks = self.effect is Effect.WRITE and bool(_LOCK.search(text))
        # Whether the connection's role, search path and other settings stay as they are.
        self.keeps_settings = self.is_query or self.is_control or _is_plain_write(text)
        self.may_hide_tables = not self.keeps_settings and bool(_HIDES_TABLES.search(sql))
        self.may_start_snapshots = not self.keeps_settings and bool(_SNAPSHOTS.search(sql))
        self._texts: dict[str, tuple[bytes | None, int]] = {}

    def text_for(self, dialect: str, parameters: int | None) -> bytes | None:
        """The text to send to the sidecar. Without a list of parameters, a driver leaves each `%` alone."""
        if parameters is None:
            return self.sql.encode()
        if dialect not in self._texts:
            text, count = with_placeholders(self.sql, dialect)
            self._texts[dialect] = None if text is None else text.encode(), count
        encoded, count = self._texts[dialect]
        return encoded if count == parameters else None


def _is_plain_write(text: str) -> bool:
    return bool(_ROW_WRITE.match(text)) and ";" not in text and has_only_harmless_calls(_COLUMN_LIST.sub(",(", text))


_remembered = functools.lru_cache(maxsize=MAX_REMEMBERED)(Statement)


def statement_of(sql: str) -> Statement:
    return _remembered(sql) if len(sql) <= MAX_REMEMBERED_LENGTH else Statement(sql)
