"""Dependencies in the client and the backend, in two pods with a shared tier. The arguments are their sockets."""

import asyncio
import itertools
import sys
import time
import unittest

import django
import fenceline
from django.conf import settings
from django.core.cache import caches
from django.http import HttpResponse
from django.template import Context, Engine
from django.test import RequestFactory
from django.views.decorators.cache import cache_page
from fenceline.django import depends_on

BACKEND = {"BACKEND": "fenceline.django.FencelineCache", "KEY_PREFIX": "shop", "VERSION": 3}
settings.configure(
    CACHES={"default": {**BACKEND, "LOCATION": sys.argv[1]}, "b": {**BACKEND, "LOCATION": sys.argv[2]}},
    ALLOWED_HOSTS=["testserver"],
)
django.setup()

a, b = caches["default"], caches["b"]
client = fenceline.Client(sys.argv[1])


def by_client(key, keys, compute):
    return client.get_or_load(key, lambda: fenceline.Row(compute(), depends_on=keys)).decode()


def by_list(key, keys, compute):
    return a.get_or_set(key, compute, depends_on=keys)


def by_function_of_the_value(key, keys, compute):
    return asyncio.run(a.aget_or_set(key, lambda: (compute(), keys), depends_on=lambda value: value[1]))[0]


def by_call_in_the_callable(key, keys, compute):
    return a.get_or_set(key, lambda: depends_on(*keys) or compute())


def by_page(key, keys, compute):
    view = cache_page(60)(lambda _: depends_on(*keys) or HttpResponse(compute()))
    return view(RequestFactory().get(f"/{key}")).text


def by_task_of_an_async_page(key, keys, compute):
    async def query():
        depends_on(*keys)
        return compute()

    @cache_page(60)
    async def view(_):
        return HttpResponse(await asyncio.create_task(query()))

    return asyncio.run(view(RequestFactory().get(f"/{key}"))).text


def by_fragment(key, keys, compute):
    template = Engine(builtins=["django.templatetags.cache"]).from_string("{% cache 60 f key %}{{ it }}{% endcache %}")
    return template.render(Context({"key": key, "it": lambda: depends_on(*keys) or compute()}))


WAYS = [
    by_client,
    by_list,
    by_function_of_the_value,
    by_call_in_the_callable,
    by_page,
    by_task_of_an_async_page,
    by_fragment,
]


class Value:
    """A cached value that is the number of times it has been computed."""

    names = itertools.count()

    def __init__(self, way, rows):
        self.way, self.key, self.count = way, f"value:{next(self.names)}", 0
        self.keys = [f"row:{self.key}/{row}" for row in range(rows)]

    def read(self, meanwhile=lambda: None):
        def compute():
            self.count += 1
            meanwhile()
            return str(self.count)

        return int(self.way(self.key, self.keys, compute))

    def invalidate_a_row(self):
        client.invalidate(self.keys[-1])


class Test(unittest.TestCase):
    def test_value_is_kept_until_a_dependency_is_invalidated(self):
        for value in [Value(way, 256) for way in WAYS]:
            with self.subTest(value.way.__name__):
                self.assertEqual([value.read(), value.read()], [1, 1])
                value.invalidate_a_row()
                self.assertEqual(value.read(), 2)

    def test_nothing_is_stored_if_a_dependency_is_invalidated_while_the_value_is_computed(self):
        for value in [Value(way, 2) for way in WAYS]:
            with self.subTest(value.way.__name__):
                self.assertEqual([value.read(value.invalidate_a_row), value.read()], [1, 2])

    def test_value_with_too_many_dependencies_is_returned_and_not_stored(self):
        for value in [Value(way, rows) for way in WAYS for rows in (257, 20_000)]:
            with self.subTest(value.way.__name__, rows=len(value.keys)):
                self.assertEqual([value.read(), value.read()], [1, 2])

    def test_absent_row_is_kept_until_a_dependency_is_invalidated(self):
        self.assertIsNone(client.get_or_load("absent", lambda: fenceline.Row(None, depends_on=["row:absent"])))
        self.assertIsNone(client.get_or_load("absent", lambda: "found"))
        client.invalidate("row:absent")
        self.assertEqual(client.get_or_load("absent", lambda: "found"), b"found")

    def until(self, read, expected):
        deadline = time.monotonic() + 20
        while read() != expected and time.monotonic() < deadline:
            time.sleep(0.01)
        self.assertEqual(read(), expected)

    def test_dependencies_reach_the_other_pod_and_outlast_a_touch(self):
        for key, touch in (("plain", lambda _: None), ("touched", b.touch)):
            with self.subTest(key):
                a.get_or_set(key, lambda: "old", depends_on=[f"row:{key}"])
                self.until(lambda key=key: b.get(key), "old")
                touch(key)
                client.invalidate(f"row:{key}")
                self.until(lambda key=key: [a.get(key), b.get(key)], [None, None])

    def test_value_that_was_read_before_any_lease_cannot_have_dependencies(self):
        self.assertRaisesRegex(TypeError, "use `get_or_set`", a.set, "early", 1, depends_on=["row:1"])
        self.assertRaisesRegex(TypeError, "needs a callable", a.get_or_set, "early", 1, depends_on=["row:1"])
        self.assertIsNone(a.get("early"))


if unittest.main(argv=sys.argv[:1], exit=False).result.wasSuccessful():
    print("passed")
