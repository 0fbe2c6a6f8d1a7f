"""Both clients against ../../vectors.json, and their single flight."""

import asyncio
import contextvars
import json
import re
import socketserver
import tempfile
import threading
import unittest
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import fenceline

VECTORS = json.loads((Path(__file__).parents[2] / "vectors.json").read_text())


class Handler(socketserver.StreamRequestHandler):
    def handle(self):
        while line := self.rfile.readline():
            words = [self.rfile.read(int(self.rfile.readline()[1:]) + 2)[:-2].decode() for _ in range(int(line[1:]))]
            reply = "+OK\r\n" if words[0] == "CLIENT" else self.server.answer(words)
            if reply is None:
                return
            # The vectors are in RESP3, and this client speaks RESP2.
            reply = re.sub(r"^%(\d+)", lambda size: f"*{2 * int(size[1])}", reply)
            self.wfile.write(re.sub(r"(?m)^_\r\n", "$-1\r\n", reply).encode())


class Blocking:
    """Gives the asyncio client the blocking client's interface."""

    def __init__(self, runner, client):
        self.runner, self.client = runner, client

    def get_or_load(self, key, load):
        async def loader():
            return load()

        return self.runner.run(self.client.get_or_load(key, loader))

    def invalidate(self, key):
        return self.runner.run(self.client.invalidate(key))

    def close(self):
        self.runner.run(self.client.aclose())
        self.runner.close()


class Test(unittest.TestCase):
    def sidecar(self, answer):
        path = self.enterContext(tempfile.TemporaryDirectory()) + "/resp.sock"
        if answer:
            server = self.enterContext(socketserver.ThreadingUnixStreamServer(path, Handler))
            server.answer, server.daemon_threads = answer, True
            threading.Thread(target=server.serve_forever, args=(0.01,)).start()
            self.addCleanup(server.shutdown)
        return path

    def outcome(self, client, step):
        calls = []

        def load():
            calls.append(row := step["loader"])
            if "error" in row:
                raise LookupError(row["error"])
            return fenceline.Row(**{"value": None, **row}) if row else None

        try:
            if "invalidate" in step:
                return f"position {client.invalidate(step['invalidate']) or 'none'}"
            value = client.get_or_load(step["get"], load)
            return "absent" if value is None else f"value {value.decode()}"
        except LookupError as error:
            return f"load error {error}"
        except fenceline.Refused as error:
            return f"refused {error}"
        except (fenceline.Shed, fenceline.Unreachable) as error:
            return type(error).__name__.lower()
        finally:
            self.assertEqual(len(calls), "loader" in step)

    def run_case(self, case, make):
        received, replies = [], []

        def answer(words):
            received.append(words)
            return replies.pop(0)

        path = self.sidecar(None if case.get("missing") else answer)
        client = make(path, fall_through_per_s=case["fall_through_per_s"])
        self.addCleanup(client.close)
        for step in case["steps"]:
            received[:], replies[:] = [], [reply for _, reply in step["sidecar"]]
            self.assertEqual(self.outcome(client, step), step["outcome"])
            self.assertEqual(received, [words for words, _ in step["sidecar"]])

    def test_vectors(self):
        def asynchronous(path, **options):
            return Blocking(asyncio.Runner(), fenceline.AsyncClient(path, **options))

        self.assertGreater(len(VECTORS["reads"]), 10)
        for case in VECTORS["reads"]:
            for make in (fenceline.Client, asynchronous):
                with self.subTest(case["name"], client=make.__name__):
                    self.run_case(case, make)

    def test_threads_share_one_load_unless_any_key_is_invalidated(self):
        replies = {"FL.DEL": "_\r\n", "FL.GET": "-STALE origin=go\r\n"}
        client = fenceline.Client(self.sidecar(lambda words: replies[words[0]]))
        began, may_end, entered = threading.Event(), threading.Event(), threading.Semaphore(0)
        find = client._flights.find

        def slow():
            began.set()
            may_end.wait()
            return "old"

        with ThreadPoolExecutor(9) as threads:
            results = [threads.submit(client.get_or_load, "k", slow)]
            began.wait()
            client._flights.find = lambda key, _: (find(key, 0), entered.release())[0]
            results += [threads.submit(client.get_or_load, "k", lambda: "own") for _ in range(8)]
            for _ in range(8):
                entered.acquire()
            client.invalidate("dependency")
            late = threading.Timer(5, may_end.set)
            late.start()
            self.assertEqual(client.get_or_load("k", lambda: "new"), b"new")
            late.cancel()
            may_end.set()
        self.assertEqual([result.result() for result in results], [b"old"] * 9)
        client.close()

    def test_another_task_takes_over_the_load_of_one_that_is_cancelled(self):
        async def run():
            client = fenceline.AsyncClient(self.sidecar(lambda _: "-STALE origin=go\r\n"))
            began, loads = asyncio.Event(), []

            async def endless():
                began.set()
                await asyncio.Future()

            async def load():
                loads.append(None)
                await asyncio.sleep(0.5)
                return "value"

            leader = asyncio.create_task(client.get_or_load("k", endless))
            await began.wait()
            quitter, *others = [asyncio.create_task(client.get_or_load("k", load)) for _ in range(9)]
            await asyncio.sleep(0)
            quitter.cancel()
            leader.cancel()
            self.assertEqual((await asyncio.gather(*others), len(loads)), ([b"value"] * 8, 1))
            await client.aclose()

        asyncio.run(run())

    def test_task_joins_no_load_from_before_an_invalidation_of_any_key(self):
        replies = {"FL.DEL": "_\r\n", "FL.GET": "-STALE origin=go\r\n"}

        async def run():
            client = fenceline.AsyncClient(self.sidecar(lambda words: replies[words[0]]))

            async def new():
                return "new"

            async def overtaken():
                await client.invalidate("dependency")
                unrelated = asyncio.create_task(client.get_or_load("k", new), context=contextvars.Context())
                self.assertEqual(await asyncio.wait_for(unrelated, 5), b"new")
                return "old"

            self.assertEqual(await client.get_or_load("k", overtaken), b"old")
            await client.aclose()

        asyncio.run(run())

    def test_one_key_or_an_iterator_serves_as_dependencies(self):
        rows = [fenceline.Row("a", depends_on=keys) for keys in ("row:1", iter(["row:1"]))]
        self.assertEqual([row.depends_on for row in rows], [{b"row:1"}] * 2)

    def test_value_that_is_not_text_says_what_to_do(self):
        with self.assertRaisesRegex(TypeError, "not dict; serialise it"):
            fenceline.Client(self.sidecar(None)).get_or_load("k", dict)
