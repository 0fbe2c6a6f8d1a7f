"""Which connections get hits, and what happens without a sidecar."""

import os
import signal
import subprocess
import time
from unittest import mock

import django
from django.db import DatabaseError, connection, connections, transaction
from django.db.models import F
from fenceline.django._queries import _links
from world import (
    DRIVER,
    HAS_MAP,
    IS_POSTGRES,
    SOCKETS,
    URL,
    Case,
    Fixed,
    Shelf,
    commands,
    database,
    get,
    on_pod,
    outcomes,
    read,
    request,
    run,
    sql,
    until,
    warm,
)

TABLE = "item (id bigint primary key, version bigint)"


class Connection(Case):
    def setUp(self):
        warm(self.read)

    def empty_database(self):
        """Like a test database, it has the table, with another row."""
        name = f"{URL.path[1:]}_{self.id_}"
        sql(f"create database {name}")
        self.addCleanup(sql, f"drop database {name}")
        sql(f"create table {TABLE}", f"insert into item values ({self.id_}, -1)", NAME=name)
        return name

    def twice(self, work):
        return [request(work), request(work)]


class AnyDatabase(Connection):
    def test_new_connection_costs_one_statement_and_one_command(self):
        def cost():
            connection.close()
            with mock.patch.object(_links, "_run_check", wraps=_links._run_check) as check:
                sent = commands(lambda: self.assertEqual(get(lambda: (self.read(), self.read())), ["hit"] * 2))
            return check.call_count, sent

        # The first try may also fetch the checks, or come before shared memory is attached.
        until(lambda: cost() == (1, ["FL.CHECK"] + ["FL.QUERY"] * (0 if HAS_MAP else 2)))

    def test_second_alias_of_the_source_shares_its_results(self):
        with database() as alias:
            self.assertEqual(get(lambda: self.read(alias)), ["hit"])

    def test_requests_transaction_counts_as_none_until_it_writes(self):
        def view():
            self.read(alias)
            with transaction.atomic(alias):
                self.read(alias)
            read(self.other_id, using=alias)
            self.read(alias)
            Shelf.objects.using(alias).filter(id=self.id_).update(version=F("version") + 1)
            self.read(alias)
            self.read()

        with database(ATOMIC_REQUESTS=True) as alias:
            self.assertEqual(get(view), ["hit", "bypassed", "miss", "hit", "bypassed", "bypassed"])

    def test_requests_transaction_at_repeatable_read_gets_no_hit(self):
        if IS_POSTGRES:
            from django.db.backends.postgresql.psycopg_any import IsolationLevel

            by_default = {"options": "-c default_transaction_isolation=serializable"}
            ways = [{"isolation_level": IsolationLevel.REPEATABLE_READ}, by_default]
        else:
            ways = [{"isolation_level": "repeatable read"}, {"isolation_level": None}]
        for options in ways:
            with database(ATOMIC_REQUESTS=True, OPTIONS=options) as alias:
                self.assertEqual(get(lambda: (self.read(alias), self.read(alias))), ["bypassed"] * 2)
        with database(ATOMIC_REQUESTS=True) as alias:
            self.assertEqual(get(lambda: self.read(alias)), ["hit"])
            statement = "set transaction isolation level repeatable read"
            self.assertEqual(get(lambda: (run(statement, alias), self.read(alias))), ["bypassed"])

    def test_temporary_table_hides_the_cached_one(self):
        request(
            lambda: (run(f"create temporary table {TABLE}"), run(f"insert into item values ({self.id_}, -1)")), "post"
        )
        with database() as alias:
            self.assertEqual(get(lambda: self.read(alias)), ["hit"])
        self.assertEqual(self.twice(self.read), [-1, -1])
        connection.close()
        self.assertEqual(request(warm(self.read)), 1)

    def test_time_zone_is_part_of_the_key(self):
        run("set time zone 'Asia/Tokyo'" if IS_POSTGRES else "set time_zone = '+09:00'")
        self.assertEqual(get(self.read) + get(self.read), ["miss", "hit"])
        with database(TIME_ZONE="Asia/Kolkata") as alias:
            self.assertEqual(get(lambda: self.read(alias)), ["miss"])

    def test_user_without_access_gets_the_databases_error(self):
        user = f"{URL.path[1:]}_{self.id_}"
        sql(f"create user {user}", f"grant select on fixed to {user}")
        with database(USER=user) as alias:
            request(lambda: self.assertRaises(DatabaseError, self.read, alias))

    def test_backend_that_makes_its_own_cursors_is_not_cached(self):
        with database() as alias, self.assertLogs("fenceline") as logs:
            base = type(connections[alias])
            connections[alias].__class__ = type("Tenants", (base,), {"_cursor": base._cursor, "__module__": "tenants"})
            self.assertEqual(get(lambda: self.read(alias)), ["bypassed"])
        self.assertIn("makes its own cursors", logs.output[0])

    def test_forked_workers_get_their_own_answers(self):
        def work(id):
            try:
                found = [request(lambda: Fixed.objects.get(id=id).id) for _ in range(50)]
                os._exit(found != [id] * 50 or get(lambda: read(id, Fixed)) != ["hit"])
            finally:
                os._exit(2)

        connection.close()
        children = [os.fork() or work(id) for id in (11, 12, 13)]
        self.assertEqual([os.waitpid(child, 0)[1] for child in children], [0] * 3)
        self.assertEqual(get(self.read), ["hit"])

    def test_hung_or_dead_sidecar_is_left_alone_and_every_query_answers(self):
        def read_many():
            self.assertEqual(request(lambda: [read(id, Fixed) for id in range(500, 520)]), [1] * 20)

        sidecar = int(os.environ["SPARE_SIDECAR"])
        with on_pod(SOCKETS[2]), self.assertLogs("fenceline") as logs:
            warm(self.read)
            os.kill(sidecar, signal.SIGSTOP)
            try:
                self.assertEqual(len(commands(read_many)), 1)
            finally:
                os.kill(sidecar, signal.SIGCONT)
            warm(self.read)
            os.kill(sidecar, signal.SIGKILL)
            until(lambda: get(self.read) == ["bypassed"])
            with mock.patch.object(time, "monotonic", return_value=time.monotonic() + 60):
                self.assertEqual(len(commands(read_many)), 1)
        self.assertIn("Queries go to the database until a sidecar answers", logs.output[0])


class Postgres(Connection):
    def test_refusal_is_told_of_once_and_a_new_connection_does_not_check_again(self):
        with database(NAME=self.empty_database()) as alias, self.assertLogs("fenceline") as logs:
            self.assertEqual(request(lambda: self.read(alias)), -1)
            connections[alias].close()
            self.assertEqual(commands(lambda: request(lambda: self.read(alias))), [])
            _links._retry_at.clear()
            self.assertIn("FL.CHECK", commands(lambda: request(lambda: self.read(alias))))
        self.assertEqual(len(logs.output), 1, logs.output)

    def test_failed_check_leaves_the_requests_transaction_alive(self):
        def view(alias, first):
            first()
            self.assertEqual(self.read(alias), -1)
            run("update item set version = version", alias)

        name = self.empty_database()
        for has_begun in (False, True):
            with database(NAME=name, ATOMIC_REQUESTS=True) as alias, self.assertLogs("fenceline"):
                request(lambda has_begun=has_begun: view(alias, lambda: has_begun and run("select 1", alias)))

    def test_search_path_decides_the_table(self):
        sql(f"update other.item set version = -1 where id = {self.id_}")
        for statement in ("set search_path = other", "select set_config('search_path', 'other', false)"):
            request(lambda statement=statement: run(statement), "post")
            self.assertEqual(self.twice(self.read), [-1, -1])
            request(lambda: run("reset search_path"), "post")
            self.assertEqual(self.twice(self.read), [1, 1])

    def test_setting_that_a_transaction_or_savepoint_takes_back_is_noticed(self):
        def view():
            savepoint = transaction.savepoint(alias)
            run("set local search_path = other", alias)
            versions = [self.read(alias), self.read(alias)]
            transaction.savepoint_rollback(savepoint, alias)
            versions.append(self.read(alias))
            run("set local search_path = other", alias)
            return [*versions, self.read(alias)]

        sql(f"update other.item set version = -1 where id = {self.id_}")
        with database(ATOMIC_REQUESTS=True) as alias:
            self.assertEqual(request(view), [-1, -1, 1, -1])
            self.assertEqual(request(lambda: self.read(alias)), 1)

    def test_role_without_access_gets_the_databases_error(self):
        role = f"{URL.path[1:]}_{self.id_}"
        sql(f"create role {role}")
        with database() as alias:
            self.assertEqual(get(lambda: self.read(alias)), ["hit"])
            run(f"set role {role}", alias)
            request(lambda: self.assertRaises(DatabaseError, self.read, alias))

    def test_server_side_binding_and_pools_get_hits(self):
        ways = [{"server_side_binding": True}]
        if DRIVER == "psycopg" and django.VERSION >= (5, 1):
            ways.append({"pool": {"min_size": 1, "max_size": 1}})
        for options in ways:
            with database(OPTIONS=options) as alias:
                warm(lambda: self.read(alias))
                connections[alias].close()
                self.assertEqual(get(lambda: self.read(alias)), ["hit"])
                connections[alias].close()
                if "pool" in options:
                    connections[alias].close_pool()


class MySql(Connection):
    def test_connection_that_locked_tables_or_left_autocommit_gets_no_hit(self):
        for statements in (["lock tables item read", "unlock tables"], ["set autocommit = 0"]):
            with database() as alias:
                request(lambda statements=statements: [run(statement, alias) for statement in statements], "post")
                self.assertEqual(get(lambda: self.read(alias)), ["bypassed"])

    def test_connection_from_before_the_import_gets_no_hit(self):
        del connection._fenceline_link
        with self.assertLogs("fenceline"):
            self.assertEqual(outcomes(lambda: request(self.read)), ["bypassed"])


class OtherDatabases(Connection):
    def test_test_database_gets_no_hit(self):
        with database(NAME=self.empty_database()) as alias:
            self.assertEqual(self.twice(lambda: self.read(alias)), [-1, -1])

    def test_clone_gets_no_hit(self):
        name, address = self.empty_database(), f"-h {URL.hostname}"
        sql("drop table item", NAME=name)
        if IS_POSTGRES:
            address += f" -p {URL.port} -U {URL.username}"
            copy = f"pg_dump --no-publications {address} {URL.path[1:]} | psql -q {address} {name}"
        else:
            address = f"--no-defaults {address} -P {URL.port} -u {URL.username}"
            copy = f"mariadb-dump {address} {URL.path[1:]} | mariadb {address} {name}"
        subprocess.run(["bash", "-o", "pipefail", "-c", copy], check=True, stdout=subprocess.DEVNULL)
        sql("update item set version = -1", NAME=name)
        with database(NAME=name) as alias:
            self.assertEqual(self.twice(lambda: self.read(alias)), [-1, -1])


class Use(Connection):
    def test_use_of_another_database_decides_the_table(self):
        name = self.empty_database()
        with database() as alias:
            warm(lambda: self.read(alias))
            request(lambda: run(f"use {name}", alias), "post")
            self.assertEqual(self.twice(lambda: self.read(alias)), [-1, -1])
