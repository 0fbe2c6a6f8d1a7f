"""The backend and the clients with `fenceline_map`. The arguments are the socket and id of a sidecar to kill."""

import asyncio
import os
import signal
import sys
import time
import unittest
from unittest import mock

import fenceline
import redis
from django.conf import settings
from django.core.cache import caches

SOCKET, SIDECAR = sys.argv[1], int(sys.argv[2])
BACKEND = {"BACKEND": "fenceline.django.FencelineCache", "LOCATION": SOCKET}
settings.configure(CACHES={"default": BACKEND, "one": {**BACKEND, "LOCATION": f"unix://{SOCKET}?db=1"}})
cache, client = caches["default"], fenceline.Client(SOCKET)


def uses_socket(read):
    blocking, asynchronous = redis.UnixDomainSocketConnection, redis.asyncio.UnixDomainSocketConnection
    with (
        mock.patch.object(blocking, "send_command", autospec=True, side_effect=blocking.send_command) as one,
        mock.patch.object(asynchronous, "send_command", autospec=True, side_effect=asynchronous.send_command) as other,
    ):
        read()
    return one.called or other.called


def from_map(read):
    deadline = time.monotonic() + 60
    while uses_socket(read):
        assert time.monotonic() < deadline, "it never came from shared memory"
        time.sleep(0.02)
    return read()


class Test(unittest.TestCase):
    def test_each_way_of_reading_gets_the_value_of_its_own_database(self):
        async def read():
            other = fenceline.AsyncClient(SOCKET)
            try:
                return await other.get_or_load("plain", None)
            finally:
                await other.aclose()

        self.assertEqual(from_map(lambda: cache.get_or_set("k", "zero")), "zero")
        self.assertEqual(from_map(lambda: caches["one"].get_or_set("k", 1)), 1)
        self.assertEqual(from_map(lambda: (cache.get("k"), cache.get_many(["k"]))), ("zero", {"k": "zero"}))
        self.assertEqual(from_map(lambda: client.get_or_load("plain", lambda: "v")), b"v")
        self.assertEqual(from_map(lambda: asyncio.run(read())), b"v")

    def test_value_ends_with_an_inner_one_from_shared_memory(self):
        from_map(lambda: cache.get_or_set("inner", lambda: 1, depends_on=["row"]))
        cache.get_or_set("outer", lambda: cache.get("inner"))
        self.assertEqual(from_map(lambda: cache.get("outer")), 1)
        client.invalidate("row")
        self.assertIsNone(cache.get("outer"))

    def test_user_who_has_committed_asks_the_sidecar(self):
        for read in (lambda: cache.get_or_set("own", 1), lambda: client.get_or_load("own", lambda: "v")):
            from_map(read)
            with fenceline.scope():
                fenceline.note_commit()
                self.assertTrue(uses_socket(read))


def assert_failed_delete_ends_the_copy():
    from_map(lambda: cache.get_or_set("last", 1))
    os.kill(SIDECAR, signal.SIGKILL)
    with unittest.TestCase().assertRaises(redis.ConnectionError):
        while True:
            cache.delete("other")
    assert cache.get("last") is None


if unittest.main(argv=sys.argv[:1], exit=False).result.wasSuccessful():
    with unittest.TestCase().assertLogs("fenceline"):
        assert_failed_delete_ends_the_copy()
    print("passed")
