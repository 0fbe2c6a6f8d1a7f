"""Users read their own writes, by table."""

from django.db import transaction
from django.db.models import F
from django.http import HttpResponse
from django.test import Client, override_settings
from django.views.decorators.cache import cache_control
from fenceline._tables import table_set
from world import (
    MIDDLEWARE,
    SOCKETS,
    Case,
    Counter,
    Item,
    Shelf,
    get,
    on_pod,
    outcomes,
    read,
    request,
    route,
    run,
    until,
    warm,
)

before_the_route = []


def middleware(get_response):
    return lambda request: [work() for work in before_the_route] and None or get_response(request)


def bump(id, model=Item):
    model.objects.filter(id=id).update(version=F("version") + 1)


def tables_of(client):
    """None stands for all."""
    _, has_tables, tables = client.cookies["fenceline_token"].value.split(":")[0].partition("~")
    return int(tables, 16) if has_tables else None


class OwnWrites(Case):
    def both_tables(self):
        return read(self.other_id), read(self.other_id, Shelf)

    def test_writer_misses_on_that_table_in_another_pod_until_it_has_caught_up(self):
        author = Client()
        with on_pod(SOCKETS[1]):
            warm(lambda: (self.read(), self.both_tables()))
        request(transaction.atomic(lambda: bump(self.id_)), "post", author)
        with on_pod(SOCKETS[1]):
            self.assertEqual(request(self.read, client=author), 2)
            self.assertEqual([get(self.both_tables, author), get(self.both_tables)], [["miss", "hit"], ["hit", "hit"]])
            until(lambda: get(self.both_tables, author) == ["hit", "hit"])

    def test_token_unites_tables_and_has_all_after_an_unknown_statement(self):
        author = Client()
        request(lambda: bump(self.id_), "post", author)
        request(lambda: bump(self.id_, Shelf), "post", author)
        self.assertEqual(tables_of(author), table_set("item") | table_set("shelf"))
        request(lambda: run("call nothing()"), "post", author)
        self.assertIsNone(tables_of(author))

    def test_get_reads_its_own_write_and_passes_it_on_unless_its_answer_is_public(self):
        warm(lambda: (self.read(), self.both_tables()))
        visitor = Client()
        self.assertEqual(request(lambda: (bump(self.id_), self.read())[1], client=visitor), 2)
        self.assertEqual(get(self.both_tables, visitor), ["miss", "hit"])
        public = route(cache_control(public=True)(lambda _: bump(self.id_) or HttpResponse()))
        self.assertEqual((tables_of(visitor), Client().get(public).cookies), (table_set("item"), {}))

    def test_route_that_has_written_a_table_no_longer_reads_it_from_the_cache(self):
        def count(_):
            counter = Counter.objects.get(id=self.id_)
            counter.version += 1
            counter.save()
            return HttpResponse(self.read())

        def counter():
            return read(self.other_id, Counter)

        warm(lambda: (self.read(), read(self.id_, Counter), counter()))
        url = route(count)
        visits = [outcomes(lambda: Client().get(url)) for _ in range(20)]
        self.assertEqual(visits, [["hit", "hit"]] + [["bypassed", "hit"]] * 19)
        self.assertEqual((read(self.id_, Counter), get(counter)), (21, ["hit"]))
        before_the_route.append(counter)
        with override_settings(MIDDLEWARE=[MIDDLEWARE, f"{__name__}.middleware"]):
            self.assertEqual(outcomes(lambda: request(counter)), ["bypassed", "hit"])
