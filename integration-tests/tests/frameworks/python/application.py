"""A small Django application. The arguments are its port and its database's name and port."""

import sys
from socketserver import ThreadingMixIn
from wsgiref.simple_server import WSGIServer, make_server

import django
from django.conf import settings
from django.core.cache import cache
from django.core.wsgi import get_wsgi_application
from django.db import connection, models
from django.http import HttpResponse
from django.urls import path
from django.views.decorators.cache import cache_page

port, name, database_port = sys.argv[1:]
database = {"NAME": name, "USER": "postgres", "PASSWORD": "postgres", "HOST": "127.0.0.1", "PORT": database_port}
settings.configure(
    CACHES={"default": {"BACKEND": "fenceline.django.FencelineCache"}},
    DATABASES={"default": {"ENGINE": "django.db.backends.postgresql", **database}},
    ROOT_URLCONF=__name__,
    ALLOWED_HOSTS=["127.0.0.1"],
)
django.setup()


class Item(models.Model):
    title = models.TextField()

    class Meta:
        app_label, db_table = "shop", "item"


def load(id):
    """Blocks, after its query, while the test holds the advisory lock with this id."""
    title = Item.objects.get(id=id).title
    connection.cursor().execute("select pg_advisory_xact_lock_shared(%s)", [id])
    return title


def item(request, id):
    return HttpResponse(cache.get_or_set(f"item:{id}", lambda: load(id), 3600))


@cache_page(3600, key_prefix="items")
def page(request, id):
    return HttpResponse(load(id))


class Server(ThreadingMixIn, WSGIServer):
    pass


urlpatterns = [path("item/<int:id>", item), path("page/<int:id>", page)]
make_server("127.0.0.1", int(port), get_wsgi_application(), Server).serve_forever()
