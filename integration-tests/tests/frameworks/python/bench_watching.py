"""A page of 50 queries with and without Fenceline's watching, in alternating rounds. The argument is PostgreSQL's port.

It needs no sidecar. Requests go straight to the WSGI handler, so no server's time hides the cost.
"""

import statistics
import sys
import time

import django
from django.conf import settings
from django.core.handlers.base import BaseHandler
from django.core.handlers.wsgi import WSGIHandler
from django.db import connection, models
from django.db.backends.utils import CursorWrapper
from django.http import HttpResponse
from django.test import RequestFactory
from django.urls import path

ROUNDS, QUERIES = 501, 50
database = {"NAME": "postgres", "USER": "postgres", "HOST": "127.0.0.1", "PORT": sys.argv[1], "CONN_MAX_AGE": None}
settings.configure(
    DATABASES={"default": {"ENGINE": "django.db.backends.postgresql", **database}},
    ROOT_URLCONF=__name__,
    ALLOWED_HOSTS=["testserver"],
)
django.setup()


class Item(models.Model):
    title = models.TextField()

    class Meta:
        app_label, db_table = "shop", "item"


def setting():
    """A handler, and the methods that the adapter replaces on this page's path."""
    return WSGIHandler(), CursorWrapper.execute, BaseHandler.get_response


def seconds(handler, execute, get_response):
    CursorWrapper.execute, BaseHandler.get_response = execute, get_response
    environ, began = RequestFactory().get("/").environ, time.perf_counter()
    response = handler(environ, lambda *_: None)
    response.close()
    assert response.status_code == 200
    return time.perf_counter() - began


urlpatterns = [path("", lambda _: HttpResponse(Item.objects.get(id=id).title for id in range(QUERIES)))]
connection.cursor().execute("create temporary table item (id bigint primary key, title text)")
connection.cursor().execute("insert into item select id, md5(id::text) from generate_series(0, 999) id")
plain = setting()
settings.MIDDLEWARE = ["fenceline.django.FencelineMiddleware"]
watched = setting()
assert watched[1:] != plain[1:]

rounds = []
for round in range(ROUNDS):
    order = 1 if round % 2 else -1
    rounds.append([seconds(*each) for each in (watched, plain)[::order]][::order])
ours, theirs = (statistics.median(times) * 1000 for times in zip(*rounds, strict=True))
ratio = statistics.median(pair[0] / pair[1] for pair in rounds)
print(f"Django page of {QUERIES} queries: {ours:.2f} ms watched, {theirs:.2f} ms not, median ratio {ratio:.4f}")
