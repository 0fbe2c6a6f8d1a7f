"""Runs traffic on each application's two pods, first with all well and then with faults, and checks every hit.

The argument is JSON from src/scenarios/applications.rs.
"""

import json
import os
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import traffic
from history import INTERVAL_S, HitLog, Keeper
from sites import APPLICATIONS, Site

MAX_LAG_S = 30
REQUESTS_PER_S = 5
# Far more often than in the benchmark, to give the checkers more changes to judge.
ACTIONS_PER_SQL_WRITE = 5
# The least read page is watched in the second pod, so that an old value is sure to be asked for.
WATCH_EVERY_S = 2
SEED = int(os.environ.get("FENCELINE_SEED", "1"))


def print_row(title, cells):
    print(f"{title:<24}" + "".join(f"{cell:>11}" for cell in cells), flush=True)


class Checked:
    """One application, with a checker in each of its servers."""

    def __init__(self, name, setup, logs, stack):
        self.name, self.faults = name, []
        keeper = stack.enter_context(Keeper(setup["url"], logs / f"{name}-snapshots.json", MAX_LAG_S))
        self.logs = [HitLog(logs / f"{name}-hits-{number}.jsonl") for number in range(len(setup["socket_dirs"]))]
        pods = [
            {"FENCELINE_SIDECAR_SOCKET_DIR": folder, "SNAPSHOTS": keeper.path, "HITS": log.path}
            for folder, log in zip(setup["socket_dirs"], self.logs, strict=True)
        ]
        site = stack.enter_context(Site(name, "fenceline", setup["url"], pods, logs))
        self.traffic = APPLICATIONS[name].traffic(site, SEED, ACTIONS_PER_SQL_WRITE)
        self.traffic.log_all_in()

    def run(self, phase, seconds):
        """Prints a row of the report, and returns each pod's hits. A page that does not answer raises."""
        before, end = self.traffic.counts(), time.monotonic() + seconds
        while time.monotonic() < end:
            self.traffic.crawler.get(self.traffic.site.ports[1], self.traffic.public_paths()[0])
            traffic.run([self.traffic], REQUESTS_PER_S, WATCH_EVERY_S)
        sent, pods = self.traffic.counts() - before, [log.since_last_call() for log in self.logs]
        stale = sorted((hit for hits in pods for hit in hits.stale), reverse=True)
        cells = [sent["requests"], sent["writes"], sent["sql_writes"], sent["unseen"], sum(hits.count for hits in pods)]
        late = [sql for stale_s, sql in stale if stale_s > MAX_LAG_S + INTERVAL_S]
        stalest = "too old" if late else f"{stale[0][0] if stale else 0:.1f} s"
        print_row(f"{self.name}, {phase}", [*cells, len(stale), stalest])
        self.expect(not late, f"{phase}: {len(late)} hits were past the bound, such as {late[:1]}")
        self.expect(not sent["unseen"], f"{phase}: users missed their own writes: {dict(self.traffic.unseen_writes)}")
        return pods

    def expect(self, holds, fault):
        if not holds:
            self.faults.append(f"{self.name}: {fault}")

    def all_is_well(self):
        pods = self.run("all is well", 4 * MAX_LAG_S)
        self.expect(all(hits.count > 100 for hits in pods), "a pod had hardly any hits")

    def with_a_sidecar_killed(self):
        _, alive = self.run("sidecar killed", MAX_LAG_S / 2)
        self.expect(alive.count > 0, "the pod that kept its sidecar had no hits")

    def with_connect_killed(self):
        self.traffic.change_rare_page()
        pods = self.run("Connect killed", 2 * MAX_LAG_S)
        # No change reaches the pods now, so a checker that works must see old rows. The heartbeat has stopped too, so
        # hits end after half of `max_lag`, when connections fail their check.
        has_seen_stale = any(stale_s > 5 for hits in pods for stale_s, _ in hits.stale)
        self.expect(has_seen_stale, "the checkers saw no stale hit, so they may be blind")


def main(setups, logs, connect_pid, **_):
    print(f"FENCELINE_SEED={SEED}")
    print_row("", ["requests", "writes", "in SQL", "unseen", "hits", "differed", "stalest"])
    with ExitStack() as stack, ThreadPoolExecutor() as threads:
        applications = list(threads.map(lambda name: Checked(name, setups[name], Path(logs), stack), setups))
        list(threads.map(Checked.all_is_well, applications))
        for setup in setups.values():
            os.kill(setup["sidecar_pids"][0], signal.SIGKILL)
        list(threads.map(Checked.with_a_sidecar_killed, applications))
        os.kill(connect_pid, signal.SIGKILL)
        list(threads.map(Checked.with_connect_killed, applications))
    return "\n".join(fault for application in applications for fault in application.faults) or None


if __name__ == "__main__":
    sys.exit(main(**json.loads(sys.argv[1])))
