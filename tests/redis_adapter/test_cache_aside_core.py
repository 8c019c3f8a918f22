"""The core by itself: events go in, on a clock that the test moves, and costs and waits come out."""

import random
from collections import defaultdict

import pytest

from cachepolicies_redis._proxy.cache_aside.core import commands, families, figures, misses
from cachepolicies_redis._proxy.cache_aside.core.blocks import Connection
from cachepolicies_redis._proxy.cache_aside.core.commands import Lookup, Write
from cachepolicies_redis._proxy.cache_aside.core.meter import Meter
from cachepolicies_redis._proxy.cache_aside.core.waits import Wait


class Traffic:
    """Plays steps such as "A?p:1 2 A=p:1": A misses p:1, two seconds pass, and A stores it.

    `A!key` is a hit, `A=key/900` stores 900 bytes, `A+key` stores with NX, and `A.` disconnects.
    """

    def __init__(self, steps="", longest_wait=100.0):
        self.rows = []
        self.meter = Meter(("*",), longest_wait=longest_wait, trace=self)
        self.connections = defaultdict(Connection)
        self.play(steps)

    def request(self, db, name, size, seconds):
        self.rows.append((name.decode(), size, seconds))

    def invalidation(self, db, name):
        pass

    def play(self, steps):
        meter = self.meter
        for step in steps.split():
            if step[0].isdigit():
                meter.clock.now += float(step)
                meter.tick()
                continue
            connection, (name, _, size) = self.connections[step[0]], step[2:].encode().partition(b"/")
            if step[1] in "?!":
                size = 100 if step[1] == "!" else None
                meter.read(connection, 0, [Lookup(each, None, size) for each in name.split(b",")])
            elif step[1] in "=+":
                meter.stored(connection, 0, Write(name, int(size or 100), claims=step[1] == "+"))
            else:
                meter.closed(connection)
        return self

    def seconds(self, *names):
        return pytest.approx([self.meter.index.find(0, name.encode()).seconds for name in names], abs=0.02)

    def total(self, name):
        return pytest.approx(figures.totals(self.meter)[name], abs=0.02)

    def wait(self, reader, name, wake=None):
        """The read, if it would be held, and for how long at first."""
        now = self.meter.clock.now
        wait = Wait(self.connections[reader], [(0, name.encode(), None)], now, wake or (lambda: None))
        until = self.meter.waits.hold(wait, now)
        return (None, None) if until is None else (wait, until - now)

    def holds(self, reader, name):
        wait, _ = self.wait(reader, name)
        if wait is not None:
            self.meter.waits.leave(wait)
        return wait is not None


# Time is conserved.


@pytest.mark.parametrize(
    ("steps", "seconds"),
    [
        pytest.param("A?p1,p2,p3 6 A=p1 0.001 A=p2 0.001 A=p3", [2, 2, 2], id="one read, one query"),
        pytest.param("A?p1 0.001 A?p2 0.001 A?p3 6 A=p1 A=p2 A=p3", [2, 2, 2], id="many reads, one query"),
        pytest.param("A?p1,p2,p3 1 A=p1 2 A=p2 3 A=p3", [1, 2, 3], id="one read, many queries"),
        pytest.param("A?p1,p2,p3 6 A=p1 A=p2", [3, 3], id="one is never filled"),
        pytest.param("A?p1 1 A?p2 3 A=p2 A?p3 2 A=p3 1 A=p1", [2, 3, 2], id="nested"),
        pytest.param("A?p1 1 A?p2 1 A?p3 4 A=p3 A=p2 1 A=p1", [2, 1, 4], id="nested, and stored at once"),
        pytest.param("A?p1 30 A?p1 2 A=p1", [2], id="a miss that was given up"),
        pytest.param("A?p1 30 B?p1 2 C=p1", [2], id="the same in a pool"),
        pytest.param("A?p1 A?p1 2 A=p1 A. 0.4 B=p1", [2], id="read twice, and updated"),
        pytest.param("A?p1 2 A=p1 50 A=p1", [2], id="an update keeps the cost"),
        pytest.param("A?p1 B?p2 2 B=p1 1 A=p2", [2, 3], id="a pool hands connections on"),
    ],
)
def test_each_second_is_charged_once(steps, seconds):
    traffic = Traffic(steps + " 1")
    assert seconds == traffic.seconds(*(f"p{number + 1}" for number in range(len(seconds))))
    assert sum(seconds) == traffic.total("fill_seconds")


@pytest.mark.parametrize("stores", ["A=page/9000 A=pointer/13", "A=pointer/13 0.004 A=page/9000"])
def test_a_key_that_was_never_missed_shares_its_block_and_is_credited_once(stores):
    traffic = Traffic(f"A=earlier 0.1 A?pointer 1 A+lock 1 {stores} 0.1 A=later 1 B!pointer B!page")
    assert traffic.seconds("page", "pointer", "earlier", "lock", "later") == [1.98, 0.02, 0, 0, 0]
    assert tuple(map(traffic.total, ("fill_seconds", "saved_seconds", "recomputations"))) == (2, 2, 1)
    assert {name: round(seconds, 1) for name, _, seconds in traffic.rows[:2]} == {"page": 2, "pointer": 0}
    assert traffic.meter.index.find(0, b"pointer").cost == pytest.approx(1, abs=0.01)


def test_a_page_goes_with_its_pointer_and_not_with_a_quick_fill_just_before():
    traffic = Traffic("A?pointer 2 A?inner 0.01 A=inner 0.001 A=page/9000 0.001 A=pointer/13 1")
    assert traffic.seconds("page", "inner") == [1.98, 0.01]


def test_a_session_that_is_saved_after_a_fill_takes_none_of_its_time():
    traffic = Traffic("A=session 1 A=session 1 A?p1 2 A=p1 A=session/9000 1")
    assert traffic.seconds("p1", "session") == [2, 0]
    assert not traffic.meter.families.is_recomputed(0, b"session")


def test_callers_that_share_a_connection_each_pay_their_whole_time():
    steps = " ".join(f"A?p{n} A?dear{n} 0.1 A?q{n} 0.1 A=p{n} 0.1 A=q{n} 0.1 A=dear{n} 0.1" for n in range(9))
    assert Traffic(steps).seconds("p8", "q8", "dear8") == [0.2, 0.2, 0.4]


@pytest.mark.parametrize("fillers", ["ABC", "CAB", "XYZ"])
def test_a_stampede_counts_each_recomputation_and_no_later_update(fillers):
    stores = " ".join(f"{filler}=p1 {filler}=p2" for filler in fillers)
    traffic = Traffic(f"A?p1,p2 B?p1,p2 C?p1,p2 4 {stores} 0.1 A=p1 1")
    assert tuple(map(traffic.total, ("fill_seconds", "recomputations", "fills"))) == (12, 3, 6)
    (family,) = figures.active_families(traffic.meter)
    assert figures.row(family, redis_evicts=False)["recomputation_seconds_by_cause"]["stampede"] == 8


@pytest.mark.parametrize("seed", range(20))
def test_one_caller_loses_exactly_the_time_in_which_it_was_recomputing(seed):
    rng, names = random.Random(seed), (f"p{number}" for number in range(10**6))

    def recompute(depth):
        missed = [next(names) for _ in range(rng.randint(1, 3))]
        steps = [f"A?{name}" for name in missed]
        for _ in range(rng.randint(0, 2) if depth else 0):
            steps += [f"{rng.choice([0, 0.002, 0.3])}", *recompute(depth - 1)]
        return [
            *steps,
            f"{rng.uniform(0.001, 1)}",
            *(f"A={name}" for name in rng.sample(missed, len(missed))),
        ]

    traffic, spent = Traffic(), 0.0
    for _ in range(10):
        began = traffic.meter.clock.now
        spent += traffic.play(" ".join(recompute(3))).meter.clock.now - began
        traffic.play("1")
    assert spent == traffic.total("fill_seconds")
    assert sum(seconds for _, _, seconds in traffic.rows) == pytest.approx(spent)


# A wait is earned.

SEEN = "Z?p0 1 Z=p0 2 "
POOL = "Z?p0 Z?p0 Z?p0 1 Z=p0 Z=p0 Z=p0 2 "


@pytest.mark.parametrize(
    ("steps", "reader", "held"),
    [
        pytest.param("A?p1", "B", True, id="no record"),
        pytest.param("A?p1", "A", False, id="no record, and the same connection"),
        pytest.param("A?p1 A.", "B", False, id="the first has gone"),
        pytest.param("A?p1 A!other", "B", False, id="no fill seen, and the first has moved on"),
        pytest.param("A?p0 101 A?p1", "B", False, id="a family that is never filled"),
        pytest.param(SEEN + "A?p1 A!other 2", "B", True, id="within twice its fills' time"),
        pytest.param(SEEN + "A?p1 2.1", "B", False, id="after that"),
        pytest.param(SEEN + "A?p2 B?p2 1 A=p2 3 A?p1", "B", False, id="a second reader made no fill"),
        pytest.param(
            SEEN + "A?p2 B?p2 1 A=p2 3 A?p3 B?p3 1 A=p3 B=p3 A?p1", "B", True, id="and then one did"
        ),
        pytest.param(SEEN + "A?p1 3 B?p1 3 C?p1", "D", False, id="two have failed to fill it"),
        pytest.param(POOL + "A?p1", "A", True, id="threads on one connection"),
        pytest.param(POOL + "A?p1 A.", "B", False, id="a good record, but the first has gone"),
        pytest.param("Z?p0 Z?p0 1 Z=p0 Z=p0 2 A?p1", "A", False, id="read twice, stored and updated"),
        pytest.param(
            "A?p0 A?p0 B?p0 B?p0 C?p0 C?p0 1 A=p0 B=p0 C=p0 A?p1", "A", False, id="each reads twice"
        ),
        pytest.param("A?p0 A?p0 B?p0 B?p0 C?p0 C?p0 1 A=p0 B=p0 C=p0 A?p1", "B", True, id="and is a crowd"),
        pytest.param("A?p0 " * 8 + "1 " + "A=p0 " * 4 + "A?p1", "A", False, id="pooled, and reads twice"),
    ],
)
def test_who_is_held(steps, reader, held):
    assert Traffic(steps).holds(reader, "p1") == held


@pytest.mark.parametrize(("earlier", "held"), [("", True), ("Y?p9 Y?p9 ", False)])
def test_a_pool_that_has_not_yet_lent_a_connection_twice_is_held_only_in_a_crowd(earlier, held):
    traffic = Traffic(earlier + "A?p0 B?p0 1 A=p0 B=p0 A?p1")
    assert not traffic.holds("A", "p1")
    traffic.wait("B", "p1")
    assert traffic.holds("A", "p1") == held


def test_a_first_fill_that_takes_the_whole_limit_is_taken_over_once():
    traffic = Traffic("A?p1 1", longest_wait=2.0)
    (first, _), (second, _) = traffic.wait("B", "p1"), traffic.wait("C", "p1")
    waits = traffic.play("1").meter.waits
    assert waits.hold(first, 2.0) is None
    waits.end(first)
    traffic.play("B?p1")
    assert waits.hold(second, 2.0) == 4


def test_a_read_is_held_only_if_the_fill_can_come_within_the_limit():
    traffic = Traffic("Z?p0 2 Z=p0 5 A?p1 0.5", longest_wait=0.8)
    assert not traffic.holds("B", "p1")
    assert traffic.play("1").holds("B", "p1")


def test_waits_in_vain_stop_the_waiting_and_a_stampede_starts_it_again():
    traffic = Traffic(SEEN + "A?p1")
    wait, seconds = traffic.wait("B", "p1")
    assert seconds == pytest.approx(2.05)
    traffic.play("2.1").meter.waits.end(wait)
    assert not traffic.play("A?p2").holds("B", "p2") and traffic.total("families_not_waiting") == 1
    assert traffic.play("B?p2 1 A=p2 B=p2 A?p3").holds("B", "p3")


def test_waiters_for_a_header_are_woken_once_its_page_is_stored_too():
    traffic, woken = Traffic("Z?header0 1 Z=header0 Z=page0 1 A?header1"), []
    traffic.wait("B", "header1", lambda: woken.append(traffic.meter.index.find(0, b"page1")))
    traffic.meter.clock.now += 1
    traffic.play("A=header1 A=page1").meter.blocks.finish_by(traffic.meter.clock.now + 1)
    assert len(woken) == 1 and woken[0] is not None


# Commands, families and bounds.


@pytest.mark.parametrize(
    ("command", "reply", "expected"),
    [
        ("SET k value IFEQ nx EX 5", b"+OK\r\n", [Write(b"k", 5, 5)]),
        ("SET k value IFEQ old", b"$-1\r\n", []),
        ("SET k value IFEQ old GET", b"$3\r\nnew\r\n", []),
        ("SET k value IFEQ old GET", b"$3\r\nold\r\n", [Write(b"k", 5)]),
        ("SET k value NX GET", b"$3\r\nold\r\n", [Write(b"k", 5, claims=True, stored=False)]),
        ("SET k value XX GET", b"_\r\n", []),
        ("SET k value EXAT 1060", b"+OK\r\n", [Write(b"k", 5, 60)]),
        (
            "MSETEX 2 a 1 b 22 NX PX 500",
            b":1\r\n",
            [Write(b"a", 1, 0.5, (), True), Write(b"b", 2, 0.5, (), True)],
        ),
        ("HSETEX k FXX EX 5 FIELDS 1 f v", b":0\r\n", []),
        ("HSET k f v", b":0\r\n", [Write(b"k", 2, None, (b"f",))]),
        ("JSON.SET k $ [1,2]", b"+OK\r\n", [Write(b"k", 6, None, (b"$",))]),
    ],
)
def test_what_a_write_has_stored(command, reply, expected):
    args = command.encode().split()
    assert commands.writes(args[0].lower(), args, reply, 1000.0) == expected


def test_a_json_document_is_missed_filled_and_found():
    meter, connection = Meter(("*",)), Connection()
    for reply in (b"_\r\n", b"$5\r\n[1,2]\r\n"):
        meter.read(connection, 0, commands.lookups(b"json.get", [b"JSON.GET", b"k", b"$"], reply))
        meter.clock.now += 2
        meter.changed(connection, 0, b"json.set", [b"JSON.SET", b"k", b"$", b"[1,2]"], b"+OK\r\n", 0.0)
    meter.closed(connection)
    assert (figures.totals(meter)["fill_seconds"], figures.totals(meter)["saved_seconds"]) == (2, 2)


@pytest.mark.parametrize(
    ("key", "name"),
    [
        ("user:17:feed", "user:*:feed"),
        ("session:3f2b8c1e-aaaa-4bbb-8ccc-abcdefabcdef", "session:*"),
        (":1:cache_page..GET.d41d8cd98f00b204e9800998ecf8427e.en-us", ":*:cache_page..GET.*.en-us"),
        ("{user42}/posts?page=3", "{user*}/posts?page=*"),
        ("token:aZ9xQ1", "token:*"),
    ],
)
def test_a_family_is_a_key_without_its_ids(key, name):
    assert families.Families().of(key.encode()).name == name.encode()


def test_the_families_are_bounded_and_idle_ones_make_room():
    table = families.Families()
    words = [bytes(103 + int(digit) for digit in str(number)) for number in range(20_000)]
    assert {table.of(b"user:" + word + b":feed").name for word in words[100:]} >= {b"user:*:feed"}
    assert len(table.by_name) < 30
    for number, word in enumerate(words):
        table.of(word + b":" + words[number % 97] + b"/" * (number % 40)).misses += 1
    assert len(table.by_name) == families.MOST_FAMILIES
    table.sweep()
    table.sweep()
    assert (table.of(b"page:1").name, table.total("misses")) == (b"page:*", 20_000)


def test_misses_that_are_never_filled_are_bounded_and_do_not_crowd_out_others(monkeypatch):
    monkeypatch.setattr(misses, "MOST_MISSES", 2200)
    traffic = Traffic(f"A?page1 A?{','.join(f'user{number}' for number in range(4000))} 1 A=page1 1")
    assert traffic.total("fills") == 1
    assert not traffic.play(f"{misses.LONGEST_FILL}").meter.misses.open


def test_keys_that_are_missed_again_and_again_share_a_bound_on_their_nils(monkeypatch):
    monkeypatch.setattr(misses, "MOST_MISSES", 400)
    traffic = Traffic(f"A?{','.join(f'p{number}' for number in range(200))} 1 " * 40)
    assert {tuple(at for _, at in miss.nils) for miss in traffic.meter.misses.open.values()} == {
        (0, 37, 38, 39)
    }
