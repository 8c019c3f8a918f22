import pytest

from cachepolicies_redis._proxy.settings import Address, StartupError
from support.checked_load import CheckedLoad
from support.cluster import SERVICE, Sentinels, kill_without_loss, run
from support.proxy_thread import ProxyThread
from support.resp_client import RespClient
from support.servers import HOST, eventually
from support.write_back import dirty, figures, settings

OK = b"+OK\r\n"


@pytest.fixture
def group():
    with Sentinels() as group:
        yield group


def start_sentinel(start_server, primary, *lines):
    lines = [f"sentinel monitor {SERVICE} {HOST} {primary.port} 2", *lines, ""]
    return start_server("--sentinel", config="\n".join(lines))


def test_a_failover_under_load_gives_no_wrong_value_and_loses_no_dirty_key(
    group, start_proxy, proxy_for, tmp_path
):
    proxy = start_proxy(*group.flags, "--timeout", 60)
    holder = proxy_for(group.sentinels[0], sentinel=SERVICE, **settings(tmp_path, age=0.05))
    with CheckedLoad(proxy) as load, RespClient(holder) as writer:
        load.proceed()
        assert writer.call("SET dirty before") == OK
        # The only sentinel that the proxies were told of goes too.
        eventually(lambda: figures(proxy)["sentinels_up"] == figures(holder)["sentinels_up"] == 3)
        group.sentinels.pop(0).kill()
        kill_without_loss(group.primary, group.replica)
        assert writer.pipeline("SET dirty during", "GET dirty") == [OK, b"$6\r\nduring\r\n"]
        eventually(lambda: load.errors)
        group.fail_over()
        load.proceed(20)
    assert all(error.startswith("ERR proxy") for error in load.errors)
    eventually(lambda: dirty(holder) == 0)
    assert run(group.primary, "GET dirty") == b"during"
    assert proxy.metric("cachepolicies_proxy_sentinel_failovers_total") == 1


def test_writes_wait_for_a_planned_failover_and_do_not_go_to_the_old_primary(group):
    with ProxyThread(group.sentinels[0], sentinel=SERVICE, heartbeat=3600, timeout=60) as proxy:
        client, subscriber = proxy.raw(), proxy.raw()
        assert client.pipeline("SET k old", "GET k") == [OK, b"$3\r\nold\r\n"]
        subscriber.call("SUBSCRIBE news")
        run(group.sentinels[0], f"SENTINEL SET {SERVICE} failover-timeout 60000")
        run(group.replica, "CLIENT PAUSE 60000 WRITE")  # which holds up the sentinel's transaction
        run(group.sentinels[0], f"SENTINEL FAILOVER {SERVICE}")
        assert subscriber.read_to_end() == b""
        client.send("SET meanwhile 1")
        run(group.replica, "CLIENT UNPAUSE")
        assert client.read() == OK
        assert run(group.replica, "GET meanwhile") == b"1"
        run(group.replica, "SET k new")
        assert client.call("GET k") == b"$3\r\nnew\r\n"
        assert figures(proxy)["sentinel_primary"] == f"{HOST}:{group.replica.port}"


def test_the_highest_epoch_is_believed_until_the_sentinels_start_afresh(start_server, proxy_for):
    old, new = start_server(), start_server()
    run(old, "SET who old")
    run(new, "SET who new")
    password = "requirepass secret"
    stale = start_sentinel(start_server, old, password)
    fresh = start_sentinel(start_server, new, password, f"sentinel config-epoch {SERVICE} 5")
    seeds = tuple(Address(HOST, sentinel.port) for sentinel in (stale, fresh))
    options = {"sentinel": SERVICE, "sentinel_password": "secret", "heartbeat": 0.05, "timeout": 60}
    proxy = proxy_for(stale, seeds=seeds, **options)
    eventually(lambda: proxy.inside(lambda parts: parts.router.info())["sentinels_up"] == 2)
    assert run(proxy, "GET who") == b"new"
    fresh.client(password="secret").sentinel_remove(SERVICE)
    eventually(lambda: figures(proxy)["sentinels_up"] == 1)
    assert run(proxy, "GET who") == b"new"
    new.kill()  # which makes a minority no more credible
    eventually(lambda: not proxy.parts.access_rules.upstream_up)
    proxy.inside(lambda parts: parts.router._weigh(parts.router._opinions()))
    assert proxy.parts.router.node.address.port == new.port
    fresh.client(password="secret").sentinel_monitor(SERVICE, HOST, old.port, 2)
    eventually(lambda: proxy.parts.access_rules.upstream_up)
    assert run(proxy, "GET who") == b"old"


def test_nothing_is_served_without_a_primary(start_server):
    primary = start_server()
    demoted = start_server("--replicaof", HOST, primary.port)
    sentinel = start_sentinel(start_server, demoted)
    sentinel.stop()
    with ProxyThread(sentinel, sentinel=SERVICE, heartbeat=0.05) as proxy:
        client = proxy.raw()
        assert b"no sentinel has named a primary" in client.call("GET k")
        sentinel.start()
        eventually(lambda: b"it is no longer the primary" in client.call("GET k"))
        run(demoted, "REPLICAOF NO ONE")
        eventually(lambda: client.call("GET k") == b"$-1\r\n")


@pytest.mark.parametrize(
    ("service", "lines", "complaint"),
    [
        ("other", [], "watches no service called 'other'"),
        (SERVICE, ["requirepass secret"], "check --sentinel-password"),
        (SERVICE, None, "is not a sentinel"),
    ],
)
def test_the_wrong_upstream_stops_the_start(start_server, redis_server, service, lines, complaint):
    upstream = redis_server if lines is None else start_sentinel(start_server, redis_server, *lines)
    with pytest.raises(StartupError, match=complaint), ProxyThread(upstream, sentinel=service):
        pass
