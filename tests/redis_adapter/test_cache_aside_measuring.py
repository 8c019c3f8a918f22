"""The time from a nil to its fill, through a real proxy and server, on a clock that the test moves."""

import json
import subprocess
import sys
from math import inf
from pathlib import Path

import pytest
import redis
from rich.console import Console

from cachepolicies_loadtest.traces import read_trace
from cachepolicies_redis._commands.top_table import render
from cachepolicies_redis._proxy.cache_aside import audit
from support.cache_aside import Clock, entry, family, table, totals
from support.servers import eventually
from support.write_back import settings as write_back


@pytest.fixture
def clock(monkeypatch):
    return Clock(monkeypatch)


@pytest.fixture
def proxy(redis_server, proxy_for, clock):
    return proxy_for(redis_server, cache_aside=("page:*", "user:*"))


def test_every_kind_of_miss_and_fill_is_timed(any_server, proxy_for, clock, protocol):
    proxy = proxy_for(any_server, cache_aside=("page:*",))
    reader, writer = proxy.raw(protocol), proxy.raw(protocol)
    pairs = [
        ("GET K", ["SET K v"]),
        ("GET K", ["SET K v NX PX 90000"]),
        ("GET K", ["SET K v GET"]),
        ("GETEX K EX 90", ["SETEX K 90 v"]),
        ("MGET other K", ["PSETEX K 90000 v"]),
        ("GET K", ["MSET other v K v"]),
        ("GET K", ["SETNX K v"]),
        ("HGET K f", ["HSET K g v f v"]),
        ("HMGET K f g", ["HSET K f v g v"]),
        ("HGETALL K", ["HMSET K f v"]),
        ("GET K", ["MULTI", "PING", "SET K v", "EXPIRE K 90", "EXEC"]),
        ("HGETALL K", ["WATCH K", "MULTI", "HSET K f v", "EXEC"]),
    ]
    for number, (read, fill) in enumerate(pairs, 1):
        name = f"page:{number}"
        reader.call(read.replace("K", name))
        clock.advance(number)
        writer.pipeline(*[command.replace(" K", f" {name}") for command in fill])
        clock.advance(0.1)
        assert entry(proxy, name).seconds == pytest.approx(number), fill
    assert (totals(proxy)["misses"], totals(proxy)["fills"], totals(proxy)["keys"]) == (12, 12, 12)
    assert entry(proxy, "other") is None


def test_the_newer_commands_are_misses_and_fills(valkey_server, proxy_for, clock, protocol):
    proxy = proxy_for(valkey_server, cache_aside=("page:*",))
    client = proxy.raw(protocol)
    pairs = [
        ("HGETEX K EX 90 FIELDS 1 f", "HSETEX K EX 90 FIELDS 1 f v"),
        ("GET K", "MSETEX 2 other v K v EX 90"),
    ]
    for number, (read, fill) in enumerate(pairs, 1):
        client.call(read.replace(" K", f" page:{number}"))
        clock.advance(number)
        assert not client.call(fill.replace(" K", f" page:{number}")).startswith(b"-")
        assert entry(proxy, f"page:{number}").seconds == pytest.approx(number)
        client.call(read.replace(" K", f" page:{number}"))
    assert entry(proxy, "page:2").expires == pytest.approx(clock.now + 90)
    client.pipeline("SET page:2 longer IFEQ other", "SET page:2 vv IFEQ v")
    assert (totals(proxy)["hits"], family(proxy, "page:*")["bytes"]) == (2, 2 * (len("page:1") + 80 + 2))


@pytest.mark.parametrize(
    ("command", "size"),
    [
        (["EVAL", "redis.call('setex', KEYS[2], 90, string.rep('x', 500))", 2, "", "page:1"], 500),
        (["APPEND", "page:1", "x" * 300], 300),
        (["EVAL", "return redis.call('del', KEYS[1])", 1, "page:1"], None),
    ],
    ids=["a script", "a command that is not listed", "a script that stores nothing"],
)
def test_whatever_names_a_missed_key_fills_it_if_it_then_exists(any_server, proxy_for, clock, command, size):
    proxy = proxy_for(any_server, cache_aside=("page:*",))
    client = proxy.raw()
    client.call("GET page:1")
    clock.advance(2)
    client.call(*command)
    client.call("PING")  # behind the proxy's own questions
    clock.advance(1)
    row = family(proxy, "page:*")
    assert (row["lost_seconds"], row["bytes"]) == ((2, size + len("page:1") + 80) if size else (0, 0))


@pytest.mark.parametrize("redis_evicts", [False, True])
def test_top_says_why_a_family_misses(start_server, proxy_for, clock, redis_evicts):
    server = start_server("--maxmemory-policy", "allkeys-random")
    proxy, direct = proxy_for(server, cache_aside=("page:*",), exclude=("*",)), server.client()
    client = proxy.client()
    for number in range(4):
        client.get(f"page:{number}")
        client.set(f"page:{number}", "v", ex=5 if number < 2 else 500)
    client.delete("page:2")
    clock.advance(6)
    if redis_evicts:
        direct.config_set("maxmemory", 1)
        eventually(lambda: not direct.dbsize())
        direct.config_set("maxmemory", 0)
    direct.flushall()
    for number in range(4):
        client.get(f"page:{number}")
        client.set(f"page:{number}", "v")
    client.mget("page:7", "page:8", "page:9")
    assert family(proxy, "page:*")["misses_by_cause"] == {
        "first_request": 4,
        "expired": 2,
        "deleted": 2 - redis_evicts,
        "evicted": int(redis_evicts),
        "never_filled": 3,
    }


def test_top_does_not_say_that_misses_with_no_fill_cost_nothing(proxy):
    proxy.client().get("page:1")
    console = Console(record=True, width=120)
    console.print(render(table(proxy), 10))
    text = console.export_text()
    assert "No fill was seen" in text and "never filled" in text and "0.0 ms" not in text.partition("\n")[2]


def test_what_stores_nothing_or_another_key_is_no_fill(proxy):
    client, elsewhere = proxy.raw(), proxy.raw()
    elsewhere.call("SELECT 1")
    client.pipeline("GET page:1", "HGET page:2 f")
    client.pipeline(
        "SET page:1 v XX", "SET page:1 v EX 0", "MULTI", "SET page:1 v", "DISCARD", "HSET page:2 g v"
    )
    elsewhere.call("SET page:1 v")
    assert totals(proxy)["fills"] == 0


def test_a_write_is_no_fill_once_a_read_has_found_the_value_of_another_route(redis_server, proxy, clock):
    client = proxy.client(protocol=2)
    for name in "page:1", "page:2":
        proxy.raw().call(f"GETEX {name}")
        redis_server.client().set(name, "from elsewhere")
        assert client.getex(name) == b"from elsewhere"
    clock.advance(300)
    client.set("page:1", "an update")
    assert (totals(proxy)["fills"], entry(proxy, "page:1").seconds) == (0, 0)

    client.delete("page:2")
    client.get("page:2")
    clock.advance(2)
    client.set("page:2", "a fill")
    assert entry(proxy, "page:2").seconds == pytest.approx(2)


def test_a_fill_that_write_back_holds_is_timed(redis_server, proxy_for, clock, tmp_path):
    proxy = proxy_for(redis_server, cache_aside=("page:*",), **write_back(tmp_path))
    client = proxy.raw()
    client.call("GET page:1")
    clock.advance(2)
    client.call("SET page:1 v")
    client.call("GET page:1")
    clock.advance(1)
    assert proxy.stat("dirty_entries") == 1
    assert (family(proxy, "page:*")["lost_seconds"], family(proxy, "page:*")["saved_seconds"]) == (2, 2)


def test_the_misses_of_one_transaction_share_their_time_too(proxy, clock):
    client = proxy.raw()
    client.pipeline("MULTI", "GET page:1", "HGET page:2 f", "GETEX page:3 EX 90", "EXEC")
    clock.advance(6)
    client.pipeline("MULTI", "SET page:1 v", "HSET page:2 f v", "SET page:3 v", "EXEC")
    clock.advance(1)
    assert (totals(proxy)["recomputations"], totals(proxy)["fill_seconds"]) == (1, 6)
    assert [entry(proxy, f"page:{n}").seconds for n in (1, 2, 3)] == pytest.approx([2, 2, 2], abs=0.05)


def test_a_long_field_is_timed_without_being_kept(proxy, clock):
    client, field = proxy.client(), "f" * 100_000
    client.hget("page:1", field)
    assert proxy.inside(lambda parts: [len(place[2]) for place in parts.cache_aside.meter.misses.open]) == [
        64
    ]
    client.hset("page:1", field + "g", "v")
    clock.advance(2)
    client.hset("page:1", field, "v")
    clock.advance(1)
    assert (totals(proxy)["fills"], totals(proxy)["fill_seconds"]) == (1, 2)


def test_a_key_that_was_never_timed_costs_what_its_family_does(proxy, redis_server, clock):
    client = proxy.client()
    for name, seconds in (("user:1:feed", 4), ("user:1:name", 0.5)):
        client.get(name)
        clock.advance(seconds)
        client.set(name, "v")
    clock.advance(1)
    assert totals(proxy)["fills"] == 2
    redis_server.client().set("user:2:feed", "v")
    assert [client.get("user:2:feed") for _ in range(3)] == [b"v"] * 3
    assert entry(proxy, "user:2:feed").cost == pytest.approx(4)
    assert family(proxy, "user:*:feed")["saved_seconds"] == 12


def test_the_memory_of_a_family_follows_expiry_and_deletion(proxy, redis_server, clock):
    client = proxy.client()
    for number in range(4):
        client.set(f"page:{number}", "x" * 1000, ex=None if number else 900)
    assert 4000 < family(proxy, "page:*")["bytes"] < 4500
    assert entry(proxy, "page:1").expires == inf
    client.delete("page:1")
    clock.advance(901)
    eventually(lambda: totals(proxy)["keys"] == 2)
    redis_server.client().delete("page:2")
    proxy.inside(lambda parts: parts.cache_aside.audit.due.set())
    eventually(lambda: totals(proxy)["keys"] == 1)
    client.flushall()
    eventually(lambda: (totals(proxy)["keys"], totals(proxy)["bytes"]) == (0, 0))


def test_past_the_limit_a_part_is_tracked_and_the_log_says_so(redis_server, proxy_for, caplog):
    proxy = proxy_for(redis_server, cache_aside=("*",), cache_aside_keys=10)
    proxy.client().mset({f"page:{number}": "v" for number in range(30)})
    assert (totals(proxy)["keys"], totals(proxy)["untracked"]) == (10, 20)
    assert caplog.text.count("--cache-aside-keys") == 1
    assert redis_server.client().dbsize() == 30


def test_the_recording_has_costs_and_the_sizes_of_values(redis_server, proxy_for, clock, tmp_path):
    path = tmp_path / "traffic.csv"
    proxy = proxy_for(redis_server, cache_aside=("page:*",), record=path)
    client = proxy.client()
    client.mget("page:1", "page:never", "other")
    clock.advance(0.25)
    client.set("page:1", "x" * 4000)
    clock.advance(1)
    eventually(lambda: totals(proxy)["fills"])
    client.get("page:1")
    client.delete("page:1")
    eventually(lambda: "invalidate" in path.read_text())
    lines = path.read_text().splitlines()
    assert lines[:2] == ["# cachepolicies recording 3", "# cache-aside page:%2A"]
    assert [line.split(",")[1:5] for line in lines[3:]] == [
        ["read", "page:1", "4000", "0.250000"],
        ["read", "page:1", "4000", ""],
        ["invalidate", "page:1", "", ""],
    ]


def test_the_recording_names_the_exceptions_as_its_frozen_sample_does(redis_server, proxy_for, tmp_path):
    path, sample = tmp_path / "traffic.csv", Path(__file__).parents[1] / "loadtest/samples/recording-v4.csv"
    proxy_for(redis_server, cache_aside=("user:*",), cache_aside_except=("user:*:session",), record=path)
    assert path.read_text().splitlines() == sample.read_text().splitlines()[:4]
    reading = read_trace(sample).reading
    assert (reading.globs, reading.except_globs) == (("user:*",), ("user:*:session",))


@pytest.mark.parametrize(("read", "fill"), [("GET K", "SET K v"), ("HGET K f", "HSET K f v")])
@pytest.mark.parametrize(("seconds", "expiries"), [(899.95, 1), (800, 0)], ids=["expired", "evicted"])
def test_the_recording_has_an_expiry_that_a_reader_finds_first(
    redis_server, proxy_for, clock, tmp_path, monkeypatch, read, fill, seconds, expiries
):
    monkeypatch.setattr(audit, "_SECONDS_BETWEEN_AUDITS", 600.0)
    path = tmp_path / "traffic.csv"
    client = proxy_for(redis_server, cache_aside=("K",), exclude=("*",), record=path).raw()
    for command in (read, fill, "EXPIRE K 900"):
        client.call(command)
    redis_server.client().delete("K")
    clock.advance(seconds)
    client.call(read)
    client.call(fill)
    clock.advance(1)
    eventually(lambda: path.read_text().count(",read,") == 2)
    assert path.read_text().count(",invalidate,") == expiries


def test_top_shows_other_databases_only_to_a_user_who_may_select_them(any_server, proxy_for):
    proxy = proxy_for(any_server, cache_aside=("page:*", "user:*"))
    limit = "db=0" if any_server.kind == "valkey" and any_server.version >= (9, 1) else "-select"
    for user, rights in (("roams", "+select"), ("stays", limit)):
        any_server.client().execute_command(f"ACL SETUSER {user} on >x ~page:* ~user:* +@all {rights}")
    proxy.client().get("page:1")
    proxy.client(db=2).mget("page:2", "user:secret")

    def names(user):
        seen = table(proxy, username=user, password="x")
        return {row["family"] for row in seen["families"]} | {row["key"] for row in seen["hottest"]}

    assert names("roams") == {"page:*", "page:1", "page:2", "user:secret"}
    assert names("stays") == {"page:*", "page:1"}


def test_top_shows_a_user_only_the_keys_that_it_may_read(proxy, redis_server):
    redis_server.need_7()
    admin = redis_server.client()
    for user, patterns in (("pages", "~page:* ~user:1:*"), ("writer", "%W~*"), ("other", "~other:*")):
        admin.execute_command("ACL", "SETUSER", user, "on", ">x", "+@all", *patterns.split())
    client = proxy.client()
    for name in ["page:1"] * 3 + ["user:1:feed"] * 2 + ["user:2:feed"]:
        client.get(name)
    assert [row["key"] for row in table(proxy)["hottest"]] == ["page:1", "user:1:feed", "user:2:feed"]
    seen = table(proxy, username="pages", password="x")
    assert ([row["family"] for row in seen["families"]], seen["hidden_families"]) == (["page:*"], 1)
    assert [row["key"] for row in seen["hottest"]] == ["page:1", "user:1:feed"]
    for user in ("writer", "other"):
        with pytest.raises(redis.exceptions.NoPermissionError):
            table(proxy, username=user, password="x")
    admin.config_set("requirepass", "secret")
    eventually(lambda: proxy.raw().call("CACHEPOLICIES TOP").startswith(b"-NOAUTH"))


def test_a_key_stays_text_in_the_table(proxy):
    proxy.client().get(b"page:[red]\x1b[J\xff\n")
    console = Console(record=True, width=120)
    console.print(render(table(proxy), 10))
    assert r"page:[red]\x1b[J\xff\n" in console.export_text()


def test_the_command_the_metrics_and_info_agree(redis_server, start_proxy):
    proxy = start_proxy("--upstream", redis_server.url, "--cache-aside", "page:*", "--redis-memory", "1gb")
    client = proxy.client()
    client.get("page:1")
    client.set("page:1", "v")
    client.get("page:1")

    def top(url):
        command = [sys.executable, "-m", "cachepolicies", "top", url, "--json"]
        return subprocess.run(command, capture_output=True, text=True)

    eventually(lambda: client.info("cachepolicies")["cachepolicies_cache_aside_fills"])
    (row,) = json.loads(top(proxy.url).stdout)["families"]
    assert (row["family"], row["reads"], row["hit_ratio"], row["recomputations"]) == ("page:*", 2, 0.5, 1)
    info = client.info("cachepolicies")
    assert info["cachepolicies_cache_aside_fill_seconds"] == row["lost_seconds"] > 0
    assert proxy.metric("cachepolicies_proxy_cache_aside_fill_seconds_total") == row["lost_seconds"]
    assert "page" not in proxy.http("/metrics")
    assert "not a proxy" in top(redis_server.url).stderr
