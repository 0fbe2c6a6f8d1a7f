"""What a site has cost so far, in processor time and in statements at the database."""

import os
from collections import Counter
from pathlib import Path

import psycopg
from sites import ROLE

# Whatever else the application's login runs counts as a SELECT, so a cache's own checks count against it.
NOT_A_SELECT = r"^\s*(insert|update|delete|begin|commit|rollback|savepoint|release|set|deallocate)\M"


def cpu_s(pid):
    """The processor time of a process and its running children."""
    fields = Path(f"/proc/{pid}/stat").read_text().rsplit(")", 1)[1].split()
    children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK") + sum(map(cpu_s, children))


class Meter:
    """`cache_pids` are the sidecars or Redis."""

    def __init__(self, traffic, cache_pids):
        self.traffic, self.cache_pids, self.backends_s = traffic, cache_pids, {}
        self.database = traffic.database.info.dbname
        self.server = psycopg.connect(traffic.site.admin_url, dbname="postgres", autocommit=True)
        self.last, self.last_calls = Counter(), Counter()
        # The SELECTs between the last two calls of `since_last_call`, by their text.
        self.statements = Counter()

    def since_last_call(self):
        times = {
            "application_s": sum(cpu_s(server.pid) for server in self.traffic.site.servers),
            "cache_s": sum(map(cpu_s, self.cache_pids)),
            "database_s": self._database_s(),
        }
        totals = Counter(times, total_s=sum(times.values()), selects=self._selects(), **self.traffic.counts())
        spent, self.last = totals - self.last, totals
        return spent

    def _selects(self):
        assert self.server.execute("select dealloc from pg_stat_statements_info").fetchone() == (0,), "counts were lost"
        sql = """select query, sum(calls)::bigint from pg_stat_statements join pg_database d on d.oid = dbid
                 where datname = %s and userid = %s::regrole and query !~* %s group by query"""
        calls = Counter(dict(self.server.execute(sql, [self.database, ROLE, NOT_A_SELECT])))
        self.statements, self.last_calls = calls - self.last_calls, calls
        return calls.total()

    def _database_s(self):
        """Every session but the driver's, so also the connector's and the invalidator's."""
        sql = """select pid from pg_stat_activity
                 where datname = %s and application_name <> 'driver' and backend_type <> 'autovacuum worker'"""
        for (pid,) in self.server.execute(sql, [self.database]):
            try:
                self.backends_s[pid] = cpu_s(pid)
            except (FileNotFoundError, ProcessLookupError):
                continue
        return sum(self.backends_s.values())
