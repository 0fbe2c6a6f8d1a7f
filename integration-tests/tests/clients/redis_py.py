"""redis-py against two sidecars: RESP2, RESP3, and its client-side cache."""

import sys
import time

import redis
from redis.cache import CacheConfig

here, other = sys.argv[1:]

for protocol in (2, 3):
    client = redis.Redis(unix_socket_path=here, protocol=protocol, client_name="py", password="ignored")
    key = f"py{protocol}"
    assert client.get(key) is None
    assert client.set(key, b"\x00\xff", ex=20)
    assert client.set(key, "lost", nx=True) is None
    assert client.pipeline().get(key).exists(key, "none").execute() == [b"\x00\xff", 1]
    assert 0 < client.ttl(key) <= 20
    assert list(client.scan_iter(match=key)) == [key.encode()]
    assert client.info()["redis_mode"] == "standalone"
    assert client.delete(key) == 1

pool = redis.ConnectionPool(
    connection_class=redis.UnixDomainSocketConnection, path=here, protocol=3, cache_config=CacheConfig()
)
cached, plain = redis.Redis(connection_pool=pool), redis.Redis(unix_socket_path=here)
plain.set("shared", "old")
assert cached.get("shared") == b"old"
hits = plain.info()["keyspace_hits"]
assert cached.get("shared") == b"old"
assert plain.info()["keyspace_hits"] == hits, "the second read was to stay in the client"

redis.Redis(unix_socket_path=other).delete("shared")
deadline = time.monotonic() + 20
while cached.get("shared") is not None:
    assert time.monotonic() < deadline, "the client's cache was not invalidated"
    time.sleep(0.01)

# One prefix invalidates three keys, two of which the client has cached as one MGET.
plain.mset({"p:a": "old", "p:b": "old", "p:c": "old"})
assert cached.mget("p:a", "p:b") == [b"old", b"old"]
assert cached.get("p:c") == b"old"
plain.execute_command("FL.CLEAR", "p:*")
deadline = time.monotonic() + 20
while cached.get("p:c") is not None:
    assert time.monotonic() < deadline, "the client kept a key of the prefix"
    time.sleep(0.01)
assert cached.mget("p:a", "p:b") == [None, None]
print("passed")
