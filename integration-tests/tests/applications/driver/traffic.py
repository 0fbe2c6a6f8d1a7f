"""People who browse a site and sometimes write, and a writer in SQL. The same seed gives the same traffic."""

import random
import time
from collections import Counter

import psycopg
from browser import Browser

PEOPLE = 36
# A write takes three requests: the form, the POST and the redirect. So one request in 20 writes.
ACTIONS_PER_WRITE = 18


class Person(Browser):
    def __init__(self, login):
        super().__init__()
        self.login = login


class Traffic:
    """A subclass describes one application.

    It has `LOGGED_IN`, and the weights `READS` and `WRITES` by the names of its methods. A read gives a path. A write
    gets its form from the pod `here`, posts it to the pod `there`, follows the redirect `here`, and tells whether that
    page shows the write. `public_paths` begins with the least read page, whose row `change_rare_page` changes.
    """

    def __init__(self, site, seed, actions_per_sql_write):
        self.site, self.random, self.actions_per_sql_write = site, random.Random(seed), actions_per_sql_write
        self.database = psycopg.connect(site.admin_url, autocommit=True, application_name="driver")
        self.people = [Person(f"user{n}" if n < self.LOGGED_IN else None) for n in range(PEOPLE)]
        self.crawler = Browser()
        self.actions, self.writes, self.sql_writes, self.unseen_writes = 0, 0, 0, Counter()
        # A peer's failed actions are counted. Any other's end the run.
        self.may_fail, self.failed = False, 0

    @property
    def requests(self):
        return sum(person.requests for person in [*self.people, self.crawler])

    def counts(self):
        faults = {"unseen": self.unseen_writes.total(), "failed": self.failed}
        return Counter(requests=self.requests, writes=self.writes, sql_writes=self.sql_writes, **faults)

    def rows(self, sql, *params):
        return self.database.execute(sql, params or None).fetchall()

    def popular(self, items):
        """Chooses by Zipf's law: the second is half as likely as the first."""
        return self.random.choices(items, [1 / rank for rank in range(1, len(items) + 1)])[0]

    def weighted(self, weights):
        return self.random.choices(list(weights), list(weights.values()))[0]

    def log_all_in(self):
        for person in self.people[: self.LOGGED_IN]:
            self.log_in(person, *self.site.ports)

    def act(self):
        try:
            self._act()
        except AssertionError:
            if not self.may_fail:
                raise
            self.failed += 1

    def _act(self):
        self.actions += 1
        here, there = self.random.sample(self.site.ports, 2)
        if self.actions % self.actions_per_sql_write == 0:
            self.sql_writes += 1
            self.write_in_sql()
        if self.actions % ACTIONS_PER_WRITE:
            person = self.random.choice(self.people)
            person.get(here, getattr(self, self.weighted(self.READS))(person))
            return
        self.writes += 1
        name = self.weighted(self.WRITES)
        person = self.random.choice(self.people if name in self.OPEN_TO_VISITORS else self.people[: self.LOGGED_IN])
        if not getattr(self, name)(person, here, there, f"Mark{self.random.getrandbits(32)}x"):
            self.unseen_writes[name] += 1


def run(traffics, per_second, seconds):
    """Gives each traffic the same actions, in turn, at this rate of requests or as near to it as the machine allows.

    Returns the rate that was reached.
    """
    start, first, turns = time.monotonic(), traffics[0].requests, list(traffics)
    while (elapsed := time.monotonic() - start) < seconds:
        time.sleep(max(0, (traffics[0].requests - first) / per_second - elapsed))
        random.shuffle(turns)
        for traffic in turns:
            traffic.act()
    return (traffics[0].requests - first) / (time.monotonic() - start)
