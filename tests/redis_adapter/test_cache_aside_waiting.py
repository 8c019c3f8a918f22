"""One client recomputes, and the others get its value. Time passes only when the test says so."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from cachepolicies_redis._proxy.cache_aside.core.meter import Meter
from cachepolicies_redis._proxy.settings import StartupError, parse_fill_wait
from support.cache_aside import NIL, OK, Clock, answered, await_waiters, entry, totals
from support.servers import eventually
from support.write_back import settings as write_back

LIMIT = 100.0
LEASE = 21.0  # once `teach` has shown a fill
VALUE = b"$1\r\nv\r\n"


@pytest.fixture
def clock(monkeypatch):
    return Clock(monkeypatch)


@pytest.fixture
def waiting_proxy(redis_server, proxy_for, clock):
    # The heartbeat sets how often waiters look at the clock.
    return lambda server=redis_server, **settings: proxy_for(
        server, **{"cache_aside": ("page:*", "user:*"), "fill_wait": LIMIT, "heartbeat": 0.05, **settings}
    )


@pytest.fixture
def proxy(waiting_proxy):
    return waiting_proxy()


@pytest.fixture
def no_polling(monkeypatch):
    monkeypatch.setattr(Meter, "tick", lambda meter: None)


def crowd(proxy, command, size=3, protocol=2):
    """The first has its nil, and the others wait."""
    first, *others = [proxy.raw(protocol) for _ in range(size)]
    first.call(command)
    for client in others:
        client.send(command)
    await_waiters(proxy, len(others))
    return first, others


def teach(proxy, clock, *names):
    """Shows the proxy crowds of several callers on one connection, whose fills take ten seconds."""
    client = proxy.raw()
    for name in names:
        client.pipeline("MULTI", *[f"GET {name}"] * 3, "EXEC")
        clock.advance(10)
        client.pipeline(*[f"SET {name} v"] * 3)
    clock.advance(1)


@pytest.mark.parametrize(
    ("read", "fill"),
    [
        ("GET page:1", "SET page:1 v"),
        ("GETEX page:1 EX 500", "SET page:1 v"),
        ("MGET page:1 other page:2", "MSET page:1 v page:2 w"),
        ("HGET page:1 f", "HSET page:1 f v"),
        ("HGETALL page:1", "HSET page:1 f v"),
    ],
)
@pytest.mark.parametrize("held", [False, True], ids=["written through", "written back"])
def test_waiters_get_what_redis_holds(waiting_proxy, clock, tmp_path, protocol, read, fill, held):
    proxy = waiting_proxy(**write_back(tmp_path) if held else {})
    first, others = crowd(proxy, read, protocol=protocol)
    clock.advance(2)
    proxy.raw().call(fill)
    replies = [client.read() for client in others]
    assert (first.call("TTL page:1") != b":-1\r\n") == read.startswith("GETEX")
    assert replies == [first.call(read)] * 2 and VALUE in replies[0]
    assert totals(proxy)["wait_seconds"] == 4


def test_waiters_count_toward_the_cost_of_the_key(waiting_proxy, clock):
    proxy = waiting_proxy()
    first, _ = crowd(proxy, "GET page:1", 5)
    clock.advance(2)
    first.call("SET page:1 v")
    clock.advance(1)
    assert totals(proxy)["fills"] == 1
    assert (entry(proxy, "page:1").seconds, entry(proxy, "page:1").cost) == (2, 10)


def test_fifty_threads_on_one_pool_recompute_once(proxy, clock):
    teach(proxy, clock, "page:0")
    client, recomputed = proxy.client(), []
    start = threading.Barrier(50)

    def request(_):
        start.wait()
        value = client.get("page:1")
        if value is None:
            recomputed.append(1)
            await_waiters(proxy, 49)
            client.set("page:1", value := b"v")
        return value

    with ThreadPoolExecutor(50) as pool:
        assert list(pool.map(request, range(50))) == [b"v"] * 50
    assert (len(recomputed), totals(proxy)["shared_fills"]) == (1, 49)


@pytest.mark.parametrize("filler", ["has gone", "is late"])
def test_one_waiter_takes_over_from_a_filler(proxy, clock, filler):
    teach(proxy, clock, "page:0")
    first, others = crowd(proxy, "GET page:1", 6)
    first.reset() if filler == "has gone" else clock.advance(LEASE)
    (successor,) = eventually(lambda: answered(others))
    assert successor.read() in NIL
    await_waiters(proxy, 4)
    successor.call("SET page:1 v")
    assert [client.read() for client in others if client is not successor] == [VALUE] * 4


def test_no_read_waits_past_the_limit(waiting_proxy):
    proxy = waiting_proxy(fill_wait=0.05)  # Its timer is real, while the filler's time stands still.
    proxy.raw().call("GET page:1")
    assert proxy.raw().call("GET page:1") in NIL
    assert totals(proxy)["waits"] == 1


def test_a_fill_by_another_route_ends_the_wait(proxy, redis_server):
    _, others = crowd(proxy, "GET page:1")
    redis_server.client().set("page:1", "v")
    assert [client.read() for client in others] == [VALUE] * 2


def test_a_waiter_gets_its_nil_and_no_error_when_redis_goes(proxy, redis_server):
    _, others = crowd(proxy, "GET page:1")
    redis_server.close()
    assert all(client.read() in NIL for client in others)


def test_a_waiter_may_not_read_what_its_user_is_denied(proxy, redis_server):
    redis_server.client().execute_command("ACL SETUSER guest on >x +@all ~page:*")
    first, guest = proxy.raw(), proxy.raw()
    guest.call("AUTH guest x")
    first.call("GET page:1")
    guest.send("GET page:1")
    await_waiters(proxy, 1)
    redis_server.client().execute_command("ACL SETUSER guest resetkeys")
    first.call("SET page:1 v")
    assert guest.read() in NIL


def test_a_fill_that_overtakes_a_nil_is_not_made_again(
    redis_server, waiting_proxy, start_valve, tmp_path, clock
):
    valve = start_valve(redis_server)
    proxy = waiting_proxy(valve, **write_back(tmp_path), exclude=("*",), timeout=60)
    first, second = proxy.raw(), proxy.raw()
    first.pipeline("SET user:1 v", "GET page:1")
    replies = valve.pipe(b"page:1").replies
    replies.hold()
    second.send("GET page:1")
    replies.wait_for(NIL[0])
    clock.advance(1)
    first.call("SET page:1 v")
    replies.release()
    assert second.read() == VALUE


def test_a_multiplexing_client_fills_on_the_connection_that_waits(proxy, clock):
    teach(proxy, clock, "page:0")
    client = proxy.raw()
    client.send(*["GET page:1"] * 5)
    assert client.read() in NIL
    await_waiters(proxy, 4)
    time.sleep(0.02)  # the recomputation
    client.send("GET page:1", "SET page:1 v")
    assert [client.read() for _ in range(6)] == [VALUE] * 4 + [NIL[0], OK]


@pytest.mark.parametrize("exclude", [(), ("*",)], ids=["near cache", "none"])
def test_a_read_never_sees_the_write_behind_it_in_a_pipeline(waiting_proxy, clock, exclude):
    proxy = waiting_proxy(exclude=exclude)
    teach(proxy, clock, "page:7", "page:8", "page:9")
    client = proxy.raw()
    for name in ("page:1", "page:2", "page:3"):
        client.call(f"GET {name}")
        assert client.pipeline(f"GET {name}", f"SET {name} v") == [NIL[0], OK]


@pytest.mark.parametrize(
    "behind",
    ["PING", "GET user:9", "GET user:1", "GET other", "SET page:1 v", "SELECT 1", "BLPOP q 0.01", "MULTI"],
)
def test_nothing_stalls_behind_a_wait(proxy, clock, behind):
    teach(proxy, clock, "page:7", "page:8")
    proxy.raw().pipeline("SET user:1 v", "GET user:1")
    _, (later,) = crowd(proxy, "GET page:1", 2)
    later.send(behind)
    assert later.read() in NIL and not later.read().startswith(b"-")
    proxy.raw().call("GET page:2")
    assert (
        proxy.raw().pipeline("GET page:2", behind.replace("page:1", "page:2").replace(":9", ":8"))[0] in NIL
    )


def test_a_client_that_has_stopped_sending_or_gone_does_not_wait(proxy):
    _, (finished, gone) = crowd(proxy, "GET page:1")
    gone.reset()
    assert finished.finish() == NIL[0]
    await_waiters(proxy, 0)


def test_reads_in_transactions_and_scripts_never_wait(proxy):
    proxy.raw().call("GET page:1")
    client = proxy.raw()
    assert client.pipeline("MULTI", "GET page:1", "EXEC")[2] == b"*1\r\n" + NIL[0]
    assert client.call("EVAL", "return redis.call('GET', KEYS[1])", 1, "page:1") in NIL
    assert [client.call(command) for command in ("WATCH page:1", "GET page:1")] == [OK, NIL[0]]


def test_two_clients_that_wait_for_each_other_are_released(proxy, clock):
    teach(proxy, clock, "page:0", "user:0")
    one, two = proxy.raw(), proxy.raw()
    one.call("GET page:1")
    two.call("GET user:1")
    one.send("GET user:1")
    two.send("GET page:1")
    await_waiters(proxy, 2)
    clock.advance(LEASE)
    assert one.read() in NIL and two.read() in NIL


def test_waiters_share_one_read_for_each_login(no_polling, proxy, redis_server):
    redis_server.client().execute_command("ACL SETUSER guest on >x +@all ~*")
    first, others = crowd(proxy, "GET page:1", 9)
    guests = [proxy.raw() for _ in range(4)]
    for guest in guests:
        guest.call("AUTH guest x")
        guest.send("GET page:1")
    await_waiters(proxy, 12)
    hits = redis_server.client().info("stats")["keyspace_hits"]
    first.call("SET page:1 v")
    assert [client.read() for client in others + guests] == [VALUE] * 12
    assert redis_server.client().info("stats")["keyspace_hits"] - hits == 2


def test_a_fill_by_script_ends_the_wait_at_once(no_polling, proxy):
    first, others = crowd(proxy, "GET page:1")
    first.call("EVAL", "redis.call('set', KEYS[1], 'v')", 1, "page:1")
    assert [client.read() for client in others] == [VALUE] * 2


@pytest.mark.parametrize("leave", ["finish", "reset"])
def test_no_read_is_held_as_long_as_a_client_that_gave_up(proxy, clock, caplog, leave):
    _, (impatient, other) = crowd(proxy, "GET page:1")
    clock.advance(1)
    getattr(impatient, leave)()
    assert other.read() in NIL
    assert proxy.inside(lambda parts: parts.cache_aside.meter.waits.limit) == pytest.approx(0.8)
    assert caplog.text.count("which may be its timeout") == 1


def test_the_flag_takes_seconds_or_auto(invoke):
    flags = ["--upstream", "redis://127.0.0.1:1", "--cache-aside", "page:*", "--fill-wait"]
    assert 0.7 < invoke([*flags, "auto"]).fill_wait < 0.8
    assert invoke([*flags, "2"]).fill_wait == 2
    for text in ("-1", "nan", "inf", "soon", ""):
        with pytest.raises(StartupError, match="0 or more seconds, or auto"):
            parse_fill_wait(text)


def test_a_large_crowd_is_released_when_write_back_gives_the_nils(waiting_proxy, clock, tmp_path):
    proxy = waiting_proxy(**write_back(tmp_path), reorder_window=1000)
    teach(proxy, clock, "page:0")
    first = proxy.raw()
    first.call("SET page:1 v PX 1")
    eventually(lambda: first.call("GET page:1") in NIL)
    clock.advance(1)
    waiter = proxy.raw()
    waiter.send(*["GET page:1"] * 300)
    await_waiters(proxy, 300)
    for _ in range(2):
        clock.advance(LEASE)
        assert waiter.read() in NIL
    assert all(waiter.read() in NIL for _ in range(298))


def test_a_policy_that_fails_does_not_keep_a_reply_from_a_waiter(proxy, monkeypatch):
    first, (other,) = crowd(proxy, "GET page:1", 2)
    monkeypatch.setattr(Meter, "found", lambda *_: 1 / 0)
    first.call("SET page:1 v")
    assert (other.read(), proxy.errors("internal")) == (VALUE, 1)
    proxy.parts.runtime.counters.errors["internal"] = 0  # or the proxy's end would fail the test


def test_a_getex_that_has_had_its_nil_is_not_run_afterwards(waiting_proxy, redis_server, tmp_path):
    proxy, direct = waiting_proxy(**write_back(tmp_path), heartbeat=60, timeout=60), redis_server.client()
    proxy.raw().call("SET user:1 v")
    first, (other,) = crowd(proxy, "GETEX page:1 EX 500", 2)
    direct.execute_command("CLIENT PAUSE 600000 WRITE")  # Its second run must wait for a flush.
    first.call("SET page:1 v")
    assert other.call("PING") in NIL
    direct.execute_command("CLIENT UNPAUSE")
    assert first.pipeline("CACHEPOLICIES FLUSH", "TTL page:1") == [OK, b":-1\r\n"]
