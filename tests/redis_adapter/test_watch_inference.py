"""What is made of MONITOR's lines, with no server: hits, misses, kinds of keys, and the advice."""

import shlex

import pytest

from cachepolicies_loadtest import compare
from cachepolicies_redis._commands.watch_answer import answer
from cachepolicies_redis._proxy.cache_aside.core import figures
from cachepolicies_redis._proxy.cache_aside.core.meter import Meter
from cachepolicies_redis._proxy.protocol.patterns import compile_globs
from cachepolicies_redis._watch import inference
from cachepolicies_redis._watch.budget import Load, Spending, cost_of
from cachepolicies_redis._watch.findings import globs_for, kinds_of
from cachepolicies_redis._watch.inference import Habits, Inference
from cachepolicies_redis._watch.lines import parse_line
from support.captures import GLOBS, Replay, as_monitor
from support.logs import read


class Stream:
    """Takes lines such as "A GET k", or seconds that pass. "? k 0" is a probe that finds no key."""

    def __init__(self, *lines, probes=True):
        self.meter, self.habits, self.asked, self.now = Meter(("*",)), Habits(), {}, 0.0
        probe = (lambda db, key, doubt: self.asked.update({key.decode(): doubt})) if probes else None
        self.inference = Inference(self.meter, self.habits, 5.0, probe)
        self.take(*lines)

    def take(self, *lines):
        for line in lines:
            if not isinstance(line, str):
                self.now += line
                continue
            client, *words = line.split()
            if client == "?":
                doubt = self.asked.pop(words[0])
                doubt.is_answered, doubt.size, words = (
                    True,
                    int(words[1]) or None,
                    ["memory", "usage", words[0]],
                )
            quoted = " ".join(f'"{word}"' for word in words)
            self.inference.take(parse_line(f"+{self.now} [0 {client}] {quoted}".encode()))
            self.inference.tell()
        return self

    def totals(self, *names):
        self.inference.tell(everything=True)
        return tuple(figures.totals(self.meter)[name] for name in names)

    def answer(self, **watch):
        self.inference.tell(everything=True)
        reads, misses = self.inference.reads, self.inference.misses
        usual = {"commands": 0, "reads": reads, "misses": misses, "keyspace_hits": reads - misses}
        usual |= {"keyspace_misses": misses, "detachments": 0, "evicted_by_redis": 0, "maxmemory": 10**9}
        rows = [figures.row(each, redis_evicts=False) for each in figures.active_families(self.meter)]
        table = {
            "seconds": 60,
            "totals": figures.totals(self.meter),
            "families": rows,
            "watch": usual | watch,
        }
        return answer(table, kinds_of(self.meter, self.habits), "redis://here", ["--cluster"])


def test_every_byte_of_an_argument_comes_back():
    line = parse_line(rb'+1.5 [3 [::1]:50] "SET" "a\" \"b" "" "c\" " "\\" "\\x41\x00\xff\n\a" "d] \"e"')
    assert (line.time, line.db, line.client) == (1.5, 3, b"[::1]:50")
    assert line.args == [b"SET", b'a" "b', b"", b'c" ', b"\\", b"\\x41\x00\xff\n\a", b'd] "e']


@pytest.mark.parametrize(
    "text", [b"", b"OK", b'1.5 [0 a] "SET" "secret', b'1 [0 a] "secret\\"', b'x [0 a] "secret"']
)
def test_another_line_is_refused_without_being_repeated(text):
    with pytest.raises(ValueError, match="not a line of MONITOR") as refusal:
        parse_line(text)
    assert "secret" not in str(refusal.value) and refusal.value.__context__ is None


@pytest.mark.parametrize(
    ("lines", "hits", "misses", "seconds"),
    [
        pytest.param(["A GET k", "? k 500"], 1, 0, 0, id="there from before"),
        pytest.param(["A GET k", "? k 0", "B GET k"], 0, 2, 0, id="never filled"),
        pytest.param(["A GET k", "? k 0", "A RENAME j k", "A GET k", "? k 500"], 1, 1, 0, id="renamed"),
        pytest.param(["A GET k", "? k 0", 2, "A SET k v", "B GET k"], 1, 1, 2, id="filled"),
        pytest.param(["A GET k", 2, "A SET k v", "? k 500"], 0, 1, 2, id="filled before the probe"),
        pytest.param(["A GET k", "? k 500", 2, "A SET k v"], 1, 0, 0, id="read and rewritten"),
        pytest.param(["A GET k", "A DEL k", "? k 0"], 1, 0, 0, id="deleted before the probe"),
        pytest.param(["A SETEX k 1 v", 2, "A GET k", 1, "A SET k v"], 0, 1, 1, id="expired"),
        pytest.param(["A SET k v", "A FLUSHALL", "A GET k", "? k 0"], 0, 1, 0, id="flushed"),
        pytest.param(["A GET k", 2, "A EVALSHA 0 1 k", "lua setex k 9 v"], 0, 1, 2, id="filled by a script"),
        pytest.param(["A SET k v", "A HGET k f", 2, "A HSET k f v"], 1, 0, 0, id="a field that is rewritten"),
        pytest.param(["A HGET k f", 2, "A HSET k f v"], 0, 1, 2, id="a field that is filled"),
        pytest.param(["A GET k1", "? k1 0", "A GET k2", 9, "A PING"], 0, 2, 0, id="as its family's probes"),
    ],
)
def test_a_read_is_told_by_its_probe_or_by_what_follows(lines, hits, misses, seconds):
    assert Stream(*lines).totals("hits", "misses", "fill_seconds") == (hits, misses, seconds)


@pytest.mark.parametrize(("probe", "is_recomputed"), [(["? k 0"], True), ([], False)])
def test_a_miss_that_is_only_inferred_gives_no_leave_to_delete(probe, is_recomputed):
    stream = Stream("A GET k", *probe, 1, "A SET k v")
    assert stream.totals("fills") == (1,)
    assert stream.meter.families.is_recomputed(0, b"k") == stream.meter.index.find(0, b"k").recomputed
    assert stream.meter.families.is_recomputed(0, b"k") == is_recomputed


def test_an_expiry_that_is_only_on_record_gives_no_leave_to_delete():
    stream = Stream("A SETEX k 900 v", "A EXPIRE k 1 GT", 2, "A GET k", 1, "A SET k v")  # That EXPIRE fails.
    assert stream.totals("misses") == (1,)
    assert not stream.meter.families.is_recomputed(0, b"k")


@pytest.mark.parametrize("lines", [["A SET k v NX GET"], ["A SET k v EX 5", 5, "A SET k v NX EX 5"]])
def test_every_way_of_taking_a_lock_is_noted(lines):
    assert Stream(*lines).meter.index.find(0, b"k").pinned


def test_compare_advises_the_exceptions_that_it_has_made():
    steps = ['GET" "user:%d', 'SET" "user:%d" "v', 'GET" "user:%d:session', 'SET" "user:%d:session" "v']
    text = "".join(f'{at}.0 [0 a] "{steps[at % 4] % (at // 4)}"\n' for at in range(80))
    advised = compare(read(text), ["lru"], ["1mb"], bound=False, jobs=1).recommendation.proxy
    assert "--cache-aside 'user:*' --cache-aside-except 'user:*:session' " in advised
    assert read(text + "never read", limit=2).reading.broken_lines == 0


def test_no_more_misses_are_inferred_than_redis_has_counted():
    stream = Stream()
    stream.inference.overcounts = True
    assert stream.take("A GET k", "B SET k v", "A GET j", "? j 0").totals("hits", "misses") == (1, 1)


def test_what_waits_for_a_probe_is_bounded():
    stream = Stream(*(f"A GET k{number % 1000}" for number in range(101_000)))
    assert stream.inference.reads > 1000


def test_connections_that_are_never_seen_to_close_are_bounded(monkeypatch):
    monkeypatch.setattr(inference, "_MOST_CONNECTIONS", 2)
    stream = Stream("A GET k", "? k 0", "B SET b v", "C SET c v")
    assert not stream.meter.misses.open[0, b"k", None].holder.is_open


def application(pages, *, crowd=""):
    lines = ["A SET s:1 v"]
    for number in range(pages):
        lines += [f"{each} GET page:{number}" for each in "A" + crowd] + [1]
        lines += [f"{each} SET page:{number} v" for each in "A" + crowd] + [1]
        lines += [f"A SET page:{number}:lock 1 NX", f"A DEL page:{number}:lock", "A RPUSH page:jobs j", 1]
        lines += ["A GET s:1", 1, "A SET s:1 v", "A INCR views", f"A GET page:{number}", 9]
    return Stream(*lines, probes=False)


def test_each_kind_of_key_is_named_and_only_the_cached_ones_are_advised():
    found = application(20).answer()
    assert found["families_by_kind"] == {
        "recomputed": ["page:*"],
        "sessions": ["s:*"],
        "locks": ["page:*:lock"],
        "queues": ["page:jobs"],
        "counters": ["views"],
    }
    assert (found["globs"], found["except_globs"], found["lost_seconds"]) == (["page:*"], ["page:jobs"], 20)
    assert "These look like sessions: s:*." in found["sentences"]


KEYS = "redis://here --cluster --cache-aside 'page:*' --cache-aside-except page:jobs"


@pytest.mark.parametrize(
    ("stream", "watch", "verdict", "command"),
    [
        (application(2), {}, "too little", "watch redis://here --cluster --seconds 600"),
        (application(20), {}, "nothing to gain", f"watch {KEYS} --seconds 600 --record traffic.csv"),
        (application(20), {"evicted_by_redis": 9}, "govern", f"watch {KEYS} --redis-memory 90% --dry-run"),
        (
            application(20, crowd="BC"),
            {},
            "proxy",
            f"proxy --upstream {KEYS} --fill-wait auto --on-outage disconnect",
        ),
        (Stream("A SET k v", *["A GET k"] * 300), {}, "nothing to gain", None),
    ],
)
def test_the_next_command_follows_from_what_the_time_went_to(stream, watch, verdict, command):
    found = stream.answer(**watch)
    assert (found["verdict"], found["next_command"]) == (verdict, command and f"cachepolicies {command}")


def test_it_says_when_redis_has_counted_other_misses():
    assert application(50).answer()["agrees_with_redis"]
    found = application(50).answer(keyspace_misses=5)
    assert not found["agrees_with_redis"] and any("They disagree" in each for each in found["sentences"])


def test_a_key_stays_text_in_the_answer_and_its_glob_matches_it():
    key = "a[b]?$(x)\\x1b;\\xff:"
    lines = [
        line for number in range(20) for line in (f"A GET {key}{number}", 1, f"A SET {key}{number} v", 1)
    ]
    found = Stream(*lines, probes=False).answer()
    assert all(each.isprintable() for each in (*found["sentences"], found["next_command"]))
    assert compile_globs([shlex.split(found["next_command"])[5]])(b"a[b]?$(x)\x1b;\xff:7")


@pytest.mark.parametrize("name", GLOBS)
def test_a_real_application_costs_what_the_proxy_finds_and_its_globs_are_found(name):
    stream, through_the_proxy = Stream(probes=False), Replay(name).meter
    for text in as_monitor(name).splitlines():
        stream.inference.take(parse_line(text.encode()))
        stream.inference.tell()
    lost = figures.totals(through_the_proxy)["fill_seconds"]
    assert stream.answer()["lost_seconds"] == pytest.approx(lost, rel=0.1)
    matches = compile_globs(globs_for(kinds_of(stream.meter, stream.habits))[0])
    families = figures.active_families(through_the_proxy)
    assert sum(each.fill_seconds for each in families if matches(each.name)) > 0.95 * lost


@pytest.mark.parametrize("name", GLOBS)
def test_compare_has_the_costs_of_a_saved_monitor_file(name):
    trace, truth = read(as_monitor(name)), Replay(name).truth
    comparison = compare(trace, ["lru"], ["64mb"], bound=False, jobs=1)
    assert comparison.results[0].total_cost == pytest.approx(truth["lost_seconds"], rel=0.25)
    assert trace.reading.globs and trace.seconds_per_cost == 1
    assert read(as_monitor(name), format="monitor-commands").costs is None


@pytest.mark.parametrize(
    ("load", "attaches", "samples"),
    [
        (Load(50_000, 50_000 * 45, 0.4), True, True),
        (Load(100_000, 100_000 * 140, 0.95), False, True),
        (Load(1_000, 1_000 * 20_000, 0.05), False, False),
    ],
)
def test_the_cost_of_watching_is_estimated_from_commands_and_bytes(load, attaches, samples):
    assert (not load.would_saturate, load.may_be_sampled) == (attaches, samples)


def test_large_values_are_over_the_budget_only_if_they_come_quickly():
    slowly, quickly = Spending(), Spending()
    assert not any(slowly.is_excessive(cost_of(1, 500_000), turn / 5) for turn in range(100))
    assert any(quickly.is_excessive(cost_of(1, 500_000), turn / 100) for turn in range(10))
