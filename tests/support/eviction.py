"""What the tests of --redis-memory have in common."""

import pytest

from cachepolicies_redis._proxy.cache_aside.eviction import evictor
from cachepolicies_redis._proxy.settings import MemoryTarget
from support.servers import eventually

VALUE = b"x" * 20_000
TARGET = 5 * 2**20  # about 180 values
SETTINGS = {"cache_aside": ("page:*", "dear:*"), "redis_memory": MemoryTarget(TARGET)}
RELEASED_ACL = "+info +unlink +scan +exists +type +pttl +strlen +memory|usage +object +select"


@pytest.fixture
def evicting(redis_server, proxy_for, monkeypatch):
    """`evicting(server, policy="lru")` gives a proxy that evicts, and that loses no time about it."""
    monkeypatch.setattr(evictor, "_SPIKE_SECONDS", 0.0)
    monkeypatch.setattr(evictor, "_POLL_SECONDS", 0.01)
    return lambda server=redis_server, **settings: proxy_for(server, **SETTINGS | settings)


def login(server, rights):
    server.client().execute_command("ACL SETUSER proxy on >secret ~*", *rights.split())
    return {"credentials": (b"proxy", b"secret")}


def fill(client, count, prefix="page", start=0, value=VALUE):
    for first in range(start, start + count, 20):
        names = [f"{prefix}:{number}" for number in range(first, min(first + 20, start + count))]
        client.mget(names)
        client.mset(dict.fromkeys(names, value))


def await_target(server, target=TARGET):
    client = server.client()
    eventually(lambda: client.info("memory")["used_memory"] <= 1.04 * target)
    return client


def count(server, pattern):
    return len(server.client().keys(pattern))


def ballast(server, size=TARGET):
    """Takes Redis over the target, with a key that nothing may evict."""
    server.client(db=9).rpush("ballast", *[VALUE] * (size // len(VALUE)))


def of_evictor(proxy, function):
    return proxy.inside(lambda parts: function(*parts.cache_aside._governor._evictors.values()))


def await_surveys(proxy, more):
    done = of_evictor(proxy, lambda each: each._sampler.surveys)
    eventually(lambda: of_evictor(proxy, lambda each: each._sampler.surveys) >= done + more)


def drain(server, proxy, monkeypatch):
    """Returns once the proxy has deleted every key that it may."""
    monkeypatch.setattr(evictor, "FLOOR", 0.0)
    ballast(server)
    await_surveys(proxy, 2)
    eventually(lambda: of_evictor(proxy, lambda each: each.at_floor and each.chooser.evictable_bytes < 1))
    await_surveys(proxy, 2)
