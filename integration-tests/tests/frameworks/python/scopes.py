"""Where Django's scopes reach, on SQLite and with no rules. The first argument is a sidecar's socket."""

import asyncio
import contextvars
import itertools
import sys
import tempfile
import threading
import time
import unittest
from concurrent.futures import ThreadPoolExecutor

import celery
import django
import fenceline
from asgiref.sync import async_to_sync, sync_to_async
from celery.contrib.testing.worker import start_worker
from django.conf import settings
from django.core.cache import cache
from django.core.handlers.asgi import ASGIHandler
from django.db import connection, connections, transaction
from django.http import HttpResponse, StreamingHttpResponse
from django.test import Client
from django.urls import path
from django.views.decorators.cache import cache_control, cache_page
from fenceline.django import depends_on
from fenceline.django._statements import Effect, effect_of

folder = tempfile.TemporaryDirectory()
settings.configure(
    CACHES={"default": {"BACKEND": "fenceline.django.FencelineCache", "LOCATION": sys.argv[1]}},
    DATABASES={
        alias: {"ENGINE": "django.db.backends.sqlite3", "NAME": f"{folder.name}/{alias}"}
        for alias in ("default", "other")
    },
    MIDDLEWARE=["fenceline.django.FencelineMiddleware"],
    ROOT_URLCONF=__name__,
    ALLOWED_HOSTS=["*"],
    SECRET_KEY="only for tests",
)
django.setup()

client, names, urlpatterns = fenceline.Client(sys.argv[1]), itertools.count(), []
tasks = celery.Celery(broker="memory://", backend="cache+memory://", fixups=[])
tasks.conf.broker_transport_options = {"polling_interval": 0.02}


@tasks.task
def report_token():
    return fenceline.token()


def query(alias="default"):
    connections[alias].cursor().execute("select 1")


def write(alias="default"):
    connections[alias].cursor().execute("pragma user_version = 1")


def route(view):
    urlpatterns.append(path(name := f"view{next(names)}", view))
    return f"/{name}"


def request(work, method="get"):
    return getattr(Client(), method)(route(lambda _: work() and None or HttpResponse()))


def in_thread(work):
    thread = threading.Thread(target=work)
    thread.start()
    thread.join()


def in_task(work):
    async def run():
        await asyncio.create_task(sync_to_async(work, thread_sensitive=False)())

    async_to_sync(run)()


pool = ThreadPoolExecutor(1)
ELSEWHERE = {"thread": in_thread, "pool": lambda work: pool.submit(work).result(), "task": in_task}


class Test(unittest.TestCase):
    def run(self, result=None):
        return contextvars.Context().run(super().run, result)

    def is_filled(self, around):
        """Whether a `get_or_set` stores its value, when `around` calls it in a request."""
        key = f"key:{next(names)}"
        request(lambda: around(lambda: cache.get_or_set(key, lambda: "value")))
        return cache.get(key) is not None

    def test_dirty_transaction_on_any_database_stops_fills_in_threads_and_tasks(self):
        for (name, elsewhere), alias in itertools.product(ELSEWHERE.items(), connections):
            for statement in (write, query):

                def around(fill, alias=alias, statement=statement, elsewhere=elsewhere):
                    with transaction.atomic(alias):
                        statement(alias)
                        elsewhere(fill)

                self.assertEqual(self.is_filled(around), statement is query, (name, alias))

    def test_counter_that_get_or_set_starts_counts_in_a_dirty_transaction(self):
        key, counts = f"key:{next(names)}", []

        def count():
            with transaction.atomic():
                write()
                cache.get_or_set(key, 10)
                counts.append(cache.incr(key))

        request(count)
        request(count)
        self.assertEqual(counts, [11, 12])

    def test_transactions_by_hand_are_followed(self):
        def by_sql(end, fill):
            for statement in ("begin", "pragma user_version = 2", end):
                connection.cursor().execute(statement)
            fill()

        def by_methods(end, fill):
            transaction.set_autocommit(False)
            write()
            getattr(transaction, end)()
            fill()
            transaction.set_autocommit(True)

        for way, end in itertools.product((by_sql, by_methods), ("commit", "rollback")):
            self.assertEqual(self.is_filled(lambda fill, way=way, end=end: way(end, fill)), end == "commit")

    def test_reads_in_threads_tasks_and_the_plain_client_reach_the_enclosing_fill(self):
        ways = {**ELSEWHERE, "client": lambda work: client.get_or_load(f"key:{next(names)}", lambda: work() or "v")}
        for name, elsewhere in ways.items():
            inner, outer = f"inner:{name}", f"outer:{name}"
            cache.get_or_set(inner, lambda: 1, depends_on=[f"row:{name}"])
            cache.get_or_set(outer, lambda run=elsewhere, key=inner: run(lambda: cache.get(key) and None) and 0 or 1)
            self.assertEqual(cache.get(outer), 1, name)
            client.invalidate(f"row:{name}")
            self.assertIsNone(cache.get(outer), name)

    def test_commit_in_a_thread_reaches_the_token(self):
        self.assertNotIn("Fenceline-Token", request(query, "post"))
        for name, elsewhere in ELSEWHERE.items():
            self.assertIn("Fenceline-Token", request(lambda run=elsewhere: run(write), "post"), name)
        self.assertIsNone(pool.submit(fenceline.token).result())
        self.assertRegex(request(lambda: cache.set("k", 1), "post")["Fenceline-Token"], r"^0_[0-9a-f]{16}-\d+_\d+:")

    def test_celery_task_has_the_token_of_its_request_and_no_other(self):
        with start_worker(tasks, perform_ping_check=False, loglevel="error"):
            results = []
            response = request(lambda: (write(), results.append(report_token.delay())), "post")
            request(lambda: results.append(report_token.delay()))
            tokens = [result.get(timeout=60, interval=0.02) for result in results]
        self.assertEqual(tokens, [response["Fenceline-Token"].split(":")[0], None])

    def test_asgi_request_is_a_scope_and_takes_a_coroutine_function(self):
        async def load():
            depends_on("row:asgi")
            return "value"

        async def view(_):
            await sync_to_async(query)()
            await asyncio.to_thread(client.invalidate, "row:asgi") if not sent else None
            value = await cache.aget_or_set("asgi", load)
            await sync_to_async(write)()
            return HttpResponse(value)

        async def post(url):
            inbox = asyncio.Queue()
            inbox.put_nowait({"type": "http.request"})
            await ASGIHandler()({"type": "http", "method": "POST", "path": url, "headers": []}, inbox.get, send)

        async def send(message):
            sent.append(message)

        sent, url = [], route(view)
        asyncio.run(post(url))
        self.assertEqual((sent[1]["body"], cache.get("asgi")), (b"value", None))
        self.assertIn(b"Fenceline-Token", dict(sent[0]["headers"]))
        time.sleep(1.1)
        asyncio.run(post(url))
        self.assertEqual(cache.get("asgi"), "value")

    def test_streamed_content_is_part_of_its_request(self):
        def view(_):
            with transaction.atomic():
                write()
                transaction.set_rollback(True)
            return StreamingHttpResponse(cache.get_or_set("streamed", lambda: "value") for _ in range(1))

        response = Client().get(route(cache_page(3600)(view)))
        self.assertEqual((b"".join(response), response.get("Cache-Control")), (b"value", None))
        self.assertIsNone(cache.get("streamed"))

    def test_page_keeps_the_lifetime_that_the_application_gave_it(self):
        url = route(cache_page(3600)(cache_control(max_age=5)(lambda _: HttpResponse(next(names)))))
        first, second = Client().get(url), Client().get(url)
        self.assertEqual((second.content, second["Cache-Control"]), (first.content, "max-age=5"))

    def test_values_that_are_set_together_do_not_end_each_other(self):
        keys = [f"many:{n}" for n in range(300)]
        request(lambda: (cache.get_many(keys), query(), cache.set_many(dict.fromkeys(keys, 1))))
        cache.delete(keys[0])
        self.assertEqual(len(cache.get_many(keys)), 299)

    def test_worker_loop_fills_long_after_its_first_query(self):
        query()
        client.invalidate("row:loop")
        time.sleep(1.1)
        cache.get_or_set("loop", lambda: 1, depends_on=["row:loop"])
        self.assertEqual(cache.get("loop"), 1)

    def test_transaction_of_an_earlier_request_does_not_age_a_later_one(self):
        request(transaction.atomic()(query))
        client.invalidate("row:later")
        time.sleep(1.1)
        request(lambda: cache.get_or_set("later", lambda: 1, depends_on=["row:later"]))
        self.assertEqual(cache.get("later"), 1)

    def test_loader_that_reads_its_own_key_raises(self):
        self.assertRaises(fenceline.Cycle, cache.get_or_set, "own", lambda: cache.get_or_set("own", 1))

    def test_only_plain_reads_count_as_reads(self):
        reads = [
            'SELECT COUNT(*), "update" FROM "a" WHERE ("b" IN (%s) AND UPPER("c") LIKE \'insert;\')',
            "/* a tag */ (select 1) union (select 2);",
            "with recent as (select 1) select * from recent",
        ]
        writes = [
            "select 1 for no key update",
            "SELECT 1 FOR SHARE",
            "with gone as (delete from a returning *) select * from gone",
            "select 1; truncate a",
            "select nextval('a')",
            'select "mine"(1)',
            "select 1 into b",
            "call mine()",
            "",
            b"select 1",
        ]
        self.assertEqual([sql for sql in reads + writes if effect_of(sql) is Effect.READ], reads)


if unittest.main(argv=sys.argv[:1], exit=False).result.wasSuccessful():
    print("passed")
