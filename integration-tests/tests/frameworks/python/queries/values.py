"""Pages, fragments and other values get their dependencies from their queries."""

import fenceline
import redis
from django.core.cache import cache, caches
from django.db import connection
from django.db.models import F
from django.http import HttpResponse
from django.middleware.csrf import get_token
from django.template import engines
from django.test import Client, override_settings
from django.views.decorators.cache import cache_page
from fenceline.django import complete, uncached_queries
from world import (
    MAX_LAG_S,
    MIDDLEWARE,
    SOCKETS,
    Case,
    Counter,
    Fixed,
    Shelf,
    Untracked,
    catch_up,
    change,
    commands,
    get,
    ids,
    numbers,
    outcomes,
    read,
    request,
    route,
    run,
    until,
    warm,
)

BACKEND = {"BACKEND": "fenceline.django.FencelineCache"}
CACHES = {
    "default": BACKEND,
    "b": {**BACKEND, "LOCATION": SOCKETS[1]},
    "one": {**BACKEND, "LOCATION": f"unix://{SOCKETS[0]}?db=1"},
}
SITE_WIDE = [
    "django.middleware.cache.UpdateCacheMiddleware",
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.middleware.csrf.CsrfViewMiddleware",
    "django.middleware.cache.FetchFromCacheMiddleware",
]
pod = redis.Redis(unix_socket_path=SOCKETS[0], protocol=2)


def life(pattern):
    """Whether the one value whose key matches is `proved`, `bounded` by max_lag, or `missing`."""
    lives = [pod.pttl(key) for key in pod.scan_iter(pattern, count=100_000)]
    return "missing" if not lives else "proved" if max(lives) > MAX_LAG_S * 1000 else "bounded"


class WithCache(Case):
    def setUp(self):
        overridden = override_settings(CACHES=CACHES)
        overridden.enable()
        self.addCleanup(overridden.disable)
        # A sidecar that has just started, or just seen the row inserted, proves nothing yet.
        until(lambda: self.life_of(uncached_queries(self.read)) == "proved")
        warm(self.read)

    def name(self):
        return f"value{self.id_}x{next(numbers)}x"

    def life_of(self, load, around=lambda fill: fill(), **options):
        key = self.name()
        request(lambda: around(lambda: cache.get_or_set(key, lambda: load() or 1, 3600, **options)))
        return life(f":1:{key}")

    def page(self, work):
        name = self.name()
        url = route(cache_page(3600, key_prefix=name)(lambda _: HttpResponse(f"{work()}")))
        return lambda: Client().get(url).content.decode(), f"*cache_page.{name}.*"


class Values(WithCache):
    def test_each_kind_of_value_ends_with_the_rows_of_its_hits_misses_and_raw_statements(self):
        def by_get_then_set(key, load, cache=cache):
            if (value := cache.get(key)) is None:
                cache.set(key, value := load(), 3600)
            return value

        def by_fragment(key, load):
            template = engines["django"].from_string("{% load cache %}{% cache 3600 row key %}{{ it }}{% endcache %}")
            return int(template.render({"key": key, "it": load}))

        def by_client(key, load):
            return int(client.get_or_load(f":1:{key}", lambda: str(load())))

        def raw(id):
            with connection.cursor() as cursor:
                cursor.execute("select version from item where id = %s", [id])
                return cursor.fetchone()[0]

        def show(way, source):
            key, id, loads = self.name(), next(ids), []
            changed.append(id)
            if source == "hit":
                warm(lambda: read(id))

            def load():
                loads.append(None)
                return raw(id) if source == "raw" else read(id)

            if way == "page":
                visit, _ = self.page(load)
                return lambda: (int(visit()), len(loads))
            return lambda: (request(lambda: way(key, load)), len(loads))

        client, changed = fenceline.Client(SOCKETS[0]), []
        self.addCleanup(client.close)
        ways = [lambda key, load: cache.get_or_set(key, load, 3600), by_get_then_set, by_fragment, by_client, "page"]
        ways.append(lambda key, load: by_get_then_set(key, load, caches["one"]))
        shows = [show(way, source) for way in ways for source in ("hit", "miss", "raw")]
        for each in shows:
            # The second load count equals the first once the value is stored.
            until(lambda each=each: each() == each())
        for id in changed:
            change(id)
        catch_up()
        # An unproved value would end by itself after max_lag.
        until(lambda: [each()[0] for each in shows] == [2] * len(shows), MAX_LAG_S / 2)

    def test_value_is_proved_only_if_nothing_was_read_before_it_or_it_is_marked(self):
        def after(first):
            return lambda fill: (first(), fill())

        def in_block(fill):
            with complete():
                fill()

        def value():
            return cache.get_or_set(f"inner{self.id_}", self.read, 3600)

        request(value)
        self.assertEqual(
            [self.life_of(load) for load in (self.read, uncached_queries(self.read), value)], ["proved"] * 3
        )
        for first in (self.read, lambda: run("select 1"), value):
            self.assertEqual(self.life_of(self.read, after(first)), "bounded")
            self.assertEqual(self.life_of(self.read, after(first), complete=True), "proved")
            self.assertEqual(self.life_of(self.read, lambda fill, first=first: (first(), in_block(fill))), "proved")
            self.assertEqual(
                self.life_of(self.read, lambda fill, first=first: in_block(lambda: after(first)(fill))), "bounded"
            )
        cache.get_or_set(key := self.name(), self.read, 3600)
        self.assertEqual(life(f":1:{key}"), "bounded")

    def test_statement_without_tags_leaves_a_value_unproved_but_stored(self):
        others = [
            lambda: read(1, Untracked),
            lambda: run("select * from untracked"),
            lambda: Counter.objects.filter(id=self.id_).update(version=F("version") + 1),
        ]
        for other in others:
            self.assertEqual(self.life_of(lambda other=other: (self.read(), other()), complete=True), "bounded")

    def test_value_in_another_sidecar_is_stored_without_the_first_ones_receipts(self):
        key = self.name()
        self.assertEqual(
            [request(lambda n=n: caches["b"].get_or_set(key, lambda: self.read() + n)) for n in (0, 1)], [1, 1]
        )

    def test_page_is_proved_also_when_its_view_opens_the_connection(self):
        show, keys = self.page(lambda: (self.read(), read(self.other_id)))
        connection.close()
        self.assertEqual((show(), life(keys)), ("(1, 1)", "proved"))

    def test_page_with_thousands_of_tags_is_proved_and_ends_with_a_row(self):
        def work():
            lists = [range(first, first + 100) for first in range(0, 2500, 100)]
            return read(self.id_, Shelf), sum(Fixed.objects.filter(id__in=each).count() for each in lists)

        def proved_page():
            """It depends on whole tables, and a recent change of one would cut its life short."""
            show, keys = self.page(uncached_queries(work))
            self.assertEqual(show(), "(1, 1000)")
            return life(keys) == "proved" and keys

        keys = until(proved_page)
        change(self.id_, "shelf")
        until(lambda: life(keys) == "missing")

    def test_no_tags_are_asked_for_while_no_miss_is_open(self):
        def statement():
            self.assertEqual(
                commands(lambda: run("select * from fixed where id = 1")).count("FL.TAGS"), expected.pop(0)
            )

        key, expected = self.name(), [0, 1, 0, 0]
        request(lambda: (statement(), cache.get(key), statement(), cache.set(key, 1), statement()))
        request(lambda: (cache.get(self.name()), statement()), "post")

    def test_lock_in_the_cache_sends_later_reads_to_the_database(self):
        self.assertEqual(get(lambda: (cache.add(self.name(), 1), self.read())), ["bypassed"])

    def test_visitors_page_with_a_form_and_a_counter_is_cached_in_either_order_of_middleware(self):
        def view(request):
            Counter.objects.filter(id=self.id_).update(version=F("version") + 1)
            return HttpResponse(f"{self.read()} {get_token(request)}")

        for middleware in ([MIDDLEWARE, *SITE_WIDE], [SITE_WIDE[0], MIDDLEWARE, *SITE_WIDE[1:]]):
            with override_settings(MIDDLEWARE=middleware):
                visitor, url = Client(), route(view)
                self.assertIn("fenceline_token", visitor.get(url).cookies)
                until(lambda visitor=visitor, url=url: visitor.get(url).content == visitor.get(url).content)
                self.assertEqual(visitor.get(url).cookies, {})


class Thousands(WithCache):
    def test_page_of_more_hits_than_a_fill_can_name_is_stored_unproved(self):
        def work():
            return sum(Fixed.objects.filter(id=id).exists() for id in range(1900))

        def life_of_a_page_of_hits():
            show, keys = self.page(work)
            return outcomes(show).count("hit") > 1792 and life(keys)

        until(lambda: life_of_a_page_of_hits() == "bounded")
