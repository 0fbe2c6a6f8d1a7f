"""Tells what an SQL statement does to its transaction. Whatever is not clearly harmless counts as a write."""

import functools
import re
from enum import Enum, auto

MAX_REMEMBERED_LENGTH = 8192
# The sidecar refuses a longer statement unread.
MAX_JUDGED_LENGTH = 64 << 10


class Effect(Enum):
    READ = auto()
    # A write or a lock.
    WRITE = auto()
    BEGIN = auto()
    COMMIT = auto()
    ROLLBACK = auto()
    SAVEPOINT = auto()
    RELEASE = auto()
    ROLLBACK_TO = auto()


_BY_FIRST_WORD = {
    "begin": Effect.BEGIN,
    "start": Effect.BEGIN,
    "commit": Effect.COMMIT,
    "end": Effect.COMMIT,
    "rollback": Effect.ROLLBACK,
    "abort": Effect.ROLLBACK,
    "savepoint": Effect.SAVEPOINT,
    "release": Effect.RELEASE,
    "set": Effect.READ,
    "show": Effect.READ,
}
# The keywords, types and functions without side effects that a parenthesis may follow.
_HARMLESS = frozenset(
    """
    abs against age all and any array array_agg array_length array_to_string as ascii avg between bit_and bit_or
    bool_and bool_or by cardinality case cast ceil ceiling char char_length chr coalesce concat concat_ws convert
    convert_tz count cume_dist current_setting current_timestamp date date_format date_part date_trunc datetime day
    dayofweek decimal dense_rank distinct else except exists exp extract filter first_value floor format from
    generate_series greatest group group_concat having hour if ifnull ilike in index initcap instr intersect interval is
    join lag last_value lateral lead least left length like limit ln log lower lpad ltrim match materialized max md5 min
    minute mod month not now nth_value ntile nullif numeric offset on or over percent_rank phraseto_tsquery
    plainto_tsquery position pow power quarter rand random rank regexp_like repeat replace reverse right round row
    row_number rpad rtrim second select setweight sign similarity some sqrt statement_timestamp stddev_pop stddev_samp
    strftime string_agg strpos substr substring sum then time timestamp timestampdiff timezone to_char to_json to_jsonb
    to_tsquery to_tsvector trim trunc ts_headline ts_rank ts_rank_cd unaccent union unnest upper using values var_pop
    var_samp varchar version websearch_to_tsquery week weekday when where word_similarity year zone
    """.split()  # noqa: SIM905
)
_HARMLESS_PREFIXES = ("django_", "json_", "jsonb_", "st_")
_QUOTED_OR_COMMENT = re.compile(r"""('[^']*'|"[^"]*"|`[^`]*`)|--[^\n]*|/\*.*?\*/""", re.DOTALL)
_WRITE = re.compile(r"\b(?:insert|update|delete|merge|into|for\s+(?:key\s+)?share|lock\s+in|next\s+value)\b")
_CALL = re.compile(r"\b(\w+)\s*\(")
_WORD = re.compile(r"\w+")


def effect_of(sql: object) -> Effect:
    if not isinstance(sql, str):
        return Effect.WRITE
    return _remembered(sql) if len(sql) <= MAX_REMEMBERED_LENGTH else _classify(sql)


def bare(sql: str) -> str:
    """The statement in lower case and without comments. Each string or quoted name becomes the word `quoted`."""
    return _QUOTED_OR_COMMENT.sub(lambda match: " quoted" if match[1] else " ", sql).lower().rstrip("; \t\r\n")


def has_only_harmless_calls(bare_text: str) -> bool:
    return all(call.startswith(_HARMLESS_PREFIXES) for call in set(_CALL.findall(bare_text)) - _HARMLESS)


def _classify(sql: str) -> Effect:
    text = bare(sql)
    first = _WORD.search(text)
    if not first or ";" in text:
        return Effect.WRITE
    if first[0] in ("select", "with", "values"):
        return Effect.READ if not _WRITE.search(text) and has_only_harmless_calls(text) else Effect.WRITE
    effect = _BY_FIRST_WORD.get(first[0], Effect.WRITE)
    return Effect.ROLLBACK_TO if effect is Effect.ROLLBACK and "to" in text.split() else effect


_remembered = functools.lru_cache(maxsize=1024)(_classify)
