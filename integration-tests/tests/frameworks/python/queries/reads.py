"""Which statements use the cache, and what a hit gives."""

import asyncio
import datetime
import decimal
import threading
import uuid

from asgiref.sync import sync_to_async
from django.contrib.sessions.models import Session
from django.core.exceptions import SynchronousOnlyOperation
from django.core.handlers.asgi import ASGIHandler
from django.db import connection, connections, models, transaction
from django.db.backends.signals import connection_created
from django.db.models import Count, Max, Value
from django.db.models.functions import Now
from django.http import HttpResponse
from django.template import engines
from django.template.response import TemplateResponse
from django.test import Client, override_settings
from django.test.utils import CaptureQueriesContext
from django.utils import timezone
from fenceline.django import cached_queries, uncached_queries
from world import (
    IS_POSTGRES,
    SOCKETS,
    Case,
    Fixed,
    Item,
    Shelf,
    Untracked,
    change,
    commands,
    database,
    get,
    on_pod,
    outcomes,
    read,
    request,
    route,
    run,
    sql,
    until,
    warm,
)


class Sample(models.Model):
    id = models.BigIntegerField(primary_key=True)
    words = models.TextField(null=True)
    price = models.DecimalField(max_digits=9, decimal_places=3)
    ratio = models.FloatField()
    flag = models.BooleanField()
    day = models.DateField()
    moment = models.DateTimeField()
    clock = models.TimeField()
    span = models.DurationField()
    uid = models.UUIDField()
    data = models.BinaryField()
    document = models.JSONField()

    class Meta:
        app_label, db_table = "shop", "sample"


class Word(models.TextChoices):
    ODD = "100% 'odd' \\ ü"


SAMPLE = {
    "words": Word.ODD,
    "price": decimal.Decimal("1.500"),
    "ratio": 0.25,
    "flag": True,
    "day": datetime.date(2020, 2, 29),
    "moment": datetime.datetime(2020, 2, 29, 1, 2, 3, 4, datetime.UTC),
    "clock": datetime.time(1, 2, 3),
    "span": datetime.timedelta(days=1, microseconds=2),
    "uid": uuid.UUID(int=7),
    "data": b"\x00\xff",
    "document": {"a": [1, None]},
}


class Results(Case):
    def test_change_in_sql_shows_in_both_pods_and_spares_other_rows(self):
        for socket in SOCKETS[:2]:
            with on_pod(socket):
                warm(lambda: (self.read(), read(self.other_id)))
        change(self.id_)
        for socket in SOCKETS[:2]:
            with on_pod(socket):
                until(lambda: request(self.read) == 2)
                self.assertEqual(get(lambda: read(self.other_id)), ["hit"])

    def test_hit_equals_the_databases_answer_for_each_type_of_column_and_parameter(self):
        request(lambda: Sample.objects.create(id=self.id_, **SAMPLE), "post")

        def described():
            # MySQL's statement is refused if it computes with both a time of day and a date.
            rows, others = Sample.objects.filter(id=self.id_), {k: v for k, v in SAMPLE.items() if k != "clock"}
            row = (rows.filter(clock=SAMPLE["clock"]).count(), *rows.filter(**others).values_list().get())
            return [(type(value), bytes(value) if isinstance(value, memoryview) else repr(value)) for value in row]

        self.assertEqual(request(warm(described)), request(described, "post"))
        first, second = request(lambda: [Sample.objects.get(id=self.id_).document for _ in range(2)])
        self.assertEqual((first, first is second), (second, False))

    def test_hit_equals_the_databases_answer_for_each_shape_of_query(self):
        few = Fixed.objects.filter(id__in=[1, 2, 3])
        queries = [
            few.count,
            few.exists,
            Fixed.objects.filter(id=-1).exists,
            Fixed.objects.filter(id=-1).first,
            lambda: few.aggregate(Max("id")),
            lambda: few[:2].count(),
            lambda: list(few.values("version").annotate(n=Count("id"))),
            lambda: list(few.values_list("version").distinct().order_by("id")),
            lambda: sorted(few.values_list("id").union(Fixed.objects.filter(id=9).values_list("id"))),
            lambda: [(row.id, row.version) for row in Fixed.objects.filter(id__lt=250).order_by("-id")],
        ]
        for query in queries:
            cached = request(warm(query))
            with override_settings(FENCELINE_QUERIES=False):
                self.assertEqual(cached, request(query))
        self.assertEqual(request(lambda: (list(few.filter(id__in=[])), few.filter(id__in=[]).count())), ([], 0))

    def test_parameters_that_python_takes_for_equal_have_different_results(self):
        def echo(value):
            return Fixed.objects.filter(id=1).extra(select={"it": "%s"}, select_params=[value]).values_list("it")[0][0]

        def echoes():
            return [repr(echo(value)) for value in (1, True, "1", decimal.Decimal(1), decimal.Decimal("1.0"))]

        self.assertEqual(request(warm(echoes)), request(echoes, "post"))

    def test_unknown_parameter_or_reading_of_the_clock_goes_to_the_database(self):
        class Text(str):
            pass

        warm(self.read)
        self.assertEqual(get(Fixed.objects.extra(where=["'a' = %s"], params=[Text("a")]).exists), ["bypassed"])
        self.assertEqual(get(Fixed.objects.extra(where=["'1' = '%s'"], params=[1]).exists), ["bypassed"])
        if IS_POSTGRES:
            self.assertEqual(
                get(Sample.objects.filter(moment=timezone.now().replace(microsecond=1)).exists), ["bypassed"]
            )

    def test_refused_statement_runs_on_the_database(self):
        warm(self.read)
        for query in (lambda: read(1, Untracked), Sample.objects.filter(moment__lt=Now()).exists):
            self.assertEqual(get(query) + get(query), ["refused"] * 2)

    def test_result_that_is_too_large_is_returned_whole_and_not_stored(self):
        def large():
            rows = Fixed.objects.annotate(it=Value(f"{self.id_}".ljust(20_000))).values_list("it")
            self.assertEqual(len(rows), 1000)

        warm(self.read)
        self.assertEqual([get(large), get(large)], [["miss"], ["miss"]])
        self.assertEqual(commands(lambda: get(large))[-2:], ["FL.QUERY", "FL.OVERSIZE"])

    def test_hit_is_not_in_the_query_log_and_nor_is_the_check(self):
        def logged(work):
            with CaptureQueriesContext(connection) as log:
                return outcomes(work), len(log)

        warm(self.read)
        connection.close()
        self.assertEqual(request(lambda: logged(self.read)), (["hit"], 0))
        self.assertEqual(request(lambda: logged(lambda: read(self.other_id))), (["miss"], 1))

    def test_execute_wrapper_sees_a_hit_and_its_rewriting_is_obeyed(self):
        seen = []

        def commenting(execute, text, params, many, context):
            result = execute(f"{text} /* trace {len(seen)} */", params, many, context)
            seen.append(context.get("fenceline"))
            return result

        def rewriting(execute, text, params, many, context):
            return execute(text, [self.other_id], many, context)

        warm(self.read)
        with connection.execute_wrapper(commenting):
            self.assertEqual(get(self.read) + get(lambda: read(self.other_id)), ["hit", "miss"])
        self.assertEqual(seen, ["hit", "miss"])
        with connection.execute_wrapper(rewriting):
            self.assertEqual(request(lambda: Item.objects.get(id=self.id_).id), self.other_id)
        connection_created.connect(add := lambda connection, **_: connection.execute_wrappers.append(rewriting))
        self.addCleanup(connection_created.disconnect, add)
        with database() as alias:
            self.assertEqual(request(lambda: Item.objects.using(alias).get(id=self.id_).id), self.other_id)


class Choice(Case):
    def setUp(self):
        warm(self.read)

    def assert_not_served(self, work, method="get"):
        self.assertNotIn("hit", request(lambda: outcomes(work), method))

    def test_only_get_and_head_use_the_cache(self):
        methods = ["get", "head", "options", "post", "put", "delete"]
        found = [request(lambda: outcomes(self.read), method)[0] for method in methods]
        self.assertEqual(found + outcomes(self.read), ["hit"] * 2 + ["bypassed"] * 5)
        with override_settings(MIDDLEWARE=[]):
            self.assert_not_served(self.read)

    def test_blocks_ask_for_the_cache_or_leave_it_out(self):
        async def wanted():
            await sync_to_async(self.read)()
            async with uncached_queries():
                await sync_to_async(self.read)()
            await sync_to_async(connections.close_all)()

        self.assertEqual(outcomes(cached_queries(self.read)), ["hit"])
        self.assertEqual(request(lambda: outcomes(cached_queries()(self.read)), "post"), ["hit"])
        self.assertEqual(get(lambda: (uncached_queries(self.read)(), self.read())), ["bypassed", "hit"])
        self.assertEqual(outcomes(lambda: asyncio.run(cached_queries(wanted)())), ["hit", "bypassed"])

    def test_decorator_covers_the_template_that_is_rendered_after_its_view(self):
        template = engines["django"].from_string("{{ read }}")
        url = route(uncached_queries(lambda request: TemplateResponse(request, template, {"read": self.read})))
        self.assertEqual(outcomes(lambda: Client().get(url)), ["bypassed"])

    def test_thread_follows_its_request_and_block_until_the_request_ends(self):
        def start(wait=lambda: None):
            thread = threading.Thread(target=lambda: (wait(), self.read(), connection.close()))
            thread.start()
            return thread

        self.assertEqual(get(lambda: (start().join(), uncached_queries(start)().join())), ["hit", "bypassed"])
        has_ended = threading.Event()
        late = request(lambda: start(has_ended.wait))
        self.assertEqual(outcomes(lambda: (has_ended.set(), late.join())), ["bypassed"])

    def test_asgi_request_uses_the_cache_but_not_in_its_event_loop(self):
        async def view(_):
            self.assertRaises(SynchronousOnlyOperation, self.read)
            return HttpResponse((await Item.objects.aget(id=self.id_)).version)

        async def send(message):
            sent.append(message)

        async def visit():
            inbox = asyncio.Queue()
            inbox.put_nowait({"type": "http.request"})
            await ASGIHandler()({"type": "http", "method": "GET", "path": route(view), "headers": []}, inbox.get, send)

        sent = []
        self.assertEqual((outcomes(lambda: asyncio.run(visit())), sent[1]["body"]), (["hit"], b"1"))

    def test_explicit_transaction_goes_to_the_database(self):
        self.assert_not_served(transaction.atomic(cached_queries(self.read)))
        self.assert_not_served(lambda: (run("begin"), self.read(), run("commit")))

    def test_reads_for_a_write_go_to_the_database(self):
        item = Item(id=self.id_)
        for work in (lambda: Item.objects.get_or_create(id=self.id_), item.refresh_from_db):
            self.assertEqual(get(work) + get(work), ["bypassed"] * 2)
        self.assertEqual(get(Item(id=-1).validate_unique), ["bypassed"])
        models.signals.pre_save.connect(receiver := lambda **_: cached_queries(self.read)(), Shelf)
        self.addCleanup(models.signals.pre_save.disconnect, receiver, Shelf)
        self.assertEqual(get(Shelf(id=self.id_).save), ["bypassed"])

    def test_reads_after_a_lock_go_to_the_database(self):
        locks = [
            transaction.atomic(lambda: Shelf.objects.select_for_update().get(id=self.id_)),
            lambda: run("select pg_advisory_xact_lock(1)" if IS_POSTGRES else "select get_lock('one', 0)"),
        ]
        for lock in locks:
            self.assertEqual(get(lambda lock=lock: (lock(), self.read()))[-1], "bypassed")
        self.assertEqual(get(self.read), ["hit"])

    def test_raw_sql_streaming_and_explain_are_left_alone(self):
        def work():
            rows = Item.objects.filter(id=self.id_)
            self.assertEqual([row.version for row in rows.iterator()], [2])
            self.assertEqual(Item.objects.raw("select * from item where id = %s", [self.id_])[0].version, 2)
            self.assertTrue(rows.explain())
            with connection.cursor() as cursor:
                cursor.execute("select version from item where id = %s", [self.id_])
                self.assertEqual((cursor.description[0][0], cursor.rowcount, list(cursor)), ("version", 1, [(2,)]))

        sql(f"update item set version = 2 where id = {self.id_}")
        self.assertEqual(set(get(work)) - {"bypassed"}, set())

    def test_excluded_tables_and_sessions_are_neither_served_nor_stored(self):
        def joined():
            return Shelf.objects.filter(id__in=Item.objects.filter(id=self.id_).values("id")).exists()

        warm(lambda: read(self.id_, Shelf))
        for entry in (Item, "item", "public.ITEM"):
            with override_settings(FENCELINE_QUERIES_EXCLUDE=[entry]):
                self.assertEqual(
                    get(lambda: (self.read(), joined(), read(self.id_, Shelf))), ["bypassed"] * 2 + ["hit"]
                )
        self.assertEqual(get(joined), ["miss"])
        for _ in range(2):
            self.assert_not_served(Session.objects.filter(pk="none").exists)
