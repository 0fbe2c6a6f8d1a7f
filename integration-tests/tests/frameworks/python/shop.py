"""A Django site with the idioms that people write, on the real stack. As a program it serves, and prints its port.

The environment names the database, the pod's socket and the settings that the tests vary.
"""

import os
import time
from wsgiref.simple_server import WSGIRequestHandler, WSGIServer, make_server

import django
import psycopg
import redis
from django.conf import settings
from django.core.cache import cache, caches
from django.core.wsgi import get_wsgi_application
from django.db import models, transaction
from django.http import HttpResponse, HttpResponseRedirect
from django.middleware.csrf import get_token
from django.template import engines
from django.template.response import TemplateResponse
from django.urls import path
from django.views.decorators.cache import cache_page
from django.views.decorators.csrf import csrf_exempt
from fenceline.django import depends_on

MAX_LAG_S = 8
CACHES_QUERIES = "QUERIES" in os.environ
SOCKETS = os.environ["SOCKETS"].split()
NAME, PORT = os.environ["DATABASE"], os.environ["DATABASE_PORT"]
BACKEND = {"BACKEND": "fenceline.django.FencelineCache", "LOCATION": SOCKETS[int(os.environ.get("POD", "0"))]}
DATABASE = {"NAME": NAME, "USER": "postgres", "HOST": "127.0.0.1", "PORT": PORT, "CONN_MAX_AGE": None}
settings.configure(
    CACHES={"default": BACKEND, "b": {**BACKEND, "LOCATION": SOCKETS[1]}, "plain": {**BACKEND, "KEY_PREFIX": "plain"}},
    DATABASES={"default": {"ENGINE": "django.db.backends.postgresql", **DATABASE}},
    INSTALLED_APPS=["django.contrib.auth", "django.contrib.contenttypes", "django.contrib.sessions"],
    FENCELINE_QUERIES=CACHES_QUERIES,
    MIDDLEWARE=[
        *(["fenceline.django.FencelineMiddleware"] if CACHES_QUERIES else []),
        *os.environ.get("OUTER_MIDDLEWARE", "").split(),
        "django.contrib.sessions.middleware.SessionMiddleware",
        "django.middleware.csrf.CsrfViewMiddleware",
        "django.contrib.auth.middleware.AuthenticationMiddleware",
        *os.environ.get("INNER_MIDDLEWARE", "").split(),
    ],
    SESSION_ENGINE="django.contrib.sessions.backends." + os.environ.get("SESSIONS", "cached_db"),
    TEMPLATES=[{"BACKEND": "django.template.backends.django.DjangoTemplates"}],
    LOGGING={"version": 1, "handlers": {"log": {"class": "logging.StreamHandler"}}, "root": {"handlers": ["log"]}},
    ROOT_URLCONF=__name__,
    ALLOWED_HOSTS=["*"],
    SECRET_KEY="only for tests",
)
django.setup()

from django.contrib import auth
from rest_framework.decorators import api_view, authentication_classes, throttle_classes
from rest_framework.response import Response
from rest_framework.throttling import AnonRateThrottle


class Item(models.Model):
    version = models.BigIntegerField()

    class Meta:
        app_label, db_table = "shop", "item"


def read(id):
    return Item.objects.get(id=id).version


def row_key(id):
    """The key that a change of the row invalidates. With the query cache there is no rule, and that is its tag."""
    return f"fl:t:fenceline_{NAME}:public.item:id={id}" if CACHES_QUERIES else f":1:item:{id}"


def sql(statement, *values):
    """Runs on a connection that Django knows nothing of."""
    with psycopg.connect(f"host=127.0.0.1 port={PORT} user=postgres dbname={NAME}", autocommit=True) as connection:
        cursor = connection.execute(statement, values)
        return cursor.fetchone()[0] if cursor.description else None


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.05)


def catch_up():
    """Waits until both pods have applied every commit so far."""
    since = int(time.time() * 1000) + 1
    for socket in SOCKETS:
        with redis.Redis(unix_socket_path=socket, protocol=2) as pod:
            until(lambda pod=pod: _shows(pod, since))


def _shows(pod, since):
    """A row that never changes has a hit for `since` once the watermark has passed that time."""
    reply = pod.execute_command("FL.GET", ":1:item:0")
    fields = dict(zip(reply[::2], reply[1::2], strict=True))
    if fields[b"status"] == b"miss":
        depends = ("DEPENDS", 1, row_key(0)) if CACHES_QUERIES else ()
        pod.execute_command("FL.SET", ":1:item:0", "1", "LEASE", fields[b"lease"], *depends)
        return False
    is_proved = fields[b"ttl_ms"] > MAX_LAG_S * 1000
    return is_proved and len(pod.execute_command("FL.LOOKUP", "READ", since, "-", ":1:item:0")[0]) == 3


def change(id):
    """Also outlasts `settle`, during which the sidecar would keep no fill for long anyway."""
    sql("update item set version = version + 1 where id = %s", id)
    catch_up()
    time.sleep(1.1)


def cached_item(id):
    return cache.get_or_set(f"item:{id}", lambda: read(id), 3600)


def item(request, id):
    """The version, and whether it was a hit."""
    loads = []
    version = cache.get_or_set(f"item:{id}", lambda: loads.append(None) or read(id), 3600)
    return HttpResponse(f"{version} {'miss' if loads else 'hit'}")


def rolled_back(request, id):
    with transaction.atomic():
        Item.objects.filter(id__range=(id, id + 2)).update(version=-1)
        seen, held = cached_item(id), read(id + 2)
        cache.set(f"item:{id + 1}", read(id + 1), 3600)
        transaction.set_rollback(True)
    cache.get_or_set(f"item:{id + 2}", lambda: held, 3600)
    return HttpResponse(seen)


def get_then_set(request, id):
    if (version := cache.get(f"item:{id}")) is not None:
        return HttpResponse(f"{version} hit")
    version = read(id)
    if "change" in request.GET:
        change(id)
    cache.set(f"item:{id}", version, 3600)
    return HttpResponse(f"{version} miss")


def fragment(request, id):
    version = read(id)
    depends_on(f":1:item:{id}")
    if "change" in request.GET:
        change(id)
    template = engines["django"].from_string("{% load cache %}{% cache 3600 row id %}{{ version }}{% endcache %}")
    return HttpResponse(template.render({"id": id, "version": version}))


def nested(request, id):
    return HttpResponse(cache.get_or_set(f"outer:{id}", lambda: cached_item(id), 3600, depends_on=[":1:item:0"]))


def log_in(request, name):
    auth.login(request, auth.get_user_model().objects.get_or_create(username=name)[0])
    return HttpResponse()


def append(request, word):
    request.session["words"] = [*request.session.get("words", []), word]
    return HttpResponse(" ".join(request.session["words"]))


def greeting(request):
    return HttpResponse(f"{request.user}")


def late_greeting(request):
    return TemplateResponse(request, engines["django"].from_string("{{ user }}"), {"user": request.user})


def form(request):
    return HttpResponse(get_token(request))


def public(request):
    return HttpResponse(time.time_ns())


@csrf_exempt
def post(request, id):
    Item.objects.filter(id=id).update(version=int(request.GET["version"]))
    return HttpResponseRedirect(f"/item/{id}")


class Throttle(AnonRateThrottle):
    rate, cache = "10/hour", caches["plain"]


@api_view(["GET"])
@authentication_classes([])
@throttle_classes([Throttle])
def throttled(request):
    read(0)
    return Response()


@csrf_exempt
def code(request):
    """A POST issues a one-time code, and a GET uses it up."""
    plain = caches["plain"]
    if request.method == "GET":
        return HttpResponse(f"{plain.get('code')} {plain.delete('code')}")
    if plain.get("code") is None:
        read(0)
        plain.set("code", request.GET["code"], 300)
    return HttpResponse()


def lock(request):
    return HttpResponse(caches["plain"].add("lock", 1, 300))


def count(request):
    caches["plain"].add("count", 0, 300)
    return HttpResponse(caches["plain"].incr("count"))


PAGES = (greeting, late_greeting, form, public)
urlpatterns = [
    *(path(f"{view.__name__}/<int:id>", view) for view in (item, rolled_back, get_then_set, fragment, nested, post)),
    *(path(f"cached/{view.__name__}", cache_page(3600)(view)) for view in PAGES),
    *(path(view.__name__, view) for view in (*PAGES, code, lock, count)),
    path("throttled", throttled),
    path("log_in/<name>", log_in),
    path("append/<word>", append),
]


class Quiet(WSGIRequestHandler):
    def log_message(self, *_):
        pass


if __name__ == "__main__":
    # One thread keeps its connection to the database, as a worker of gunicorn does.
    server = make_server("127.0.0.1", 0, get_wsgi_application(), WSGIServer, Quiet)
    print(server.server_port, flush=True)
    server.serve_forever()
