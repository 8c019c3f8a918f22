"""Concurrent clients check every reply, while others write straight to Redis and connections are killed."""

import random

import pytest

from cachepolicies_redis._proxy.protocol import resp
from support.checked_load import CheckedLoad
from support.servers import eventually

SETTINGS = {
    "default": {},
    "small": {"max_memory": 20_000, "upstream_connections": 3, "prefetch": 4, "reorder_window": 4},
}


class Outsider:
    """Writes straight to Redis, and reads through the proxy."""

    def __init__(self, server, proxy):
        self._direct, self._proxy = server.client(), proxy
        self._readers = [proxy.raw(2), proxy.raw(3)]
        self._version = 0
        for reader in self._readers:
            reader.call("PING")

    def write_and_read(self):
        """Both keys change together, so no MGET may show them apart, and the new value must come."""
        self._version += 1
        self._direct.mset({"{out}a": self._version, "{out}b": self._version})
        for reader in self._readers:
            eventually(lambda reader=reader: self._read(reader) == self._version)

    def _read(self, reader):
        reply = reader.call("MGET {out}a {out}b")
        if resp.is_outage(reply):
            return None
        first, second = resp.decode(reply)
        assert first == second
        return int(first or 0)


@pytest.mark.parametrize("settings", SETTINGS.values(), ids=SETTINGS)
def test_the_promise_holds_among_outside_writers_and_killed_connections(any_server, proxy_for, settings):
    proxy = proxy_for(any_server, **settings)
    direct, outsider = any_server.client(), Outsider(any_server, proxy)
    generator = random.Random(1)
    with CheckedLoad(proxy) as load:
        for _ in range(12):
            load.proceed(10)
            outsider.write_and_read()
            # Flag t marks a connection that reads for the cache; its partner for RESP2 only ever pings.
            victims = [row for row in direct.client_list() if "t" in row["flags"]]
            partners = [row["redir"] for row in victims if int(row["redir"]) > 0]
            direct.client_kill_filter(_id=generator.choice([row["id"] for row in victims] + partners))
            outsider.write_and_read()
    assert all(error.startswith("ERR proxy ") for error in load.errors)
    assert proxy.errors("upstream_lost") >= 6
    assert proxy.stat("hits") > 100 and proxy.stat("invalidations") > 100
