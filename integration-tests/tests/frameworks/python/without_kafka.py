"""The Django backend on a sidecar that cannot reach Kafka. The argument is its socket."""

import sys
import unittest

from django.conf import settings
from django.core.cache import cache

settings.configure(CACHES={"default": {"BACKEND": "fenceline.django.FencelineCache", "LOCATION": sys.argv[1]}})

for call in (lambda: cache.set("k", 1), lambda: cache.delete("k"), lambda: cache.delete_many(["k"]), cache.clear):
    with unittest.TestCase().assertLogs("fenceline", "WARNING") as logs:
        call()
    assert "the bus has not taken it" in logs.output[0], logs.output
print("passed")
