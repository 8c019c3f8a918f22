"""The cases that real nodes produce too rarely to wait for."""

import random
from collections import deque
from functools import partial
from types import SimpleNamespace

import pytest

from cachepolicies_redis._proxy.protocol.request import Call
from cachepolicies_redis._proxy.settings import Address
from cachepolicies_redis._proxy.upstream.cluster.layout import Layout, parse_view
from cachepolicies_redis._proxy.upstream.cluster.redirects import Redirects
from cachepolicies_redis._proxy.upstream.poller import Poller

A, B, C = (Address("127.0.0.1", port) for port in (1, 2, 3))


def line(address, flags, epoch, slots="", endpoint=None):
    endpoint = endpoint or f"{address}@9"
    return f"{address.port:040} {endpoint} {flags} - 0 17 {epoch} connected {slots}".strip() + "\n"


def layout(views, by_name=False):
    return Layout({asked: parse_view("".join(lines).encode()) for asked, lines in views.items()}, by_name)


def test_a_primary_that_has_not_heard_of_its_replacement_is_outranked():
    stale = [line(A, "myself,master", 1, "0-99"), line(B, "slave", 1), line(C, "master", 2, "100-16383")]
    fresh = [
        line(A, "master,fail", 1),
        line(B, "master", 3, "0-99"),
        line(C, "myself,master", 2, "100-16383"),
    ]
    believed = layout({A: stale, C: fresh})
    assert (believed.owners[0], believed.primaries, believed.failed) == (B, [B, C], {A})


def test_a_node_is_believed_about_its_own_slots():
    gossip = [line(A, "master", 5, "0-1"), line(B, "myself,master", 4, "1")]
    own = [line(A, "myself,master", 5, f"0 [0->-{3:040}]"), line(C, "master", 0), line(B, "master", 2)]
    believed = layout({B: gossip, A: own})
    assert believed.owners[:3] == [A, B, None]
    assert (believed.leaving, believed.primaries) == ({0}, [A, B, C])


@pytest.mark.parametrize(
    ("endpoint", "by_name", "host"),
    [
        (":1@9", False, "127.0.0.1"),
        ("::1:1@9", False, "::1"),
        ("127.0.0.2:1@9,localhost", False, "127.0.0.2"),
        ("127.0.0.2:1@9,localhost,shard-id=7", True, "localhost"),
        ("127.0.0.2:1@9,,tls-port=0", True, "127.0.0.2"),
    ],
)
def test_the_forms_of_an_address(endpoint, by_name, host):
    believed = layout({A: [line(A, "myself,master", 1, "0", endpoint)]}, by_name)
    assert believed.primaries == [Address(host, 1)] == [believed.endpoints[host, 1]]


class Queue(deque):
    """A node's unanswered commands."""

    __hash__ = object.__hash__
    __eq__ = object.__eq__
    send = deque.append

    def __bool__(self):
        return True


def refuse_at_random(seed):
    choices, nodes = random.Random(seed), [Queue(), Queue()]
    topology = SimpleNamespace(
        owners=[nodes[0]],
        leaving=set(),
        poller=Poller(1),
        redirects=dict.fromkeys((b"MOVED", b"ASK", b"TRYAGAIN"), 0),
        named=lambda host, port: nodes[port],
        drop=lambda slots: None,
    )
    topology.moved = topology.owners.__setitem__
    timers = []
    loop = SimpleNamespace(time=lambda: 0, call_later=lambda _, *call: timers.append(partial(*call)))
    orders = Redirects(loop, 1, topology, lambda node, scope: node)
    refusals = [b"-%b 0 h:%d\r\n" % (kind, port) for kind in (b"MOVED", b"ASK") for port in (0, 1)]
    refusals.append(b"-TRYAGAIN Multiple keys request during rehashing of slot\r\n")
    commands, replies, ran = [], {}, []
    while len(replies) < 60:
        steps = [*(node for node in nodes if len(node)), *timers[:1], *[None] * (len(commands) < 60)]
        step = choices.choice(steps)  # which fails if commands are stuck
        if step is None:
            keys, writes = (
                choices.sample([b"a", b"b", b"c"], choices.choice([1, 1, 2])),
                choices.random() < 0.6,
            )
            call = Call([b"%d" % len(commands)], partial(replies.__setitem__, len(commands)))
            commands.append((set(keys), writes))
            orders.submit(None, (call,), 0, keys, writes)
        elif callable(step):
            timers.pop(0)()
        elif (call := step.popleft()).args != [b"ASKING"]:
            refused = choices.random() < 0.25
            ran += [] if refused else [int(call.args[0])]
            call.resolve(choices.choice(refusals) if refused else b"+OK\r\n")
    assert not orders._lines
    return commands, replies, ran


@pytest.mark.parametrize("seed", range(5))
def test_whatever_is_refused_each_command_runs_at_most_once_and_in_its_keys_order(seed):
    for trial in range(40):
        commands, replies, ran = refuse_at_random(f"{seed} {trial}")
        assert sorted(ran) == sorted(number for number, reply in replies.items() if reply == b"+OK\r\n")
        assert len(ran) > 30
        for position, first in enumerate(ran):
            for second in ran[position:]:
                (keys, writes), (other_keys, other_writes) = commands[first], commands[second]
                assert first <= second or not (keys & other_keys and (writes or other_writes))
