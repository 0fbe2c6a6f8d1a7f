"""Django's own tests of its Redis backend, on ours. The arguments are its source tree and a sidecar's socket."""

import sys
import unittest

import django
from django.conf import settings
from django.test.utils import get_runner

source, socket = sys.argv[1:]
sys.path.insert(0, f"{source}/tests")
settings.configure(
    CACHES={"default": {"BACKEND": "fenceline.django.FencelineCache", "LOCATION": socket}},
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3"}},
    INSTALLED_APPS=["cache"],
    ALLOWED_HOSTS=["testserver"],
    SECRET_KEY="none",
    DEFAULT_AUTO_FIELD="django.db.models.AutoField",
)
django.setup()

from cache import tests

# The suite skips itself unless Django's own backend is in the settings, so point it at ours.
suite = tests.RedisCacheTests
suite.__unittest_skip__ = False
tests.RedisCache_params = settings.CACHES["default"]
suite._overridden_settings = {
    "CACHES": tests.caches_setting_for_tests(base=tests.RedisCache_params, exclude=tests.redis_excluded_caches)
}
for cache in suite.test_redis_pool_options.__closure__:
    for options in getattr(cache.cell_contents, "options", {}).get("CACHES", {}).values():
        options.update(tests.RedisCache_params)

runner = get_runner(settings)(verbosity=0)
runner.setup_test_environment()
runner.setup_databases()
result = unittest.TextTestRunner().run(unittest.defaultTestLoader.loadTestsFromTestCase(suite))
failed = len(result.failures) + len(result.errors)
skipped = {reason for _, reason in result.skipped}
print(f"{result.testsRun} run, {failed} failed, {len(result.skipped)} skipped: {' '.join(skipped)}")
