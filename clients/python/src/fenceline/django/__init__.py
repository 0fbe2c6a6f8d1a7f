"""Fenceline for Django.

`FENCELINE_QUERIES = True`, with `FencelineMiddleware`, caches the ORM's queries. `FencelineCache` is a cache backend:
`CACHES = {"default": {"BACKEND": "fenceline.django.FencelineCache"}}`.

Importing this package starts to follow requests, Celery tasks, threads and database statements. The middleware carries
a user's writes to their next request.
"""

from .._fills import complete
from . import _celery, _checks, _database, _pages, _queries, _requests, _threads
from ._backend import FencelineCache, depends_on
from ._middleware import FencelineMiddleware
from ._queries import cached_queries, query_answered, uncached_queries

__all__ = [
    "FencelineCache",
    "FencelineMiddleware",
    "cached_queries",
    "complete",
    "depends_on",
    "query_answered",
    "uncached_queries",
]

_database.install()
_requests.install()
_threads.install()
_celery.install()
_pages.install(FencelineCache)
_queries.install()
_checks.install()
