"""Reads the map of the sidecar at the argument's socket, as extensions.rs asks. Each line of input gets one of output."""

import os
import sys
import threading
import time
from contextlib import suppress

from fenceline_map import Map

shared = Map(sys.argv[1])


def get(key, database):
    hit = shared.get(key.encode(), int(database))
    if hit is None:
        return "nil"
    value, age_ms, receipt = hit
    assert type(value) is bytes and type(age_ms) is int
    return f"{value.hex()} {age_ms} {'-' if receipt is None else receipt.decode()}"


def count_held():
    """How many maps, files of maps and sockets this process has."""
    with open("/proc/self/maps") as maps:
        names = maps.readlines()
    for descriptor in os.listdir("/proc/self/fd"):
        with suppress(FileNotFoundError):
            names.append(os.readlink(f"/proc/self/fd/{descriptor}"))
    return sum("memfd:fenceline-map" in name or name.startswith("socket:") for name in names)


AT_START = count_held()


def held():
    return count_held() - AT_START


def fork():
    """The child answers until its `exit`."""
    child = os.fork()
    return "child" if child == 0 else f"parent {os.waitpid(child, 0)[1]}"


def daemon():
    if os.fork():
        os._exit(0)
    return "child"


def storm(key, forks):
    """Forks while other threads read, attach and detach. Counts the children that inherit nothing, and then hit."""
    done = threading.Event()

    def churn():
        while not done.wait(0.001):
            maps = [Map(sys.argv[1]) for _ in range(4)]
            for each in [shared, *maps] * 20:
                each.get(key.encode())
            time.sleep(0.001)

    threads = [threading.Thread(target=churn) for _ in range(2)]
    for thread in threads:
        thread.start()
    passed = 0
    for _ in range(int(forks)):
        child = os.fork()
        if child == 0:
            inherited, deadline = held(), time.monotonic() + 60
            while (hit := shared.get(key.encode())) is None and time.monotonic() < deadline:
                time.sleep(0.001)
            os._exit(inherited + (hit is None))
        passed += os.waitpid(child, 0)[1] == 0
    done.set()
    for thread in threads:
        thread.join()
    return passed


def drop():
    global shared
    shared = Map(sys.argv[1])
    return "dropped"


COMMANDS = {"get": get, "held": held, "fork": fork, "daemon": daemon, "storm": storm, "drop": drop, "exit": sys.exit}
COMMANDS["detach"] = lambda: shared.detach() or "detached"
for line in sys.stdin:
    name, *arguments = line.split()
    print(COMMANDS[name](*arguments), flush=True)
