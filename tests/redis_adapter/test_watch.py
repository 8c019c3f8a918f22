"""`cachepolicies watch` beside real servers."""

import json
import signal
import subprocess
import sys
import urllib.request
from contextlib import ExitStack
from math import inf

import pytest

from cachepolicies_loadtest.traces import read_trace
from cachepolicies_redis._proxy.settings import Address, MemoryTarget, StartupError
from cachepolicies_redis._watch import budget, tap
from support.cluster import SERVICE, Cluster, Sentinels, kill_without_loss
from support.servers import HOST, eventually, free_port
from support.watch_thread import WatchThread

VALUE = b"secret " * 3000


@pytest.fixture
def watching(start_server, monkeypatch):
    """A busy machine must not pass for a load on Redis, so a test that wants a budget sets one."""
    for name in ("LONGEST_LAG", "MOST_BUSY", "SATURATION", "_LONGEST_BURST"):
        monkeypatch.setattr(budget, name, 1000.0)
    for name, seconds in (("POLL_SECONDS", 0.02), ("_REST_SECONDS", 0.05), ("_PATIENCE_SECONDS", 60.0)):
        monkeypatch.setattr(tap, name, seconds)
    with ExitStack() as running:
        yield lambda server, **settings: running.enter_context(WatchThread(server, **settings))


def recompute(client, numbers, prefix="page"):
    for name in (f"{prefix}:{number}" for number in numbers):
        if client.get(name) is None:
            client.set(name, VALUE, ex=900)


def test_it_tells_hits_from_misses_on_a_full_redis_and_changes_nothing(any_server, watching):
    client = any_server.client()
    recompute(client, range(30))
    client.set("user:1", "signed in")
    client.config_resetstat()
    watch = watching(any_server)
    recompute(client, range(50))
    client.mget("nothing:1", "nothing:1", "user:1")
    watch.await_figure("reads", 53)
    found = watch.answer()
    assert [watch.figure(name) for name in ("hits", "misses", "fills", "keyspace_misses")] == [31, 22, 20, 22]
    assert found["globs"] == ["page:*"] and found["agrees_with_redis"]
    sent = {name.removeprefix("cmdstat_").partition("|")[0] for name in client.info("commandstats")}
    assert sent - {"get", "mget", "set"} == {"config", "hello", "info", "memory", "monitor", "ping"}
    assert client.info("commandstats").keys().isdisjoint({"cmdstat_config|set"})


def test_it_finds_the_keys_that_redis_has_evicted(start_server, watching):
    server = start_server("--maxmemory-policy", "allkeys-lru")
    client, watch = server.client(), watching(server)
    recompute(client, range(20))
    watch.await_figure("fills", 20)
    client.config_set("maxmemory", 1)
    eventually(lambda: not client.dbsize())
    client.config_set("maxmemory", "100mb")
    watch.await_figure("evicted_by_redis", 20)
    recompute(client, range(20))
    watch.await_figure("fills", 40)
    assert watch.table()["families"][0]["misses_by_cause"]["evicted"] == 20
    assert watch.answer()["verdict"] == "govern"


def test_a_login_with_few_rights_does_without_memory_usage(redis_server, watching):
    client = redis_server.client()
    client.execute_command("ACL SETUSER watcher on >x ~* +monitor +info +exists +select")
    client.set("page:1", "v")
    watch = watching(redis_server, credentials=(b"watcher", b"x"))
    client.get("page:0")
    eventually(lambda: client.acl_log() and any("memory" in each["object"] for each in client.acl_log()))
    eventually(lambda: watch.inside(lambda it: [len(each._probes) for each in it._taps.values()]) == [1])
    client.mget("page:1", "other:1")
    watch.await_figure("probes", 3)
    eventually(lambda: redis_server.calls("exists") == 2)
    client.set("page:0", "v")
    watch.await_figure("reads", 3)
    assert (watch.figure("hits"), watch.figure("misses")) == (1, 2)


def test_it_refuses_with_the_reason(start_server, watching, monkeypatch):
    with pytest.raises(StartupError, match=r"refuses MONITOR .*`cachepolicies proxy"):
        watching(start_server("--rename-command", "MONITOR", ""))
    with pytest.raises(StartupError, match="NOAUTH"):
        watching(start_server("--requirepass", "x"))
    with pytest.raises(StartupError, match="cannot reach Redis"):
        watching(Address(HOST, free_port()))
    monkeypatch.setattr(budget, "SATURATION", 0.0)
    server = start_server()
    with pytest.raises(StartupError, match=r"would slow Redis .* MONITOR would add about"):
        watching(server)
    assert server.calls("monitor") == 0


@pytest.mark.parametrize(
    ("limit", "value", "reason"),
    [
        ("MOST_BUSY", -0.001, "of a core"),
        ("MOST_UNREAD", 10_000, "was unread"),
        ("LONGEST_LAG", -inf, "late"),
        ("_LONGEST_BURST", 0.001, "too long on showing"),
    ],
)
def test_past_its_budget_it_detaches_and_then_takes_samples(
    redis_server, watching, caplog, limit, value, reason
):
    client, watch = redis_server.client(), watching(redis_server)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(budget, limit, value)
        eventually(lambda: client.set("large", VALUE * 20) and watch.figure("detachments") > 1)
    assert caplog.text.count("watched in samples") == 1 and reason in caplog.text
    eventually(lambda: client.get("page:1") or watch.figure("misses"))
    assert any("in samples" in sentence for sentence in watch.answer()["sentences"])


def test_it_attaches_again_after_redis_restarts(start_server, watching):
    server = start_server()
    watch = watching(server)
    server.close()
    eventually(lambda: not watch.is_attached())
    client = start_server(port=server.port).client()
    eventually(lambda: client.get("page:1") or watch.figure("misses"))


def test_it_attaches_again_after_a_login_has_failed(redis_server, watching, caplog):
    client = redis_server.client()
    client.execute_command("ACL SETUSER watcher on >x ~* +@all")
    watch = watching(redis_server, credentials=(b"watcher", b"x"))
    client.execute_command("ACL SETUSER watcher resetpass")
    (monitor,) = [each for each in client.client_list() if "O" in each["flags"]]
    client.client_kill_filter(_id=monitor["id"])
    eventually(lambda: "cannot attach again: WRONGPASS" in caplog.text)
    assert not watch.is_attached()
    client.execute_command("ACL SETUSER watcher >x")
    eventually(lambda: client.get("page:1") or watch.figure("misses"))


def test_it_stays_detached_while_it_is_suspended(redis_server, watching):
    watch = watching(redis_server)
    watch.inside(lambda it: it.set_suspended(True))
    polls = redis_server.calls("info")
    eventually(lambda: redis_server.calls("info") > polls + 30)
    assert redis_server.calls("monitor") == 1
    watch.inside(lambda it: it.set_suspended(False))
    eventually(watch.is_attached)


@pytest.mark.parametrize("dry_run", [False, True])
def test_it_governs_by_the_proxys_rule(redis_server, watching, caplog, dry_run):
    caplog.set_level("INFO")
    client, target = redis_server.client(), 5 * 2**20
    settings = {"cache_aside": ("page:*",), "redis_memory": MemoryTarget(target), "dry_run": dry_run}
    watch = watching(redis_server, **settings)
    client.rpush("page:queue", VALUE)
    client.set("page:lock", VALUE, nx=True)
    client.set("other", VALUE)
    watch.await_figure("keys", 1)
    for first in range(0, 300, 20):
        recompute(client, range(first, first + 20))
        watch.await_figure("fills", first + 20)
    if dry_run:
        eventually(lambda: sum(each["keys"] for each in watch.table()["families"][0]["victims"]) > 100)
        assert (client.dbsize(), watch.figure("evictions")) == (303, 0)
    else:
        eventually(lambda: client.info("memory")["used_memory"] < 1.04 * target)
        assert client.exists("page:queue", "page:lock", "other") == 3 and client.dbsize() > 100
    assert "cannot share a crowd's fill" in caplog.text


def test_it_watches_each_primary_of_a_cluster(watching):
    with Cluster() as cluster:
        watch = watching(cluster.primaries[0], cluster=True)
        for node in cluster.primaries:
            client, name = node.client(), cluster.key_on(node)
            client.get(name)
            client.set(name, "v")
        watch.await_figure("fills", len(cluster.primaries))


def test_it_follows_a_sentinel_through_a_failover(watching):
    with Sentinels() as group:
        watch = watching(Address(HOST, group.sentinels[0].port), sentinel=SERVICE)
        kill_without_loss(group.primary, group.replica)
        group.fail_over()
        client = group.primary.client()
        eventually(lambda: client.get("page:1") or watch.figure("misses"))


def test_it_speaks_tls(start_server, watching, certify):
    trusted, port = certify(f"IP:{HOST}"), free_port()
    files = [word for each in ("cert", "key", "ca-cert") for word in (f"--tls-{each}-file", trusted)]
    server = start_server("--tls-port", port, *files)
    watch = watching(Address(HOST, port, tls=True), upstream_ca=trusted, upstream_cert=trusted)
    server.client().get("page:1")
    watch.await_figure("misses", 1)


def command(*arguments):
    return [sys.executable, "-m", "cachepolicies", "watch", *map(str, arguments)]


@pytest.mark.parametrize("as_json", [True, False])
def test_the_command_ends_with_an_answer_at_ctrl_c_and_shows_no_secret(start_server, tmp_path, as_json):
    server, recording = start_server("--requirepass", "secret"), tmp_path / "traffic.csv"
    client = server.client(password="secret", db=1)
    flags = ["--record", recording, "--metrics", f"{HOST}:0", *["--json"] * as_json]
    url = f"redis://:secret@{HOST}:{server.port}/1"
    with subprocess.Popen(
        command(url, *flags), stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as run:
        try:
            metrics, numbers = run.stderr.readline().split()[-1], iter(range(10**6))
            opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

            def has_seen_enough():
                recompute(client, [next(numbers)])
                page = opener.open(metrics, timeout=30).read().decode()
                return (
                    float(page.partition("\ncachepolicies_proxy_cache_aside_fills_total ")[2].split()[0])
                    >= 20
                )

            eventually(has_seen_enough)
            run.send_signal(signal.SIGINT)
            printed, logged = run.communicate(timeout=60)
        finally:
            run.kill()
    assert run.returncode == 0 and "secret" not in printed + logged + recording.read_text()
    advised = f"cachepolicies watch redis://{HOST}:{server.port} --cache-aside 'page:*' --seconds 600"
    assert advised in (json.loads(printed)["answer"]["next_command"] if as_json else printed)
    assert read_trace(recording).requests >= 20


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        (["--seconds", "0"], "--seconds must be a positive number"),
        (["--redis-memory", "1gb"], "--redis-memory needs --cache-aside"),
        (["redis://127.0.0.1:1/3", "--cache-aside", "*", "--redis-memory", "1gb"], "names a database"),
    ],
)
def test_bad_flags_are_refused(flags, complaint):
    ran = subprocess.run(command(*flags), capture_output=True, text=True)
    assert ran.returncode == 1 and complaint in ran.stderr


def test_it_stops_by_itself_and_says_that_it_has_seen_too_little(redis_server):
    ran = subprocess.run(command(redis_server.url, "--seconds", "0.1"), capture_output=True, text=True)
    assert ran.returncode == 0 and "seen too little" in ran.stdout
