"""How --redis-memory holds its target, and which keys it gives up for that."""

import pytest

from cachepolicies import policies
from cachepolicies_redis._proxy.cache_aside.eviction import evictor
from cachepolicies_redis._proxy.settings import Address, MemoryTarget, StartupError, parse_memory_target
from support import eviction
from support.cache_aside import Clock, answered, await_waiters, totals
from support.cluster import SERVICE, Cluster, Sentinels, kill_without_loss
from support.eviction import TARGET, VALUE, await_target, count, drain, fill
from support.resp_client import RespClient
from support.servers import eventually
from support.write_back import settings as write_back

evicting = eviction.evicting


@pytest.mark.parametrize("policy", [info.name for info in policies.available() if info.practical])
def test_any_policy_keeps_redis_at_its_target(redis_server, evicting, policy):
    proxy = evicting(policy=policy)
    fill(proxy.client(), 300)
    await_target(redis_server)
    assert count(redis_server, "page:*") > 120
    eventually(lambda: totals(proxy)["evictions"] + count(redis_server, "page:*") == 300)


def test_the_dear_keys_stay(any_server, evicting, monkeypatch):
    clock, proxy = Clock(monkeypatch), evicting(any_server)
    client = proxy.client()
    for number in range(360):
        name = f"dear:{number}" if number < 60 else f"page:{number}"
        client.get(name)
        clock.advance(1 if number < 60 else 0.01)
        client.set(name, VALUE)
    await_target(any_server)
    assert count(any_server, "dear:*") >= 57


def test_without_the_flag_nothing_is_deleted(redis_server, evicting):
    proxy = evicting(redis_memory=None, rent=1.0)
    fill(proxy.client(), 300)
    assert (count(redis_server, "*"), redis_server.calls("unlink"), redis_server.calls("scan")) == (300, 0, 0)


def test_locks_counters_other_keys_and_those_in_transactions_stay(redis_server, evicting, monkeypatch):
    direct = redis_server.client()
    direct.set("page:old-lock", "token", px=900_000)
    direct.incr("page:old-count")
    direct.rpush("page:queue", VALUE)
    proxy = evicting(policy="fifo")
    client, watcher, queuer = proxy.client(), proxy.raw(), proxy.raw()
    client.set("other", VALUE)
    client.set("page:lock", VALUE, nx=True)
    client.get("page:checked-lock")
    client.set("page:checked-lock", "token", nx=True)
    client.set("page:flag", "on")
    client.get("page:count")
    client.set("page:count", 0)
    client.incr("page:count")
    client.mget("page:old-lock", "page:old-count")
    fill(client, 3)
    watcher.call("WATCH page:0")
    assert [queuer.call(command) for command in ("MULTI", "STRLEN page:1")][1] == b"+QUEUED\r\n"
    kept = set(direct.keys()) - {b"page:2"}
    fill(client, 300, start=3)
    await_target(redis_server)
    assert kept <= set(direct.keys()) and not direct.exists("page:2")
    assert watcher.pipeline("MULTI", "STRLEN page:0", "EXEC")[2] == queuer.call("EXEC") == b"*1\r\n:20000\r\n"
    drain(redis_server, proxy, monkeypatch)
    assert set(direct.keys()) == kept - {b"page:0", b"page:1"}


def test_a_small_value_of_a_family_that_is_not_recomputed_stays(redis_server, evicting, monkeypatch):
    direct = redis_server.client()
    small = {"page:first": "x" * 128, "page:" + "n" * 260: "x" * 100, "page:" + "n" * 1030: "token"}
    direct.mset(small | {"page:larger": "x" * 400})
    proxy = evicting(policy="fifo")
    client = proxy.client()
    client.set("page:shrunk", VALUE)
    client.set("page:shrunk", "on")
    fill(client, 20)
    drain(redis_server, proxy, monkeypatch)
    assert not direct.exists("page:larger", "page:0", "page:10")
    assert direct.exists("page:shrunk", *small) == 4


def test_a_large_counter_is_never_evicted(redis_server, evicting, monkeypatch):
    proxy = evicting(cache_aside=("*", "read", "filled", "updated", "visitors"), policy="fifo")
    client, direct = proxy.client(), redis_server.client()
    for name in ("read", "filled", "updated"):
        client.hincrby(name, "a long field" * 20)
    client.pfadd("visitors", *range(200))
    client.hgetall("read")
    client.get("visitors")
    client.hget("filled", "title")
    client.hset("filled", "title", "t")
    client.hset("updated", "text", VALUE)
    fill(client, 20)
    drain(redis_server, proxy, monkeypatch)
    assert not direct.exists("page:0", "page:10")
    assert direct.exists("read", "filled", "updated", "visitors") == 4


def test_a_dirty_key_is_not_evicted(redis_server, evicting, tmp_path):
    proxy = evicting(policy="fifo", **write_back(tmp_path) | {"write_back": ("dear:*",)})
    client = proxy.client()
    fill(client, 1, "dear")
    client.execute_command("CACHEPOLICIES FLUSH")
    client.set("dear:0", VALUE + b"!")
    fill(client, 300)
    assert await_target(redis_server).get("dear:0") == VALUE
    assert client.get("dear:0") == VALUE + b"!"


def test_a_write_is_not_held_while_an_eviction_of_its_key_is_on_its_way(evicting, tmp_path):
    proxy = evicting(**write_back(tmp_path))
    client = proxy.client()
    fill(client, 1, "dear")
    client.execute_command("CACHEPOLICIES FLUSH")
    done = proxy.inside(lambda parts: parts.cache_aside.under_way.deleting([b"dear:0"]))
    writer = proxy.raw()
    writer.send("SET dear:0 new")
    assert proxy.raw().pipeline("PING", "GET other")[0] == b"+PONG\r\n"
    assert (answered([writer]), proxy.stat("dirty_entries")) == ([], 0)
    proxy.inside(lambda parts: done())
    assert (writer.read(), proxy.stat("dirty_entries")) == (b"+OK\r\n", 1)


def test_it_stops_at_the_floor_when_other_keys_fill_redis(redis_server, evicting, caplog):
    proxy = evicting()
    fill(proxy.client(), 100)
    fill(redis_server.client(), 300, "other")
    eventually(lambda: totals(proxy)["primaries_at_floor"])
    eventually(lambda: count(redis_server, "page:*") == int(evictor.FLOOR * TARGET / (len(VALUE) + 90)))
    assert count(redis_server, "other:*") == 300
    assert caplog.text.count("stopped at its floor") == 1


def test_the_replies_of_a_slow_reader_are_not_made_up_for(redis_server, evicting):
    proxy = evicting(redis_memory=None)
    fill(proxy.client(), 100)
    slow = RespClient(redis_server)
    slow.send(*["GET page:1"] * 1500)

    def has_reported_the_buffer():
        memory = redis_server.client().info("memory")
        return memory["used_memory"] - memory["mem_clients_normal"] < TARGET < memory["used_memory"] / 3

    eventually(has_reported_the_buffer)
    evicting()
    asked = redis_server.calls("info")
    eventually(lambda: redis_server.calls("info") > asked + 40)
    assert count(redis_server, "page:*") == 100


def test_keys_written_round_the_proxy_are_found_in_every_database(redis_server, evicting):
    fill(redis_server.client(db=3), 200)
    proxy = evicting()
    fill(redis_server.client(), 200)
    await_target(redis_server)
    assert 120 < redis_server.client(db=3).dbsize() + count(redis_server, "*") < 240
    assert totals(proxy)["evictions"] > 150


def test_keys_that_others_have_deleted_cost_no_live_key(redis_server, evicting):
    proxy = evicting()
    fill(proxy.client(), 140)
    redis_server.client().flushall()
    fill(proxy.client(), 140, start=1000)
    assert (count(redis_server, "*"), totals(proxy)["evictions"]) == (140, 0)


def test_several_proxies_do_not_each_evict_the_whole_excess(redis_server, evicting):
    for _ in range(3):
        evicting()
    fill(redis_server.client(), 120)
    redis_server.client().mset({f"other:{number}": VALUE for number in range(100)})
    assert await_target(redis_server).info("memory")["used_memory"] > 0.9 * TARGET


def test_a_key_that_is_hot_through_another_route_is_spared(start_server, evicting):
    server = start_server("--maxmemory-policy", "allkeys-lfu", "--lfu-log-factor", "0")
    direct = server.client()
    proxy = evicting(server, policy="lru")
    fill(direct, 140)
    hot = [f"page:{number}" for number in range(10, 20)]
    for _ in range(30):
        direct.touch(*hot)
    fill(proxy.client(), 120, start=1000)
    eventually(lambda: totals(proxy)["evictions"] > 50)
    assert await_target(server).exists(*hot) == 10


def test_rent_shrinks_redis_when_keys_do_not_earn_it(redis_server, evicting, monkeypatch):
    clock, proxy = Clock(monkeypatch), evicting(rent=1e-9)
    client = proxy.client()
    for name, seconds in [("dear:1", 100), ("page:1", 0.01), ("dear:2", 100), ("page:2", 0.01)] * 4:
        client.delete(name)
        client.get(name)
        clock.advance(seconds)
        client.set(name, VALUE)
    clock.advance(1)
    assert totals(proxy)["recomputations"] == 16  # The last has been priced.
    clock.advance(20_000)
    eventually(lambda: sorted(redis_server.client().keys()) == [b"dear:1", b"dear:2"])
    eventually(lambda: totals(proxy)["rent_evictions"] == 2)


def test_far_more_keys_than_the_record_holds_come_down_to_the_target(redis_server, evicting):
    direct = redis_server.client()
    direct.execute_command("DEBUG POPULATE 12000 page 400")
    target = int(0.8 * direct.info("memory")["used_memory"])
    proxy = evicting(cache_aside_keys=100, redis_memory=MemoryTarget(target))
    assert await_target(redis_server, target).dbsize() > 7000
    assert totals(proxy)["keys"] == 0


def test_the_work_follows_what_is_evicted_and_not_what_is_stored(redis_server, evicting):
    direct = redis_server.client()
    direct.execute_command("DEBUG POPULATE 200000 page 200")
    target = direct.info("memory")["used_memory"] - 100_000
    proxy = evicting(redis_memory=MemoryTarget(target))
    eventually(lambda: totals(proxy)["evictions"] and direct.info("memory")["used_memory"] <= target)
    assert redis_server.calls("type") < 50_000


def test_after_a_restart_the_old_small_values_make_way(redis_server, evicting):
    direct, value = redis_server.client(), b"x" * 100
    fill(direct, 3000, value=value)
    target = direct.info("memory")["used_memory"] + 200_000
    proxy = evicting(redis_memory=MemoryTarget(target))
    fill(proxy.client(), 1, start=10_000, value=value)
    fill(direct, 3000, start=20_000, value=value)
    assert await_target(redis_server, target).exists(*[f"page:{number}" for number in range(3000)]) < 2700


def test_after_a_restart_the_old_keys_of_a_dear_family_stay(redis_server, evicting, monkeypatch):
    fill(redis_server.client(), 40, "dear")
    fill(redis_server.client(), 100)
    clock, client = Clock(monkeypatch), evicting().client()
    for number in range(1000, 1200):
        name = f"dear:{number}" if number < 1005 else f"page:{number}"
        client.get(name)
        clock.advance(1 if number < 1005 else 0.0001)
        client.set(name, VALUE)
    assert await_target(redis_server).exists(*[f"dear:{number}" for number in range(40)]) >= 37


def test_newer_commands_leave_a_key_evictable(valkey_server, evicting, monkeypatch):
    proxy = evicting(valkey_server)
    client = proxy.raw()
    replies = client.pipeline(
        *[("HSET", f"page:{number}", "f", VALUE) for number in (1, 2)],
        "HGETEX page:1 EX 600 FIELDS 1 f",
        "HEXPIREAT page:2 9999999999 FIELDS 1 f",
        ("HSETEX", "page:3", "EX", 600, "FIELDS", 1, "f", VALUE),
        ("MSETEX", 1, "page:4", VALUE, "EX", 600),
    )
    if any(reply.startswith(b"-ERR unknown") for reply in replies):
        pytest.skip("this Valkey lacks the newer commands")
    assert count(valkey_server, "page:*") == 4
    drain(valkey_server, proxy, monkeypatch)
    assert count(valkey_server, "page:*") == 0


def test_a_share_of_maxmemory(start_server, evicting):
    server = start_server("--maxmemory", 2 * TARGET)
    fill(evicting(server, redis_memory=parse_memory_target("50%")).client(), 300)
    assert await_target(server).dbsize() > 120


def test_it_does_not_start_where_it_could_never_evict(redis_server, start_server, evicting):
    with pytest.raises(StartupError, match="Redis has none"):
        evicting(redis_memory=parse_memory_target("90%"))
    with pytest.raises(StartupError, match="INFO and UNLINK: NOAUTH"):
        evicting(start_server("--requirepass", "x"))
    fill(redis_server.client(), 10)
    with pytest.raises(StartupError, match=r"comes to 90 bytes.* such as 90%"):
        evicting(redis_memory=parse_memory_target("90"))
    assert count(redis_server, "*") == 10
    for text in ("0", "0%", "101%", "-1", "much"):
        with pytest.raises(StartupError):
            parse_memory_target(text)


def test_each_primary_of_a_cluster_is_kept_at_the_target_and_fills_are_shared(evicting, monkeypatch):
    target = 4 * 2**20
    with Cluster() as cluster:
        proxy = evicting(cluster.primaries[0], cluster=True, fill_wait=100, redis_memory=MemoryTarget(target))
        fill(proxy.client(), 450)
        assert all(50 < await_target(node, target).dbsize() < 135 for node in cluster.primaries)
        first, second = proxy.raw(), proxy.raw()
        first.call("GET dear:1")
        second.send("GET dear:1")
        await_waiters(proxy, 1)
        first.call("SET dear:1 v")
        assert second.read() == b"$1\r\nv\r\n"
        fill(proxy.client(), 1, "dear", start=2)
        migration = cluster.migration("dear:2")
        migration.finish()
        monkeypatch.setattr(evictor, "FLOOR", 0.0)
        migration.target.client().rpush("{dear:2}ballast", *[VALUE] * 200)
        eventually(lambda: not migration.target.client().keys("dear:2"))  # by the primary that now has it


def test_eviction_follows_a_sentinel_to_the_primary_and_through_a_failover(evicting):
    with Sentinels() as group:
        seed = Address(group.sentinels[0].host, group.sentinels[0].port)
        proxy = evicting(seed, sentinel=SERVICE, redis_memory=MemoryTarget(2 * TARGET))

        def await_eviction():
            direct = group.primary.client()
            assert eventually(lambda: (keys := direct.dbsize()) < 500 and keys) > 100

            def without_buffers():  # They may keep used_memory above the target.
                memory = direct.info("memory")
                return (
                    memory["used_memory"] - memory["mem_clients_normal"] - memory["mem_not_counted_for_evict"]
                )

            eventually(lambda: without_buffers() <= 2 * TARGET)

        fill(proxy.client(), 600)
        await_eviction()

        kill_without_loss(group.primary, group.replica)
        group.fail_over()
        client = proxy.client()
        eventually(lambda: client.set("other", "kept"))
        fill(client, 600, start=600)
        await_eviction()
        assert client.get("other") == b"kept"
