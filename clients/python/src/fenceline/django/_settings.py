"""Reads Fenceline's entries in Django's settings."""

import re
from typing import Any
from urllib.parse import unquote, urlsplit

import django
from django.apps import apps
from django.conf import settings
from django.core.exceptions import ImproperlyConfigured

from .._defaults import default_socket
from .._tables import table_set

BACKEND = "fenceline.django.FencelineCache"
# The releases whose ORM the query cache is known to fit.
OLDEST_DJANGO, NEWEST_DJANGO = (4, 2), (6, 1)


def own_caches() -> list[dict[str, Any]]:
    return [cache for cache in settings.CACHES.values() if cache.get("BACKEND") == BACKEND]


def wants_queries() -> bool:
    wanted = getattr(settings, "FENCELINE_QUERIES", False)
    if not isinstance(wanted, bool):
        raise ImproperlyConfigured(f"FENCELINE_QUERIES is {wanted!r}. Set it to True or False.")
    return wanted


def untested_version() -> str | None:
    """A message if this release of Django is not one of those."""
    if OLDEST_DJANGO <= django.VERSION[:2] <= NEWEST_DJANGO:
        return None
    this, oldest, newest = (f"{each[0]}.{each[1]}" for each in (django.VERSION, OLDEST_DJANGO, NEWEST_DJANGO))
    return f"No query is cached, since this is Django {this} and the query cache is tested with {oldest} to {newest}."


def query_socket() -> str:
    """That of the first Fenceline cache, so that its values can depend on queries, or else the default."""
    for cache in own_caches()[:1]:
        location = cache.get("LOCATION") or ""
        first = re.split("[;,]", location)[0] if isinstance(location, str) else location[0]
        if first.startswith(("/", "unix://")):
            return unquote(urlsplit(first).path)
    return default_socket()


def _exclusions() -> list[Any]:
    listed = getattr(settings, "FENCELINE_QUERIES_EXCLUDE", ())
    is_list = isinstance(listed, list | tuple | set | frozenset)
    if not is_list or not all(isinstance(entry, str) or hasattr(entry, "_meta") for entry in listed):
        example = "['shop.Order', 'audit_log']"
        raise ImproperlyConfigured(
            f"FENCELINE_QUERIES_EXCLUDE is {listed!r}. Set it to a list of models or tables, such as {example}."
        )
    return list(listed)


def _table_of(entry: Any) -> str:
    try:
        return str((apps.get_model(entry) if isinstance(entry, str) else entry)._meta.db_table)
    except (LookupError, ValueError):
        return str(entry)


def _without_schema(table: str) -> str:
    return table.rpartition(".")[2].strip('"`')


def _is_session(model: Any) -> bool:
    # By name, since importing that class needs the models to be loaded.
    return any(base.__name__ == "AbstractBaseSession" for base in model.__mro__)


def excluded_tables() -> int:
    """Those of the setting, and those of sessions."""
    tables = 0
    for table in map(_table_of, ["django_session", *filter(_is_session, apps.get_models()), *_exclusions()]):
        # The dot may be part of the name.
        tables |= table_set(_without_schema(table)) | table_set(table.strip('"`'))
    return tables


def unknown_exclusions() -> list[str]:
    known = {_without_schema(_table_of(model)).lower() for model in apps.get_models(include_auto_created=True)}
    names = [entry for entry in _exclusions() if isinstance(entry, str)]
    return [name for name in names if _without_schema(_table_of(name)).lower() not in known]
