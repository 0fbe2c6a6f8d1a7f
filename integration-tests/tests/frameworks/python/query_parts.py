"""The parts of the query cache that need no server."""

import datetime
import decimal
import os
import pickle
import time
import unittest
import uuid
import zoneinfo
from unittest import mock

import django
from django.conf import settings
from django.core import checks
from django.core.exceptions import ImproperlyConfigured
from django.test import override_settings

MIDDLEWARE = "fenceline.django.FencelineMiddleware"
settings.configure(INSTALLED_APPS=["django.contrib.contenttypes"], MIDDLEWARE=[MIDDLEWARE])
django.setup()

from fenceline._query_trail import QueryTrail
from fenceline._tables import ALL_TABLES, MAX_UNASKED, Written, table_set
from fenceline._token import Bound, Token
from fenceline.django import FencelineMiddleware, _queries, _settings
from fenceline.django._queries import _parameters, _rows
from fenceline.django._queries._sql import Statement, with_placeholders


class Statements(unittest.TestCase):
    def assert_only(self, quality, these, others):
        self.assertEqual([sql for sql in these + others if getattr(Statement(sql), quality)], these)

    def test_placeholders_become_the_databases_unless_their_meaning_is_unclear(self):
        sql = "select a %% 2, '100%%s' from t where b in (%s, %s)"
        self.assertEqual(with_placeholders(sql, "postgres"), ("select a % 2, '100%s' from t where b in ($1, $2)", 2))
        self.assertEqual(with_placeholders("update t set a = %(a)s", "mysql"), ("update t set a = ?", 1))
        for unclear in ("select '%s'", "select 1 -- %s", "select %s0", "select %d", "select 1 % 2", "select %"):
            self.assertIsNone(with_placeholders(unclear, "postgres")[0], unclear)

    def test_only_plain_reads_and_writes_keep_a_connections_settings(self):
        plain = [
            "(select 1) union (select 2)",
            'INSERT INTO "t" ("a") VALUES (%s) ON CONFLICT("a") DO UPDATE SET "b" = 1 RETURNING "t"."id"',
            "insert into shop.t(a) values (lower(%s))",
            'UPDATE "t" SET "a" = ("t"."a" + %s)',
            "delete from t where a in (1)",
            'SAVEPOINT "s1"',
        ]
        others = ["set role a", "reset all", "discard all", "use a", "call a()", "alter table t drop a", "show a", ""]
        others += ["select set_config('a', 'b', false)", "update t set a = mine()", "insert into t select mine(1)"]
        self.assert_only("keeps_settings", plain, [*others, "delete from t; set role a"])

    def test_locks_are_recognised(self):
        locks = ["select 1 FOR NO KEY UPDATE", "select 1 for share", "select 1 lock in share mode", "lock table t"]
        locks += ["select pg_try_advisory_xact_lock(1)", "select GET_LOCK('a', 1)"]
        self.assert_only("locks", locks, ["select 'for update'", 'update t set "lock" = 1', "set lock_timeout = 1"])

    def test_table_has_the_bit_that_the_sidecar_gives_it(self):
        self.assertEqual(f"{table_set('Product'):x}", "20000000000000000000000000000000000000000000")


class Encodings(unittest.TestCase):
    def test_parameters_of_another_type_or_value_have_another_key(self):
        moment = datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC)
        values = [
            None,
            "None",
            "",
            1,
            True,
            1.0,
            "1",
            b"1",
            "31",
            decimal.Decimal(1),
            decimal.Decimal("1.0"),
            0.0,
            -0.0,
        ]
        values += [[1], ["1"], [[1]], [None], ["NULL"], ["a,b"], ["a", "b"], uuid.UUID(int=1), str(uuid.UUID(int=1))]
        values += [
            moment,
            moment.replace(tzinfo=None),
            moment.astimezone(zoneinfo.ZoneInfo("Asia/Tokyo")),
            moment.date(),
        ]
        lists = [[], ["a', 'b"], ["a", "b"], *([value] for value in values), *([value, 0.5] for value in values)]
        self.assertEqual(len({_parameters.for_key(each, "postgres") for each in lists}), len(lists))

    def test_parameters_go_to_the_sidecar_by_their_kind(self):
        words = _parameters.for_wire([None, -7, True, "now", uuid.UUID(int=1), 0.5, ["now", None]], "postgres")
        self.assertEqual(words, [b"n", b"i-7", b"o", b"tnow", f"t{uuid.UUID(int=1)}".encode(), b"o", b't{"now",NULL}'])
        endless = []
        endless.append(endless)
        for value, dialect in ((object(), "postgres"), ((1,), "postgres"), ([1], "mysql"), (endless, "postgres")):
            self.assertRaises(ValueError, _parameters.for_key, [value], dialect)
        for value in ("\ud800", "x" * 300_000):
            self.assertRaises(ValueError, _parameters.for_wire, [value], "postgres")

    def test_rows_come_back_with_their_types(self):
        moment = datetime.datetime(2020, 11, 1, 1, 30, fold=1, tzinfo=zoneinfo.ZoneInfo("America/New_York"))
        rows = [(moment, decimal.Decimal("1.50"), uuid.UUID(int=1), {"a": [None]}, float("inf"))]
        self.assertEqual(repr(_rows.decode(_rows.encode(b"head", rows, 1000), 4)), repr(rows))
        views = [(memoryview(b"ab").cast("c"), memoryview(b""))]
        self.assertEqual(_rows.decode(_rows.encode(b"", views, 1000), 0), views)

    def test_other_types_are_neither_stored_nor_loaded(self):
        self.assertRaises(pickle.PicklingError, _rows.encode, b"", [(Token(),)], 1000)
        for value in (pickle.dumps([(Token(),)]), pickle.dumps([(os.getcwd,)]), pickle.dumps(1), b"", b"\x80\x05junk"):
            self.assertIsNone(_rows.decode(value, 0))

    def test_encoding_stops_at_its_limit(self):
        for rows in ([(1,)] * 1001, [(bytes(1 << 20),)], [(str(n) * 1000,) for n in range(200)] + [(Token(),)]):
            self.assertRaises(_rows.TooLarge, _rows.encode, b"", rows, 1000)


class Bookkeeping(unittest.TestCase):
    def test_token_unites_tables_until_their_commit_is_past_the_bound(self):
        now = int(time.time() * 1000)
        old, new, plain = (Token.parse(text) for text in (f"{now - 9000}~1", f"{now}~A0", f"{now - 9000}"))
        self.assertEqual([str(old.merged(new)), str(new.merged(plain))], [f"{now}~a1", f"{now}"])
        with mock.patch.object(Bound, "max_lag_ms", 8000):
            self.assertEqual({str(each.merged(new)) for each in (old, plain, Token())}, {f"{now}~a0"})
        for bad in (f"{now}~", f"{now}~g", f"{now}~{'1' * 65}"):
            self.assertFalse(Token.parse(bad))

    def test_writes_count_as_all_tables_without_an_answer_or_past_their_cap(self):
        written = Written(write=("mysql", "one"))
        self.assertEqual([written.tables(ask) for ask in (None, lambda _: ALL_TABLES)], [ALL_TABLES] * 2)
        self.assertEqual([written.tables(lambda _: 4), written.tables(None)], [4, 4])
        for number in range(MAX_UNASKED + 1):
            written.add(Written(write=("mysql", str(number))))
        self.assertEqual(written.tables(lambda _: 4), ALL_TABLES)

    def test_too_many_tags_become_their_tables_and_too_many_receipts_become_an_age(self):
        trail = QueryTrail()
        start = trail.steps()
        trail.add_tags([b"fl:t:shop:public.a:id=%d" % id for id in range(3000)])
        self.assertEqual(trail.since(start, is_same_sidecar=True), ({b"fl:t:shop:public.a:*"}, set(), True, 0))
        for number in range(3000):
            trail.add_hit(3000 - number, b"%d" % number)
        self.assertEqual(trail.since(start, is_same_sidecar=True)[2:], (False, 3000))
        self.assertEqual(trail.since(start, is_same_sidecar=False), ((), (), False, 3000))


class Settings(unittest.TestCase):
    def found(self, **overrides):
        with override_settings(**{"FENCELINE_QUERIES": True, **overrides}):
            return [message.id for message in checks.run_checks()]

    def test_checks_tell_of_each_mistake(self):
        self.assertEqual(self.found(FENCELINE_QUERIES_EXCLUDE=["contenttypes.ContentType", "django_content_type"]), [])
        self.assertEqual(self.found(MIDDLEWARE=[]), ["fenceline.W002"])
        self.assertEqual(self.found(MIDDLEWARE=[], FENCELINE_QUERIES=False), [])
        self.assertEqual(self.found(FENCELINE_QUERIES_EXCLUDE=["contenttypes.Typo"]), ["fenceline.W004"])

    def test_bad_setting_fails_the_check_and_the_start(self):
        excludes = [{"FENCELINE_QUERIES_EXCLUDE": value} for value in ("orders", [1], None)]
        for bad in ({"FENCELINE_QUERIES": "false"}, *excludes):
            self.assertEqual(self.found(**bad), ["fenceline.E001"])
            with override_settings(**{"FENCELINE_QUERIES": True, **bad}):
                self.assertRaisesRegex(ImproperlyConfigured, "Set it to", FencelineMiddleware, print)

    def test_untested_version_caches_nothing_and_says_so_once(self):
        with mock.patch.object(django, "VERSION", (6, 2, 0, "final", 0)), self.assertLogs("fenceline") as logs:
            self.assertEqual(self.found(), ["fenceline.W003"])
            with override_settings(FENCELINE_QUERIES=True):
                FencelineMiddleware(print)
                self.assertFalse(_queries.is_on())
        self.assertEqual(len(logs.output), 1)

    def test_model_is_excluded_by_its_label(self):
        with override_settings(FENCELINE_QUERIES_EXCLUDE=["contenttypes.ContentType"]):
            expected = table_set("django_content_type") | table_set("django_session")
            self.assertEqual(_settings.excluded_tables(), expected)

    def test_queries_use_the_socket_of_the_first_fenceline_cache(self):
        for location in ("/pod/resp.sock", "unix:///pod/resp.sock?db=1", ["unix:///pod/resp.sock"]):
            with override_settings(CACHES={"default": {"BACKEND": _settings.BACKEND, "LOCATION": location}}):
                self.assertEqual(_settings.query_socket(), "/pod/resp.sock")


if unittest.main(exit=False).result.wasSuccessful():
    print("passed")
