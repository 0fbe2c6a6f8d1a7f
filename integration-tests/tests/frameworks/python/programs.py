"""Random programs of Django's idioms, run as requests in two pods beside a writer in SQL.

A row's version only grows, so the times of its commits are the whole history. Each cached value maps the rows that it
came from to their versions. A negative version is never committed. FENCELINE_SEED chooses the programs, though not how
they interleave. With QUERIES in the environment, the queries are cached too.
"""

import collections
import itertools
import os
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import shop
from django.core.cache import caches
from django.db import connection, transaction
from django.http import HttpResponse
from django.test import Client
from django.urls import path
from fenceline.django import cached_queries, depends_on, query_answered

SEED = int(os.environ.get("FENCELINE_SEED", "1"))
ROUNDS = 20 if "FENCELINE_SWEEP" in os.environ else 3
THREADS, PROGRAMS_EACH = 12, 6
ROWS = range(100, 220)
UPDATE = "update item set version = version + 1 where id = %s returning version"

committed_at, faults, uncommitted = {}, [], itertools.count(-1, -1)
outcomes = collections.Counter()
query_answered.connect(lambda outcome, **_: outcomes.update([outcome]), weak=False)


def note_commit(id, version):
    committed_at[id, version] = time.monotonic()


def partner(id):
    return ROWS[(id + 1 - ROWS[0]) % len(ROWS)]


class Program:
    def __init__(self, name, cache):
        self.name, self.cache, self.random, self.began = name, cache, random.Random(name), time.monotonic()
        self.rows = self.random.choices(ROWS[:-1], k=1)
        self.rows.append(partner(self.rows[0]))
        # The rows in the program's variables, the versions that it has written, and what it has done.
        self.held, self.committed, self.uncommitted, self.steps, self.loads = {}, {}, set(), [], 0

    def row(self, id):
        self.loads += 1
        return {id: self.held[id] if id in self.held else shop.read(id)}

    def check(self, value, shows_own_writes=True):
        for id, version in value.items():
            if version < 0:
                fault = version not in self.uncommitted and "never committed"
            elif committed_at.get((id, version + 1), self.began) + shop.MAX_LAG_S < self.began:
                fault = "past the bound"
            else:
                fault = shows_own_writes and version < self.committed.get(id, 0) and "older than its own write"
            if fault:
                faults.append(f"{self.name}: row {id} at {version} is {fault}, after {self.steps}")
        return value

    def get_or_set(self, id):
        keys = [shop.row_key(id)] if shop.CACHES_QUERIES else None
        return self.check(self.cache.get_or_set(f"item:{id}", lambda: self.row(id), 3600, depends_on=keys))

    def get_then_set(self, id):
        if (value := self.cache.get(f"item:{id}")) is None:
            if shop.CACHES_QUERIES:
                # With no rule, only a query makes the `set` a fill, and the other pod gets no tags from it.
                depends_on(shop.row_key(id))
                self.held.pop(id, None)
            value = self.row(id)
            if self.random.random() < 0.2:
                self.be_overtaken(id)
            self.cache.set(f"item:{id}", value, 3600)
        return self.check(value)

    def nested(self, id):
        def load():
            return {**self.get_or_set(id), **self.row(partner(id))}

        return self.check(self.cache.get_or_set(f"pair:{id}", load, 3600, depends_on=[shop.row_key(partner(id))]))

    def nested_twice(self, id):
        return self.check(
            self.cache.get_or_set(f"page:{id}", lambda: self.nested(id), 3600, depends_on=[shop.row_key(0)])
        )

    def query(self, id):
        return self.check({id: shop.read(id)})

    def query_both(self, id):
        return self.check(dict(shop.Item.objects.filter(id__in=[id, partner(id)]).values_list("id", "version")))

    def without_dependencies(self, id):
        """It may use rows that the program holds, so only the adapter can tell whether it is complete."""
        value = self.cache.get_or_set(f"loose:{id}", lambda: {**self.row(id), **self.row(partner(id))}, 3600)
        return self.check(value, shows_own_writes=False)

    def marked_complete(self, id):
        value = self.cache.get_or_set(f"whole:{id}", lambda: self.query_both(id), 3600, complete=True)
        return self.check(value, shows_own_writes=False)

    def hold(self, id):
        self.held[id] = shop.read(id)

    def hold_cached(self, id):
        self.held.update(self.get_or_set(id))

    def be_overtaken(self, id):
        """The row changes, and the program goes on only after the invalidation has settled."""
        if not connection.in_atomic_block:
            note_commit(id, shop.sql(UPDATE, id))
            time.sleep(2)

    def hold_and_be_overtaken(self, id):
        self.hold(id)
        self.be_overtaken(id)
        self.run(self.READS, 1)

    def commit(self, id):
        with transaction.atomic(), connection.cursor() as cursor:
            cursor.execute(UPDATE, [id])
            [version] = cursor.fetchone()
        note_commit(id, version)
        self.committed[id] = self.held[id] = version

    def roll_back(self, id):
        to_savepoint = self.random.random() < 0.5
        with transaction.atomic():
            with transaction.atomic(savepoint=to_savepoint):
                self.held[id] = next(uncommitted)
                self.uncommitted.add(self.held[id])
                shop.Item.objects.filter(id=id).update(version=self.held[id])
                self.run(self.READS, 2)
                transaction.set_rollback(True)
            if to_savepoint:
                self.run(self.READS, 1)

    def read_in_transaction(self, _):
        with transaction.atomic():
            self.run([*self.READS, Program.hold], 2)

    READS = (get_or_set, get_then_set, nested, nested_twice)
    if shop.CACHES_QUERIES:
        READS += (query, query_both, without_dependencies, marked_complete)
    STEPS = (*READS, *READS, hold, hold_cached, hold_and_be_overtaken, commit, roll_back, read_in_transaction)

    def run(self, choices, count):
        for _ in range(count):
            step, id = self.random.choice(choices), self.random.choice(self.rows)
            self.steps.append(f"{step.__name__}({id})")
            step(self, id)


def view(request, name, alias):
    Program(name, caches[alias]).run(Program.STEPS, 4)
    return HttpResponse()


def run_programs(name):
    for number in range(PROGRAMS_EACH):
        # A route that has written would no longer use the query cache.
        shop.urlpatterns.append(path(f"program/{name}-{number}/<alias>", view, {"name": f"{name}-{number}"}))
        assert Client().get(f"/program/{name}-{number}/{('default', 'b')[number % 2]}").status_code == 200
    connection.close()


def write(stop):
    rows = random.Random(SEED)
    while not stop.wait(0.2):
        id = rows.choice(ROWS)
        note_commit(id, shop.sql(UPDATE, id))


def audit():
    """Once the pods have caught up, all that they hold must be what the database holds."""
    shop.catch_up()
    truth = dict(shop.Item.objects.values_list("id", "version"))
    keys, count = [f"{kind}:{id}" for kind in ("item", "pair", "page") for id in ROWS], 0
    for alias in ("default", "b"):
        for key, value in caches[alias].get_many(keys).items():
            count += 1
            if any(truth[id] != version for id, version in value.items()):
                faults.append(f"{key} in {alias} is {value}, and the database has {[truth[id] for id in value]}")
    return count + audit_queries(truth) if shop.CACHES_QUERIES else count


@cached_queries()
def audit_queries(truth):
    """It also fills the cache for the next round."""
    program = Program("audit", caches["default"])
    values = [step(id) for id in ROWS for step in (program.query, program.query_both)]
    for value in values:
        if any(truth[id] != version for id, version in value.items()):
            faults.append(f"queries give {value}, and the database has {[truth[id] for id in value]}")
    return len(values)


def loads_of_everything():
    programs = [Program("all", caches[alias]) for alias in ("default", "b")]
    for program, id in itertools.product(programs, ROWS):
        for step in (Program.get_or_set, Program.nested, Program.nested_twice):
            step(program, id)
    return sum(program.loads for program in programs)


print(f"FENCELINE_SEED={SEED}")
shop.catch_up()
audited = 0
for round in range(ROUNDS):
    stop = threading.Event()
    with ThreadPoolExecutor(THREADS + 1) as threads:
        writer = threads.submit(write, stop)
        try:
            list(threads.map(run_programs, [f"{SEED}-{round}-{thread}" for thread in range(THREADS)]))
        finally:
            stop.set()
        writer.result()
    audited += audit()
    assert not faults, "\n".join(faults[:10])

# A value that was filled soon after a change lasts for half of max_lag.
time.sleep(shop.MAX_LAG_S + 1)
loads_of_everything()
time.sleep(shop.MAX_LAG_S + 1)
loads = loads_of_everything()
if shop.CACHES_QUERIES:
    # Values that were wrongly taken for complete would have outlived those pauses.
    for id, step in itertools.product(ROWS, (Program.without_dependencies, Program.marked_complete)):
        step(Program("last", caches["default"]), id)
    print(f"queries: {dict(outcomes)}")
    assert outcomes["hit"] > ROUNDS * 100, outcomes
print(f"{ROUNDS * THREADS * PROGRAMS_EACH} programs, {len(committed_at)} commits, {audited} values audited")
assert not faults and audited > ROUNDS * 20 and not loads, (faults[:10], loads)
print("passed")
