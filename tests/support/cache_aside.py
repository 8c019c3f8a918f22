"""What the tests of --cache-aside have in common."""

import json
import select

from support.servers import eventually

NIL = (b"$-1\r\n", b"_\r\n")
OK = b"+OK\r\n"


def totals(proxy):
    return proxy.inside(lambda parts: parts.cache_aside.report.totals())


def table(proxy, **login):
    return json.loads(proxy.client(**login).execute_command("CACHEPOLICIES", "TOP"))


def family(proxy, name):
    return next(row for row in table(proxy)["families"] if row["family"] == name)


def entry(proxy, name, db=0):
    return proxy.inside(lambda parts: parts.cache_aside.meter.index.find(db, name.encode()))


def await_waiters(proxy, count):
    def waiting(parts):
        return sum(map(len, parts.cache_aside.meter.waits.queues.values()))

    eventually(lambda: proxy.inside(waiting) == count)


def answered(clients):
    """Those that have a reply to read."""
    ready = select.select([client.socket for client in clients], [], [], 0)[0]
    return [client for client in clients if client.socket in ready]


class Clock:
    """Stands in for the `time` module where the core's clock is read, so that a test says what each took."""

    def __init__(self, monkeypatch):
        self.now = 1000.0
        monkeypatch.setattr("cachepolicies_redis._proxy.cache_aside.clock.time", self)

    def monotonic(self):
        return self.now

    def advance(self, seconds):
        self.now += seconds
