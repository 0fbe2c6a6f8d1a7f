"""Gives the same traffic to each application with no cache, with Fenceline and with its peers, an action each in turn.

Each has a database and two pods of its own. The argument is JSON from src/scenarios/applications.rs.
"""

import json
import os
import statistics
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import traffic
from browser import Browser
from costs import Meter, cpu_s
from sites import APPLICATIONS, Site, create_database

REQUESTS_PER_S = 3
ACTIONS_PER_SQL_WRITE = 50
# After a crawl, and at full speed. Much of what Redmine reads differs for each user and project.
WARM_UP_ACTIONS = {"oscar": 80, "redmine": 500}
MEASURE_S = int(os.environ.get("FENCELINE_SECONDS", "130"))
SEED = int(os.environ.get("FENCELINE_SEED", "1"))
PAGE_SAMPLES = 15
MOST_RUN = 15


def start_sites(name, setup, logs, peers, stack):
    """Returns each cache's meter, by its name."""
    caches = {"none": ([{}, {}], []), "fenceline": (fenceline_pods(setup), setup["sidecar_pids"])}
    if name == "oscar":
        caches |= {peer: ([{"REDIS_URL": redis["url"]}] * 2, [redis["pid"]]) for peer, redis in peers.items()}
    meters = {}
    for cache, (pods, pids) in caches.items():
        url = setup["url"]
        if cache != "fenceline":
            url += f"_{cache}"
            create_database(url, name)
        site = stack.enter_context(Site(name, cache, url, pods, logs))
        meters[cache] = Meter(APPLICATIONS[name].traffic(site, SEED, ACTIONS_PER_SQL_WRITE), pids)
        # django-cacheops cannot pickle some of a basket's rows.
        meters[cache].traffic.may_fail = cache in peers
    return meters


def fenceline_pods(setup):
    return [{"FENCELINE_SIDECAR_SOCKET_DIR": folder} for folder in setup["socket_dirs"]]


def crawl(traffics):
    """Reads each public page once in each pod, as a search engine does within a site's first hour."""
    for path in traffics[0].public_paths():
        for people in traffics:
            for port in people.site.ports:
                people.crawler.get(port, path)


def row(cells, width=10):
    return f"{cells[0]:<{width}}" + "".join(f"{cell:>14}" for cell in cells[1:])


def table(title, meters):
    """What each cache has cost since the last table, for a request. Each ratio is to the cost with no cache."""
    costs = {cache: meter.since_last_call() for cache, meter in meters.items()}
    none = costs["none"]
    lines = [
        f"{title}: {none['requests']} requests, {none['writes']} of them writes; {none['sql_writes']} writes in SQL",
        row(["", "SELECTs", "saved", "app ms", "cache ms", "db ms", "app ratio", "total ratio", "unseen", "failed"]),
    ]
    for cache, cost in costs.items():
        selects = [f"{cost['selects'] / cost['requests']:.1f}", f"{1 - cost['selects'] / none['selects']:.1%}"]
        times = [f"{cost[part] * 1000 / cost['requests']:.1f}" for part in ("application_s", "cache_s", "database_s")]
        ratios = [f"{cost[part] / none[part]:.2f}" for part in ("application_s", "total_s")]
        lines.append(row([cache, *selects, *times, *ratios, cost["unseen"], cost["failed"]]))
    return "\n".join(lines)


def most_run(meters):
    """The statements that still reach the database most."""
    ours, theirs = meters["fenceline"].statements, meters["none"].statements
    lines = [f"{calls:>6}{theirs[sql]:>10}  {' '.join(sql.split())[:200]}" for sql, calls in ours.most_common(MOST_RUN)]
    return "\n".join(["  ours  no cache", *lines])


def under_traffic(name, setup, meters):
    traffics = [meter.traffic for meter in meters.values()]
    for people in traffics:
        people.log_all_in()
    for meter in meters.values():
        meter.since_last_call()
    crawl(traffics)
    for _ in range(WARM_UP_ACTIONS[name]):
        for people in traffics:
            people.act()
    warm_up = table(f"{name}, warming up", meters)
    invalidator_s = cpu_s(setup["invalidator_pid"])
    rate = traffic.run(traffics, REQUESTS_PER_S, MEASURE_S)
    invalidator_ms = (cpu_s(setup["invalidator_pid"]) - invalidator_s) * 1000 / (rate * MEASURE_S)
    measured = table(f"{name}, at {rate:.1f} requests a second", meters)
    print(f"{warm_up}\n\n{measured}\nThe invalidator took another {invalidator_ms:.1f} ms a request.\n")
    print(most_run(meters), end="\n\n", flush=True)


def time_page(path, ports, visitor):
    """The median milliseconds on each port, in turn, and how many answers came from Django's cache."""
    times, cached = [[] for _ in ports], 0
    for _ in range(PAGE_SAMPLES):
        for port, samples in zip(ports, times, strict=True):
            start = time.perf_counter()
            # Django adds this header to a page from its cache.
            cached += "Age" in visitor(port).get(port, path).headers
            samples.append((time.perf_counter() - start) * 1000)
    return *map(statistics.median, times), cached


def whole_pages(setup, logs, uncached):
    """Oscar behind Django's cache middleware. A page with a form holds a CSRF token, so visitors cannot share it."""
    product = uncached.product(None)
    paths = {"category": "/catalogue/category/books_1/", "product": product, "reviews": f"{product}reviews/"}
    lines = [row(["oscar, whole pages", "no cache, ms", "ours, ms", "times as fast", "cached"], width=36)]
    with Site("oscar", "pages", setup["url"], fenceline_pods(setup)[:1], logs) as site:
        ports = uncached.site.ports[0], site.ports[0]
        for kind, path in (paths | {"about": "/about/"}).items():
            returning = {port: Browser() for port in ports}
            for port in ports * 3:
                returning[port].get(port, path)
            # A product's page counts its views, and a visitor who has just written misses for a few seconds.
            time.sleep(4 if kind == "product" else 0)
            for who, visitor in {"the same visitor": returning.get, "new visitors": lambda _: Browser()}.items():
                theirs, ours, cached = time_page(path, ports, visitor)
                cells = [f"{number:.1f}" for number in (theirs, ours, theirs / ours)]
                lines.append(row([f"{kind}, for {who}", *cells, f"{cached} of {PAGE_SAMPLES}"], width=36))
    return "\n".join(lines)


def main(setups, logs, peers, **_):
    with ExitStack() as stack, ThreadPoolExecutor() as threads:
        started = threads.map(lambda name: start_sites(name, setups[name], logs, peers, stack), setups)
        meters = dict(zip(setups, started, strict=True))
        list(threads.map(lambda name: under_traffic(name, setups[name], meters[name]), setups))
        if "oscar" in setups:
            print(whole_pages(setups["oscar"], logs, meters["oscar"]["none"].traffic))


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
