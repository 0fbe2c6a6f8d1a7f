"""The seconds that a hit takes in each backend: the medians of alternating rounds."""

import statistics
import sys
import timeit

import fenceline
import fenceline_map  # noqa: F401  # Without it, the figures would be those of the socket.
from django.core.cache.backends.redis import RedisCache
from fenceline.django import FencelineCache

ROUNDS, READS, VALUE = 31, 2000, "x" * 1024
caches = [FencelineCache(sys.argv[1], {}), RedisCache(f"unix://{sys.argv[2]}", {})]
reads = {"get": lambda cache: cache.get("k"), "get_or_set": lambda cache: cache.get_or_set("k", VALUE, 3600)}
for name, read in reads.items():
    assert [(cache.get_or_set("k", VALUE, 3600), read(cache))[1] for cache in caches] == [VALUE, VALUE]
    timers = [timeit.Timer("read(cache)", globals={"read": read, "cache": cache}) for cache in caches]
    # In a request, each hit is also noted for the values around it.
    with fenceline.scope():
        rounds = [[timer.timeit(READS) / READS for timer in timers] for _ in range(ROUNDS)]
    print(f"Django {name}", *map(statistics.median, zip(*rounds, strict=True)), sep=",")
