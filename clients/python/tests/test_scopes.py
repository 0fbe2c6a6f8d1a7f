"""Nesting and tokens in both clients, as seen by a scripted sidecar."""

import asyncio
import contextvars
import time
import unittest
import warnings

import fenceline
import test_client
from fenceline._token import Token

POSITION = "00000000000000ab-7"


def fields(**values):
    words = [word for pair in values.items() for word in pair]
    return f"*{len(words)}\r\n" + "".join(f":{w}\r\n" if isinstance(w, int) else f"${len(w)}\r\n{w}\r\n" for w in words)


class Test(unittest.TestCase):
    """Keys that begin with `hit` are cached, and fills of those that begin with `refused` fail."""

    def run(self, result=None):
        return contextvars.Context().run(super().run, result)

    def setUp(self):
        self.sent = []
        self.socket = test_client.Test.sidecar(self, self.answer)
        self.client = fenceline.Client(self.socket)
        self.addCleanup(self.client.close)

    def answer(self, words):
        self.sent.append(" ".join(words))
        command, key = words[:2]
        if command == "FL.GET" and key.startswith("hit"):
            return fields(status="hit", value="v", **({"age_ms": 5000, "receipt": key} if "RECEIPT" in words else {}))
        replies = {"FL.GET": fields(status="miss", lease="L"), "FL.DEL": f"$18\r\n{POSITION}\r\n"}
        filled = "-FENCED\r\n" if key.startswith("refused") else f"${len(key)}\r\n{key}\r\n"
        return replies.get(command, filled)

    def read(self, key, *inner):
        return self.client.get_or_load(key, lambda: [self.read(*each) for each in inner] and "v" or "v")

    def fills(self):
        return [line.replace(" v LEASE L", "") for line in self.sent if line.startswith("FL.SET")]

    def test_receipts_reach_every_enclosing_fill(self):
        self.read("page", ("list", ("hit",)))
        self.assertEqual(self.fills(), ["FL.SET list USES 1 hit RECEIPT", "FL.SET page USES 2 hit list"])

    def test_nothing_is_stored_around_a_value_that_was_not_or_around_too_many(self):
        self.read("page", ("list", ("refused",)))
        self.read("long", *[(f"hit{n}",) for n in range(257)])
        self.assertEqual(self.fills(), ["FL.SET refused RECEIPT"])

    def test_loader_that_reads_its_own_key_raises(self):
        self.assertRaises(fenceline.Cycle, self.read, "a", ("b", ("a",)))
        client = fenceline.AsyncClient(self.socket)

        async def load():
            try:
                return await asyncio.wait_for(client.get_or_load("a", load), 5)
            finally:
                await client.aclose()

        self.assertRaises(fenceline.Cycle, asyncio.run, load())

    def test_hit_earlier_in_a_scope_dates_a_fill_back(self):
        with fenceline.scope():
            self.read("hit")
            self.read("page")
        self.assertRegex(self.fills()[0], r"^FL.SET page EARLIER \d{4,5} RECEIPT$")
        self.assertGreater(int(self.fills()[0].split()[3]), 5000)

    def test_token_carries_a_commit_and_a_position_to_another_scope(self):
        with fenceline.scope():
            self.assertIsNone(fenceline.token())
            fenceline.note_commit()
            self.client.invalidate("k")
            token = fenceline.token()
        with fenceline.scope(token):
            self.read("hit")
        self.read("hit")
        since = token.split("_")[0]
        self.assertEqual(self.sent[1:], [f"FL.GET hit SINCE {since} AFTER {POSITION} RECEIPT", "FL.GET hit"])

    def test_bad_tokens_are_ignored_and_future_ones_count_as_now(self):
        now = int(time.time() * 1000)
        for bad in (None, b"1", "", "x", "-1", "1", f"{now}_", f"{now}_ab-7", f"{now}\n", "9" * 99, f"0_{POSITION}_1"):
            self.assertFalse(Token.parse(bad), bad)
        future = Token.parse(f"{now * 2}_{POSITION}_{now * 2}")
        self.assertLessEqual(max(future.commit_ms, future.noted_ms), time.time() * 1000 + 1)
        earlier, later = Token(2, "00000000000000ab-9", 5), Token(1, "00000000000000ab-10", 4)
        self.assertEqual([str(earlier.merged(later)), str(later.merged(earlier))], ["2_00000000000000ab-10_4"] * 2)

    def test_one_async_client_serves_two_event_loops(self):
        client = fenceline.AsyncClient(self.socket, connections=1)

        async def read():
            return await asyncio.gather(*(client.get_or_load("hit", None) for _ in range(3)))

        with warnings.catch_warnings(action="ignore", category=ResourceWarning):
            self.assertEqual([asyncio.run(read()), asyncio.run(read())], [[b"v"] * 3] * 2)
