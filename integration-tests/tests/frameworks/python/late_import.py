"""Django imports the backend on first use. The arguments are a sidecar's socket, and when that happens."""

import sys

import django
from django.conf import settings
from django.core import checks
from django.core.cache import cache
from django.db import connection, transaction
from django.http import HttpResponse
from django.test import Client
from django.urls import path

socket, moment = sys.argv[1:]
settings.configure(
    CACHES={"default": {"BACKEND": "fenceline.django.FencelineCache", "LOCATION": socket}},
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}},
    ROOT_URLCONF=__name__,
    ALLOWED_HOSTS=["testserver"],
)
django.setup()


def load(value):
    connection.cursor().execute("select 1")
    return cache.get_or_set(moment, lambda: value)


urlpatterns = [path("<value>", lambda _, value: HttpResponse(load(value)))]

assert "fenceline.django" not in sys.modules
if moment == "request":
    assert [Client().get(f"/{value}").text for value in "abc"] == ["a", "b", "b"]
elif moment == "transaction":
    with transaction.atomic():
        assert [load("a"), load("b")] == ["a", "b"]
    assert [load("c"), load("d")] == ["c", "c"]
else:
    assert [message.id for message in checks.run_checks()] == ["fenceline.W001"]
    assert [message.id for message in checks.run_checks()] == ["fenceline.W001"]
    settings.MIDDLEWARE = ["fenceline.django.FencelineMiddleware"]
    assert not checks.run_checks()
print("passed")
