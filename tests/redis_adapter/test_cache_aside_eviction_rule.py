"""The rule for what --redis-memory may delete, and what the operator is shown of it."""

import logging
import random
from contextlib import ExitStack
from typing import NamedTuple

import pytest
import redis
from rich.console import Console

from cachepolicies_redis._commands.top_table import render
from cachepolicies_redis._proxy.cache_aside.eviction.primary import Primary
from cachepolicies_redis._proxy.settings import MemoryTarget
from support import eviction
from support.cache_aside import table, totals
from support.eviction import RELEASED_ACL, TARGET, VALUE, await_surveys, count, drain, fill, login, of_evictor
from support.proxy_thread import ProxyThread
from support.servers import eventually

evicting = eviction.evicting

LARGE, SMALL = "v" * 129, "v" * 128
MANY = " ".join(map(str, range(300)))
FILLED = f"GET $; SET $ {LARGE}"
TO_A_LIST = "redis.call('DEL',KEYS[1])redis.call('RPUSH',KEYS[1],ARGV[1])"
NAMED, EVERYTHING = "app:*", "*"


class Case(NamedTuple):
    """`$` is the key, and `&` another of its family. A command after `!` goes round the proxy."""

    commands: str
    goes_under: tuple[str, ...] = ()
    has_ttl: bool = True
    needs_getrange: bool = False  # to be told apart


BOTH = NAMED, EVERYTHING
RULE = {
    "filled": Case(FILLED, BOTH),
    "filled small": Case(f"GET $; SET $ {SMALL}", BOTH),
    "filled tiny": Case("GET $; SET $ ok", BOTH, needs_getrange=True),
    "filled hash": Case(f"HGET $ f; HSET $ f {LARGE}", BOTH),
    "filled with NX": Case(f"{FILLED} NX", BOTH),
    "filled with no TTL": Case(FILLED, BOTH, has_ttl=False),
    "never missed": Case(f"SET $ {LARGE}", (NAMED,)),
    "never missed small": Case(f"SET $ {SMALL}"),
    "older": Case(f"!SET $ {LARGE}", (NAMED,)),
    "older and read": Case(f"!SET $ {LARGE}; GET $", (NAMED,)),
    "older hash": Case(f"!HSET $ f {LARGE * 3}", (NAMED,)),
    "older with no TTL": Case(f"!SET $ {LARGE}", (NAMED,), has_ttl=False),
    "older small": Case(f"!SET $ {SMALL}"),
    "older small hash": Case("!HSET $ f v"),
    "older of a recomputed family": Case(f"!SET $ {LARGE}; GET &; SET & {LARGE}", BOTH),
    "older small of a recomputed family": Case(f"!SET $ {SMALL}; GET &; SET & {LARGE}", BOTH),
    "older small beside locks": Case(f"!SET $ {SMALL}; GET &; SET & {LARGE}; DEL &; SET & token NX"),
    "recomputed in another database": Case(f"!SET $ {LARGE}; SELECT 1; GET &; SET & v; SELECT 0", (NAMED,)),
    "lock": Case("SET $ token NX"),
    "large lock": Case(f"SET $ {LARGE} NX"),
    "lock that was looked at": Case(f"GET $; SET $ {SMALL} NX"),
    "counter": Case("GET $; SET $ 0; INCR $"),
    "older counter of a recomputed family": Case(f"!INCR $; GET &; SET & {LARGE}"),
    "counter that was filled": Case("GET $; SET $ 1; !INCRBYFLOAT $ 0.5"),
    "hash of counters": Case(f"HGET $ f; HSET $ f {LARGE}; HINCRBY $ n 1"),
    "bitmap": Case(f"{FILLED}; SETBIT $ 9000 1"),
    "HyperLogLog": Case(f"PFADD $ {MANY}"),
    "older HyperLogLog": Case(f"!PFADD $ {MANY}", needs_getrange=True),
    "list": Case(f"RPUSH $ {MANY}"),
    "set": Case(f"!SADD $ {MANY}"),
    "sorted set": Case(f"!ZADD $ {MANY}"),
    "stream": Case(f"!XADD $ * {MANY}"),
    "made a list elsewhere": Case(f"{FILLED}; !DEL $; !RPUSH $ {LARGE}"),
    "made a list by a script": Case(f"{FILLED}; EVAL {TO_A_LIST} 1 $ {LARGE}"),
    "made a list in a transaction": Case(f"{FILLED}; WATCH $; MULTI; DEL $; RPUSH $ {LARGE}; EXEC"),
    "excepted": Case(FILLED),
}
LOGINS = {"scripts": "+@all", "no scripts": f"{RELEASED_ACL} +getrange", "as released": RELEASED_ACL}


@pytest.mark.parametrize("rights", LOGINS)
@pytest.mark.parametrize(
    ("kind", "glob", "policy"),
    [("redis", NAMED, "noeviction"), ("redis", EVERYTHING, "allkeys-lfu"), ("valkey", NAMED, "volatile-lru")],
)
def test_the_rule(start_server, evicting, monkeypatch, caplog, kind, glob, policy, rights):
    server = start_server("--maxmemory-policy", policy, kind=kind)
    settings = login(server, LOGINS[rights]) | {"cache_aside": (glob,), "cache_aside_except": ("*excepted*",)}
    proxy = evicting(server, **settings)
    assert ("may not run scripts" in caplog.text) == (rights != "scripts")
    client, direct = proxy.raw(), server.client()
    cases = {
        title: case for title, case in RULE.items() if not case.needs_getrange or rights != "as released"
    }
    # Each has a family of its own.
    names = {title: f"app:{title.replace(' ', 'x')}:1" for title in cases}
    monkeypatch.setattr("cachepolicies_redis._proxy.cache_aside.core.families._WORDS_FURTHER_ON", 100)
    for title, case in cases.items():
        for command in case.commands.replace("$", names[title]).replace("&", names[title] + "0").split("; "):
            if command.startswith("!"):
                direct.execute_command(*command[1:].split())
            else:
                assert not client.call(command).startswith(b"-")
        assert not case.has_ttl or direct.expire(names[title], 3600)
    direct.set("outside", VALUE)
    drain(server, proxy, monkeypatch)
    expected = {
        title: glob in case.goes_under and (case.has_ttl or policy != "volatile-lru")
        for title, case in cases.items()
    }
    assert {title: not direct.exists(name) for title, name in names.items()} == expected
    assert direct.exists("outside")
    assert ("needs +getrange" in caplog.text) == (rights == "as released")
    assert totals(proxy)["eviction_errors"] == 0


def test_a_key_that_changes_between_the_check_and_the_delete_stays(start_server, evicting, monkeypatch):
    server = start_server("--maxmemory-policy", "volatile-lru")
    direct, delete = server.client(), Primary.delete
    changes = {
        b"page:list": ["DEL $", "RPUSH $ job", "EXPIRE $ 600"],
        b"page:visitors": ["DEL $", f"PFADD $ {MANY}", "EXPIRE $ 600"],
        b"page:lock": ["SET $ token EX 600"],
        b"page:count": ["SET $ 7 EX 600"],
        b"page:lasting": ["PERSIST $"],
        b"page:same": [],
    }
    names = list(changes)

    async def change_and_delete(primary, db, checked):
        for name in checked:
            for command in changes.pop(name, ()):
                direct.execute_command(*command.replace("$", name.decode()).split())
        return await delete(primary, db, checked)

    monkeypatch.setattr(Primary, "delete", change_and_delete)
    for name in names:
        direct.set(name, VALUE, ex=600)
    drain(server, evicting(server), monkeypatch)
    assert not changes
    assert set(server.client().keys()) == set(names) - {b"page:same"}


def test_a_value_that_has_shrunk_elsewhere_is_not_taken_for_the_one_recomputed(
    redis_server, evicting, monkeypatch
):
    proxy = evicting()
    client = proxy.client()
    client.set("page:1", "token", nx=True)
    fill(client, 1, start=2)
    redis_server.client().set("page:2", "token")
    drain(redis_server, proxy, monkeypatch)
    assert count(redis_server, "page:*") == 2


def test_a_warning_names_a_family_that_was_never_recomputed_before_it_loses_a_key(
    redis_server, evicting, monkeypatch, caplog
):
    delete, warned_in_time = Primary.delete, []

    async def note_and_delete(primary, db, checked):
        if db == 2 and checked:
            warned_in_time.append("deleting keys of the family 'page:*' in database 2" in caplog.text)
        return await delete(primary, db, checked)

    monkeypatch.setattr(Primary, "delete", note_and_delete)
    fill(redis_server.client(db=2), 10)
    proxy = evicting()
    fill(proxy.client(), 10)
    drain(redis_server, proxy, monkeypatch)
    assert set(warned_in_time) == {True}
    assert caplog.text.count("though none has been seen missed and then stored") == 1
    assert "sessions can look like them" not in caplog.text


def test_under_a_glob_of_everything_jobs_in_another_database_stay(redis_server, evicting, caplog):
    jobs = redis_server.client(db=2)
    for number in range(20):
        jobs.hset(f"page:{number}", "payload", VALUE)
    proxy = evicting(cache_aside=("*",))
    assert "sessions can look like them" in caplog.text
    fill(proxy.client(), 400)
    eviction.await_target(redis_server)
    assert jobs.dbsize() == 20


def victims(proxy):
    rows = table(proxy)["families"]
    return {
        (row["family"], each["db"]): (each["keys"], each["bytes"]) for row in rows for each in row["victims"]
    }


@pytest.mark.parametrize("on_record", [1_000_000, 20])
def test_a_dry_run_shows_each_victim_once_and_changes_nothing(
    redis_server, evicting, monkeypatch, caplog, on_record
):
    caplog.set_level(logging.INFO, "cachepolicies.proxy")
    direct = redis_server.client()
    fill(redis_server.client(db=3), 50, "dear")
    proxy = evicting(dry_run=True, cache_aside_keys=on_record)
    fill(proxy.client(), 10)
    direct.rpush("page:queue", VALUE)
    changes = direct.info("persistence")["rdb_changes_since_last_save"]
    drain(redis_server, proxy, monkeypatch)
    await_surveys(proxy, 3)
    assert direct.info("persistence")["rdb_changes_since_last_save"] == changes + TARGET // len(
        VALUE
    )  # ballast
    assert (redis_server.calls("unlink"), totals(proxy)["evictions"]) == (0, 0)
    found = victims(proxy)
    assert {place: keys for place, (keys, _) in found.items()} == {("dear:*", 3): 50, ("page:*", 0): 10}
    assert all(1 <= size / keys / len(VALUE) < 1.1 for keys, size in found.values())
    assert "dry run: would delete keys of the family 'dear:*' in database 3" in caplog.text
    line = (
        f"would have deleted 50 keys, {found['dear:*', 3][1]:,} bytes, of the family 'dear:*' in database 3"
    )
    eventually(lambda: line in caplog.text)
    console = Console(width=200)
    with console.capture() as screen:
        console.print(render(table(proxy), 20))
    lines = [line.split()[:3] for line in screen.get().splitlines()]
    assert ["a", "dry", "run"] in lines and ["dear:*", "3", "50"] in lines


@pytest.mark.parametrize("on_record", [1_000_000, 20])
def test_a_dry_run_stops_where_the_real_one_would(redis_server, evicting, on_record):
    fill(redis_server.client(), 300)
    proxy = evicting(dry_run=True, cache_aside_keys=on_record)
    eventually(lambda: of_evictor(proxy, lambda each: each._spared.size() >= each.memory.excess))
    asked = redis_server.calls("info")
    eventually(lambda: redis_server.calls("info") > asked + 20)
    assert 90 < victims(proxy)["page:*", 0][0] < 140
    assert count(redis_server, "*") == 300


class Mixture:
    """Turns the same keys from cached values into what must stay, and back, by any route."""

    def __init__(self, seed, direct):
        self.direct = direct
        self.random = random.Random(seed)
        self.must_stay = {}  # by key: the command that reads it, and its answer

    def step(self, client):
        name = f"page:{self.random.randrange(150)}"
        if name in self.must_stay:
            self.check(name)
            if self.random.random() < 0.5:
                client.delete(name)
                del self.must_stay[name]
        else:
            steps = self.cache, self.queue, self.count, self.visit, self.last, self.lock, self.session
            self.random.choices(steps, (30, 3, 2, 1, 1, 1, 1))[0](client, name)

    def check(self, name):
        """In Redis itself, since a proxy may not yet have heard of a write by another route."""
        command, answer = self.must_stay[name]
        assert self.direct.execute_command(command, name) == answer, name

    def cache(self, client, name):
        if client.get(name) is None:
            client.set(name, VALUE[: self.random.choice((50, 5000, 20_000, 20_000))], ex=600)

    def replace(self, client, name, *command):
        """In a script, a transaction, one that watches the key, or a plain pipeline. It has a TTL."""
        way = self.random.randrange(4)
        if not way:
            script = "redis.call('DEL', KEYS[1]) redis.call(unpack(ARGV)) redis.call('EXPIRE', KEYS[1], 600)"
            client.eval(script, 1, name, command[0], name, *command[1:])
            return
        with client.pipeline(transaction=way < 3) as pipeline:
            if way == 2:
                pipeline.watch(name)
                pipeline.multi()
            try:
                pipeline.delete(name).execute_command(command[0], name, *command[1:]).expire(
                    name, 600
                ).execute()
            except redis.WatchError:  # The other proxy has evicted the cached value.
                self.replace(client, name, *command)

    def queue(self, client, name):
        self.replace(client, name, "RPUSH", VALUE[:3000], "job")
        self.must_stay[name] = "LLEN", 2

    def count(self, client, name):
        self.replace(client, name, "INCRBY", 41)
        self.must_stay[name] = "GET", b"41"

    def visit(self, client, name):
        self.replace(client, name, "PFADD", *range(200))
        self.must_stay[name] = "EXISTS", 1

    def last(self, client, name):
        client.set(name, VALUE[:3000])
        self.must_stay[name] = "STRLEN", 3000

    def lock(self, client, name):
        client.get(f"{name}:lock")
        client.set(f"{name}:lock", "token", nx=True, ex=600)
        self.must_stay[f"{name}:lock"] = "GET", b"token"

    def session(self, client, name):
        client.get(f"{name}:session")
        client.set(f"{name}:session", VALUE[:1000], ex=600)
        self.must_stay[f"{name}:session"] = "STRLEN", 1000


@pytest.mark.parametrize(("seed", "glob"), [(1, "page:*"), (2, "*"), (3, "page:*")])
def test_nothing_outside_the_rule_is_ever_lost(start_server, evicting, seed, glob):
    server = start_server("--maxmemory-policy", "volatile-lru")
    mixture = Mixture(seed, direct := server.client())
    settings = {"cache_aside": (glob,), "cache_aside_except": ("*:session",), "cache_aside_keys": 60 * seed}
    target = MemoryTarget(direct.info("memory")["used_memory"] + 600_000)
    lives, routes = [ExitStack(), ExitStack()], [direct, direct, direct]
    with lives[0], lives[1]:
        for turn in range(6):
            lives[turn % 2].close()
            proxy = lives[turn % 2].enter_context(ProxyThread(server, redis_memory=target, **settings))
            routes[turn % 2], deleted = proxy.client(), server.calls("unlink")
            for _ in range(300):
                mixture.step(mixture.random.choice(routes))
            eventually(lambda deleted=deleted: server.calls("unlink") > deleted)
    for name in mixture.must_stay:
        mixture.check(name)
