"""When --redis-memory cannot reach its target, or cannot keep up with the writes."""

import re
from concurrent.futures import ThreadPoolExecutor
from itertools import chain
from math import inf

import pytest

from cachepolicies_redis._proxy.cache_aside.eviction import evictor, sampler
from cachepolicies_redis._proxy.cache_aside.eviction.chooser import Chooser
from cachepolicies_redis._proxy.cache_aside.eviction.primary import Primary
from cachepolicies_redis._proxy.settings import Address, MemoryTarget
from support import eviction
from support.cache_aside import OK, totals
from support.eviction import (
    RELEASED_ACL,
    TARGET,
    VALUE,
    await_target,
    ballast,
    count,
    fill,
    login,
    of_evictor,
)
from support.servers import HOST, eventually, free_port

evicting = eviction.evicting

MAXMEMORY = 12 * 2**20


def await_line(caplog, fragment):
    return eventually(lambda: [line for line in caplog.messages if fragment in line])[0]


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        (("SET", "other:%d", VALUE), "30 are outside --cache-aside"),
        (("RPUSH", "page:%d", VALUE), "30 are neither plain strings nor hashes"),
        (("SET", "page:%d", VALUE), "30 have no TTL, which Redis's volatile policy protects"),
        (("SET", "page:%d", VALUE, "NX", "EX", 600), "30 look like locks or counters"),
        (("SET", "page:%d", "v" * 50, "EX", 600), "30 are too small to tell from locks"),
        (("SET", "job:%d", VALUE, "EX", 600), "30 are of families that have not been seen recomputed"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_log_says_why_keys_stay(start_server, evicting, monkeypatch, caplog, command, cause):
    monkeypatch.setattr(evictor, "FLOOR", 0.0)
    monkeypatch.setattr(evictor, "_NEAR_FLOOR", 0.0)
    server = start_server("--maxmemory-policy", "volatile-lru")
    client = evicting(server, cache_aside=("*" if "job" in command[1] else "page:*",)).raw()
    client.pipeline(*[(command[0], command[1] % number, *command[2:]) for number in range(30)])
    server.client().script_load("return 1 --" + "x" * TARGET)  # memory that is in no key
    assert await_line(caplog, "stopped at its floor").endswith(f"of the other keys that it has seen, {cause}")
    assert count(server, "*") == 30


def test_the_log_says_when_the_memory_is_not_in_keys(redis_server, evicting, caplog):
    evicting()
    redis_server.client().script_load("return 1 --" + "x" * TARGET)
    line = await_line(caplog, "stopped at its floor")
    overhead = re.search(r"own tables and buffers take ([0-9,]+) bytes; it sees no other keys", line)[1]
    assert int(overhead.replace(",", "")) > TARGET


def test_the_log_says_when_the_keys_are_in_use(redis_server, evicting, caplog):
    proxy = evicting()
    fill(proxy.client(), 100)
    assert proxy.raw().call("WATCH", *[f"page:{number}" for number in range(100)]) == OK
    ballast(redis_server)
    assert "are being written, or are in transactions" in await_line(caplog, "stopped at its floor")
    assert count(redis_server, "page:*") == 100


def test_it_rests_at_the_floor_and_says_so_although_writes_go_on(redis_server, evicting, caplog):
    ballast(redis_server)
    proxy, numbers = evicting(), iter(range(10**6))
    client = proxy.client()
    eventually(lambda: fill(client, 5, start=5 * next(numbers)) or "stopped at its floor" in caplog.text)
    eventually(lambda: totals(proxy)["primaries_at_floor"])


def test_it_judges_many_keys_that_must_stay_by_a_sample(redis_server, evicting, monkeypatch, caplog):
    monkeypatch.setattr(sampler, "_SURVEY", 1000)
    redis_server.client().execute_command("DEBUG POPULATE 200000 session 200")
    evicting(cache_aside=("*",))
    seen = await_line(caplog, "stopped at its floor").partition("it has seen, ")[2].split()[0]
    assert int(seen.replace(",", "")) < 10_000


def test_keys_that_have_gone_unseen_are_not_taken_for_the_floor(redis_server, evicting, caplog):
    proxy = evicting(policy="fifo", redis_memory=MemoryTarget(2 * TARGET))
    fill(proxy.client(), 400)
    redis_server.client().delete(*[f"page:{number}" for number in range(150)])
    ballast(redis_server)
    await_target(redis_server, 2 * TARGET)
    assert "floor" not in caplog.text


def test_a_server_that_does_not_report_its_memory(redis_server, evicting, monkeypatch, caplog):
    info = Primary.info

    async def without_memory(primary, section):
        return {name: text for name, text in (await info(primary, section)).items() if b"memory" not in name}

    monkeypatch.setattr(Primary, "info", without_memory)
    fill(evicting().client(), 300)
    await_line(caplog, "nothing is evicted: the server does not report its used_memory")
    assert count(redis_server, "*") == 300


@pytest.mark.parametrize("rights", ["+@all -unlink", RELEASED_ACL.replace("+unlink ", "")])
def test_a_login_that_may_not_delete(redis_server, evicting, caplog, rights):
    fill(evicting(**login(redis_server, rights)).client(), 300)
    assert "+unlink" in await_line(caplog, "nothing is evicted, as Redis answers")
    assert "floor" not in caplog.text


def test_a_redis_that_refuses_writes_is_not_blamed_on_the_login(redis_server, evicting, caplog):
    fill(redis_server.client(), 300)
    redis_server.client().config_set("min-replicas-to-write", 1)
    evicting()
    line = await_line(caplog, "nothing is evicted, as Redis answers")
    assert "NOREPLICAS" in line and "login" not in line
    redis_server.client().config_set("min-replicas-to-write", 0)
    await_target(redis_server)


def test_without_scan_the_keys_on_record_still_go(redis_server, evicting, caplog):
    fill(evicting(**login(redis_server, "+@all -scan")).client(), 300)
    await_target(redis_server)
    assert "+scan" in await_line(caplog, "some keys that are not on record cannot be found")


def test_a_database_that_it_may_not_select_does_not_stop_it(redis_server, evicting):
    fill(redis_server.client(db=1), 20)
    fill(redis_server.client(), 280)
    evicting(**login(redis_server, "+@all -select"))
    await_target(redis_server)
    assert redis_server.client(db=1).dbsize() == 20


@pytest.mark.parametrize(
    "commands", ["MEMORY", "OBJECT", "GETRANGE", "EVALSHA", "EVAL EVALSHA MEMORY OBJECT"]
)
def test_it_does_without_commands_that_are_renamed(start_server, evicting, commands):
    server = start_server(*[word for each in commands.split() for word in ("--rename-command", each, "")])
    fill(server.client(), 300)
    proxy = evicting(server)
    assert await_target(server).dbsize() > 120
    assert totals(proxy)["eviction_errors"] == 0


def test_it_goes_on_when_scripts_are_flushed_and_then_denied(redis_server, evicting, caplog):
    client, direct = evicting(**login(redis_server, "+@all")).client(), redis_server.client()
    for turn, command in enumerate(["PING", "SCRIPT FLUSH", "ACL SETUSER proxy -@scripting"]):
        direct.execute_command(*command.split())
        fill(client, 200, start=200 * turn)
        await_target(redis_server)
    assert "may not run scripts" in caplog.text and "nothing is evicted" not in caplog.text


@pytest.mark.parametrize("target", [TARGET, 90])
def test_redis_may_be_down_at_the_start(start_server, evicting, caplog, target):
    port = free_port()
    evicting(Address(HOST, port), redis_memory=MemoryTarget(target))
    server = start_server(port=port)
    fill(server.client(), 300)
    if target == TARGET:
        await_target(server)
        assert "nothing is evicted" not in caplog.text
    else:
        await_line(caplog, "nothing is evicted: --redis-memory comes to 90 bytes")
        assert count(server, "*") == 300


def test_it_goes_on_after_a_round_has_failed(redis_server, evicting, monkeypatch, caplog):
    failures, weigh = [RuntimeError("the policy is broken")], Chooser._weigh

    def fail_once(*arguments):
        if failures:
            raise failures.pop()
        weigh(*arguments)

    monkeypatch.setattr(Chooser, "_weigh", fail_once)
    fill(evicting().client(), 300)
    await_target(redis_server)
    assert "the policy is broken" in await_line(caplog, "a round of eviction failed")


def full_server(start_server, prefix):
    server = start_server("--maxmemory-policy", "noeviction")
    direct = server.client()
    direct.execute_command("DEBUG POPULATE", MAXMEMORY // 22_000, prefix, len(VALUE))
    direct.config_set("maxmemory", direct.info("memory")["used_memory"])
    return server


@pytest.mark.parametrize(
    ("writers", "batches", "commands", "size", "wrapped"),
    [
        pytest.param(1, 500, 1, 30_000, False, id="plain"),
        pytest.param(4, 8, 64, 10_000, False, id="pipelined"),
        pytest.param(4, 20, 16, 12_000, True, id="whole transactions"),
        pytest.param(1, 6, 100, 20_000, True, id="long transactions"),
        pytest.param(1, 6, 1, 1_350_000, False, id="large values"),
    ],
)
def test_under_noeviction_writes_are_slowed_and_not_refused(
    start_server, evicting, writers, batches, commands, size, wrapped
):
    """They begin at once, on a Redis that older keys have filled, and beside a command that never ends."""
    proxy = evicting(full_server(start_server, "page"), redis_memory=MemoryTarget(share=0.98))
    proxy.raw().send(("BLPOP", "jobs" * 1000, 0))

    def write(writer, client):
        replies = []
        for batch in range(batches):
            sets = [("SET", f"page:{writer}:{batch}:{place}", b"v" * size) for place in range(commands)]
            replies += client.pipeline(*(["MULTI", *sets, "EXEC"] if wrapped else sets))
        return replies

    with ThreadPoolExecutor(writers) as pool:
        replies = chain(*pool.map(write, range(writers), [proxy.raw() for _ in range(writers)]))
    assert [reply for reply in replies if b"OOM" in reply or reply.startswith(b"-")] == []


def test_under_noeviction_writes_do_not_wait_for_what_cannot_be_evicted(start_server, evicting, monkeypatch):
    monkeypatch.setattr(evictor, "_PATIENCE_SECONDS", 0.1)
    server = full_server(start_server, "other")
    proxy = evicting(server, redis_memory=MemoryTarget(share=0.9))
    client = proxy.raw()
    assert client.call("SET", "page:1", VALUE).startswith(b"-OOM")
    monkeypatch.setattr(evictor, "_PATIENCE_SECONDS", inf)
    assert all(reply.startswith(b"-OOM") for reply in client.pipeline(*[("SET", "page:1", VALUE)] * 50))
    server.client().delete(*[f"other:{number}" for number in range(150)])
    eventually(lambda: of_evictor(proxy, lambda each: each._room_lacked == -inf))
    assert set(client.pipeline(*[("SET", f"page:{number}", VALUE) for number in range(100)])) == {OK}
    for number in range(100, 300):
        assert client.call("SET", f"page:{number}", VALUE) == OK


def test_a_dry_run_holds_no_write_back(start_server, evicting, monkeypatch):
    monkeypatch.setattr(evictor, "_PATIENCE_SECONDS", inf)
    proxy = evicting(full_server(start_server, "page"), redis_memory=MemoryTarget(share=0.9), dry_run=True)
    assert proxy.raw().call("SET", "page:new", VALUE).startswith(b"-OOM")


def test_a_fill_that_a_full_redis_refuses_still_shows_that_its_family_is_recomputed(start_server, evicting):
    server = start_server()
    fill(server.client(), 400)
    server.client().config_set("maxmemory", TARGET + 2**20)
    client = evicting(server, cache_aside=("*",)).raw()
    client.call("GET page:1000")
    assert client.call("SET", "page:1000", VALUE).startswith(b"-OOM")
    await_target(server)
    assert client.call("SET", "page:1000", VALUE) == OK


def test_a_lock_that_a_script_takes_after_a_look_stays(redis_server, evicting, monkeypatch):
    proxy = evicting()
    client = proxy.raw()
    for name, value in (("page:lock:1", "token"), ("page:1", VALUE)):
        client.call("GET", name)
        client.call("EVAL", "return redis.call('set', KEYS[1], ARGV[1], 'nx')", 1, name, value)
    eventually(lambda: totals(proxy)["fills"] == 2)
    eviction.drain(redis_server, proxy, monkeypatch)
    assert redis_server.client().keys() == [b"page:lock:1"]
