"""A Django application in one file, for docs/getting-started.md: `python shop.py runserver`."""

import os
import sys
from urllib.parse import unquote, urlsplit

import django
from django.conf import settings
from django.core.management import execute_from_command_line
from django.db import models
from django.http import HttpRequest, HttpResponse
from django.shortcuts import get_object_or_404
from django.urls import path

url = urlsplit(os.environ["FENCELINE_DATABASE_URL"])
settings.configure(
    # These two settings are all that Fenceline needs.
    FENCELINE_QUERIES=True,
    MIDDLEWARE=["fenceline.django.FencelineMiddleware"],
    ALLOWED_HOSTS=["localhost"],
    DATABASES={
        "default": {
            "ENGINE": "django.db.backends." + ("mysql" if url.scheme == "mysql" else "postgresql"),
            "HOST": url.hostname,
            "PORT": url.port,
            "USER": unquote(url.username or ""),
            "PASSWORD": unquote(url.password or ""),
            "NAME": url.path.removeprefix("/"),
        }
    },
    ROOT_URLCONF=__name__,
    SECRET_KEY="not for production",
)
django.setup()


class Product(models.Model):
    price = models.IntegerField()

    class Meta:
        app_label = "shop"
        db_table = "product"


def price(_: HttpRequest, product_id: int) -> HttpResponse:
    return HttpResponse(f"price: {get_object_or_404(Product, id=product_id).price}\n")


urlpatterns = [path("<int:product_id>", price)]

if __name__ == "__main__":
    execute_from_command_line(sys.argv)
