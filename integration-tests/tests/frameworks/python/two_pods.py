"""The Django backend in two pods with a shared tier. The arguments are their sockets."""

import asyncio
import sys
import time
import unittest
from concurrent.futures import ThreadPoolExecutor

import django
from django.conf import settings
from django.core.cache import caches
from django.http import HttpResponse
from django.template import Context, Engine
from django.test import RequestFactory
from django.views.decorators.cache import cache_page

BACKEND = "fenceline.django.FencelineCache"
settings.configure(
    CACHES={
        "default": {"BACKEND": BACKEND, "LOCATION": sys.argv[1]},
        "b": {"BACKEND": BACKEND, "LOCATION": sys.argv[2]},
        "other": {"BACKEND": BACKEND, "LOCATION": sys.argv[2], "KEY_PREFIX": "other"},
        "gone": {"BACKEND": BACKEND, "LOCATION": "/nowhere/resp.sock", "OPTIONS": {"fall_through_per_s": 2}},
    },
    ALLOWED_HOSTS=["testserver"],
)
django.setup()

import fenceline

a, b = caches["default"], caches["b"]


class Test(unittest.TestCase):
    def until(self, read, expected):
        deadline = time.monotonic() + 20
        while read() != expected and time.monotonic() < deadline:
            time.sleep(0.01)
        self.assertEqual(read(), expected)

    def test_set_reaches_the_other_pod_and_outlives_settle_just_after_a_delete(self):
        a.set("set", "old")
        self.assertEqual(b.get("set"), "old")
        self.assertIs(b.delete("set"), True)
        a.set("set", "new")
        self.until(lambda: b.get("set"), "new")
        time.sleep(1.5)
        self.assertEqual([a.get("set"), b.get("set")], ["new", "new"])

    def test_counter_and_lock_hold_across_pods(self):
        def count(n):
            cache = caches[("default", "b")[n % 2]]
            return cache.add("lock", n, 600), asyncio.run(cache.aincr("count")) if n % 3 else cache.incr("count")

        a.set("count", 0)
        with ThreadPoolExecutor(8) as threads:
            locks, counts = zip(*threads.map(count, range(200)), strict=True)
        self.assertEqual((locks.count(True), sorted(counts)), (1, list(range(1, 201))))
        self.assertEqual([a.get("count"), b.get("count"), b.get("lock")], [200, 200, locks.index(True)])

    def test_clear_and_patterns_reach_every_pod_and_leave_other_caches(self):
        caches["other"].set("kept", 1)
        for end in (lambda: a.delete_pattern("gone:*"), a.clear):
            b.set("gone:set", 1)
            b.add("gone:lock", 1)
            b.get_or_set("gone:fill", 1)
            end()
            self.until(lambda: b.get_many(["gone:set", "gone:lock", "gone:fill"]), {})
        self.assertEqual(caches["other"].get("kept"), 1)

    def test_slow_loader_cannot_undo_a_write(self):
        def load():
            b.set("slow", "new")
            self.until(lambda: a.get("slow"), "new")
            return "old"

        self.assertEqual([a.get_or_set("slow", load), a.get("slow"), b.get("slow")], ["old", "new", "new"])

    def test_page_and_fragment_are_kept_unless_they_are_invalidated_while_they_render(self):
        renders = []

        def render():
            renders.append(None)
            if len(renders) == 1:
                a.clear()
            return len(renders)

        page = cache_page(60)(lambda _: HttpResponse(render()))
        engine = Engine(builtins=["django.templatetags.cache"])
        fragment = engine.from_string("{% cache 60 name %}{{ render }}{% endcache %}")
        shows = [lambda: page(RequestFactory().get("/")).text, lambda: fragment.render(Context({"render": render}))]
        for show in shows:
            renders.clear()
            self.assertEqual([show(), show(), show()], ["1", "2", "2"])

    def test_value_that_is_too_large_ends_the_old_one_and_is_reported(self):
        a.set("large", "small")
        with self.assertLogs("fenceline") as logs:
            self.assertEqual(a.set_many({"large": bytes(70_000), "fits": 1}), ["large"])
        self.assertIn("max_value", logs.output[0])
        self.assertEqual(b.get_many(["large", "fits"]), {"fits": 1})

    def test_missing_sidecar_is_a_miss_within_the_limit(self):
        gone = caches["gone"]
        with self.assertLogs("fenceline"):
            self.assertEqual([gone.get("k", "none"), gone.get_or_set("k", lambda: "loaded")], ["none", "loaded"])
            self.assertRaises(fenceline.Shed, lambda: [gone.get("k") for _ in range(100)])


if unittest.main(argv=sys.argv[:1], exit=False).result.wasSuccessful():
    print("passed")
