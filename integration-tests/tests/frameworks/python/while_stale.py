"""Sessions and locks on a sidecar that is stale. The arguments are its socket, and where its writes go."""

import sys
import unittest

import django
import fenceline
from django.conf import settings
from django.contrib.sessions.backends.cache import SessionStore
from django.core.cache import cache
from django.core.exceptions import ImproperlyConfigured
from django.core.management import call_command
from django.test import override_settings

socket, place = sys.argv[1:]
settings.configure(
    CACHES={"default": {"BACKEND": "fenceline.django.FencelineCache", "LOCATION": socket}},
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}},
    INSTALLED_APPS=["django.contrib.sessions"] if place == "pod" else [],
    SECRET_KEY="only for tests",
)
django.setup()
call_command("migrate", verbosity=0)
test = unittest.TestCase()

session = SessionStore()
session["user"] = "alice"
session.save()
session.cycle_key()
session.save()
test.assertEqual(SessionStore(session.session_key)["user"], "alice")
session.delete()
test.assertNotIn("user", SessionStore(session.session_key))

if place == "pod":
    test.assertRaisesRegex(fenceline.Refused, "STALE", cache.add, "lock", 1)
    with override_settings(INSTALLED_APPS=[]):
        test.assertRaisesRegex(ImproperlyConfigured, "INSTALLED_APPS", SessionStore().create)
else:
    test.assertEqual([cache.add("lock", 1), cache.add("lock", 1)], [True, False])
print("passed")
