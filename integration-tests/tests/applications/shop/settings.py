"""A shop as Oscar's guide builds it, with Whoosh for search as in Oscar's sandbox. `CACHE` chooses what is added."""

import os
from pathlib import Path
from urllib.parse import urlsplit

import oscar
from oscar.defaults import *

_files, _database = Path(os.environ["FILES"]), urlsplit(os.environ["DATABASE_URL"])

SECRET_KEY = "only for tests"
ALLOWED_HOSTS = ["127.0.0.1"]
SITE_ID = 1
ROOT_URLCONF = "urls"
LANGUAGE_CODE = "en-gb"
LANGUAGES = [("en-gb", "English")]
STATIC_URL, MEDIA_URL, MEDIA_ROOT = "/static/", "/media/", _files / "media"
DEFAULT_AUTO_FIELD = "django.db.models.AutoField"
EMAIL_BACKEND = "django.core.mail.backends.dummy.EmailBackend"
PASSWORD_HASHERS = ["django.contrib.auth.hashers.MD5PasswordHasher"]
INSTALLED_APPS = [*oscar.INSTALLED_APPS, "sorl.thumbnail"]
AUTHENTICATION_BACKENDS = [
    "oscar.apps.customer.auth_backends.EmailBackend",
    "django.contrib.auth.backends.ModelBackend",
]
HAYSTACK_CONNECTIONS = {
    "default": {"ENGINE": "haystack.backends.whoosh_backend.WhooshEngine", "PATH": str(_files / "index")},
}
DATABASES = {
    "default": {
        "ENGINE": "django.db.backends.postgresql",
        "HOST": _database.hostname,
        "PORT": _database.port,
        "USER": _database.username,
        "NAME": _database.path[1:],
        "ATOMIC_REQUESTS": True,
        "CONN_MAX_AGE": None,
    },
}
# Oscar keeps the names of thumbnails here, and Django's default of 300 entries is too few for that.
CACHES = {"default": {"BACKEND": "django.core.cache.backends.locmem.LocMemCache", "OPTIONS": {"MAX_ENTRIES": 10_000}}}
MIDDLEWARE = [
    "django.middleware.security.SecurityMiddleware",
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.middleware.common.CommonMiddleware",
    "django.middleware.csrf.CsrfViewMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "django.contrib.messages.middleware.MessageMiddleware",
    "django.middleware.clickjacking.XFrameOptionsMiddleware",
    "oscar.apps.basket.middleware.BasketMiddleware",
    "django.contrib.flatpages.middleware.FlatpageFallbackMiddleware",
]
TEMPLATES = [
    {
        "BACKEND": "django.template.backends.django.DjangoTemplates",
        "APP_DIRS": True,
        "OPTIONS": {
            "context_processors": [
                "django.template.context_processors.request",
                "django.template.context_processors.i18n",
                "django.contrib.auth.context_processors.auth",
                "django.contrib.messages.context_processors.messages",
                "oscar.apps.search.context_processors.search_form",
                "oscar.apps.checkout.context_processors.checkout",
                "oscar.apps.communication.notifications.context_processors.notifications",
                "oscar.core.context_processors.metadata",
            ],
        },
    },
]
LOGGING = {
    "version": 1,
    "disable_existing_loggers": False,
    "handlers": {"console": {"class": "logging.StreamHandler"}},
    "root": {"handlers": ["console"], "level": "WARNING"},
}

_cache = os.environ.get("CACHE", "none")
if _cache == "pages":
    CACHES["pages"] = {"BACKEND": "fenceline.django.FencelineCache"}
    CACHE_MIDDLEWARE_ALIAS = "pages"
    MIDDLEWARE.insert(0, "django.middleware.cache.UpdateCacheMiddleware")
    MIDDLEWARE.append("django.middleware.cache.FetchFromCacheMiddleware")
if _cache in ("fenceline", "pages"):
    FENCELINE_QUERIES = True
    MIDDLEWARE.insert(0, "fenceline.django.FencelineMiddleware")
elif _cache == "cachalot":
    INSTALLED_APPS.append("cachalot")
    CACHES["cachalot"] = {"BACKEND": "django.core.cache.backends.redis.RedisCache", "LOCATION": os.environ["REDIS_URL"]}
    CACHALOT_CACHE = "cachalot"
elif _cache == "cacheops":
    INSTALLED_APPS.append("cacheops")
    CACHEOPS_REDIS = os.environ["REDIS_URL"]
    CACHEOPS = {"*.*": {"ops": "all", "timeout": 3600}}
