"""A cache backend for Django: `CACHES = {"default": {"BACKEND": "fenceline.django.FencelineCache"}}`.

Importing it starts to follow requests, Celery tasks, threads and database statements. `FencelineMiddleware` carries a
user's writes to their next request.
"""

from . import _celery, _checks, _database, _pages, _requests, _threads
from ._backend import FencelineCache, depends_on
from ._middleware import FencelineMiddleware

__all__ = ["FencelineCache", "FencelineMiddleware", "depends_on"]

_database.install()
_requests.install()
_threads.install()
_celery.install()
_pages.install(FencelineCache)
_checks.install()
