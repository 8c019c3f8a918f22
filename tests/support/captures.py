"""Plays real applications' traffic through the cache-aside core.

The captures were made by the applications benchmark. They hold commands, with each value as its length.
"""

import json
from collections import defaultdict
from pathlib import Path

from cachepolicies_redis._proxy.cache_aside.core import commands
from cachepolicies_redis._proxy.cache_aside.core.blocks import Connection
from cachepolicies_redis._proxy.cache_aside.core.commands import Write
from cachepolicies_redis._proxy.cache_aside.core.meter import Meter
from cachepolicies_redis._proxy.cache_aside.core.waits import Wait
from cachepolicies_redis._proxy.protocol import resp

FOLDER = Path(__file__).parents[1] / "redis_adapter" / "samples" / "applications"
GLOBS = {
    "mediawiki": ("WANCache:*", "wiki:pcache:*"),
    "wagtail-pages": (":1:views.decorators.cache.*",),
    "wagtail-cacheops": ("q:*",),
}


def _frame(reply):
    if isinstance(reply, list):
        return resp.array([_frame(each) for each in reply])
    if isinstance(reply, str):
        return reply.encode() + b"\r\n"
    return resp.null(2) if reply is None else resp.bulk(bytes(reply))


class Replay:
    """`held` has the reads that the proxy would have made wait. They all get their recorded replies."""

    def __init__(self, name, **options):
        rows = [json.loads(line) for line in (FOLDER / f"{name}.jsonl").read_text().splitlines()]
        self.views = [row[3] for row in rows if row[2] == "view"]
        self.crowds = [row[3] for row in rows if row[2] == "crowd"]
        self.truth = rows[-1][3]
        self.meter = meter = Meter(GLOBS[name.removesuffix("-crowds")], **options)
        self.held = []
        connections, ticked_at = defaultdict(Connection), 0.0
        for meter.clock.now, number, event, *reply in rows:
            meter.blocks.finish_by(meter.clock.now)
            if meter.clock.now - ticked_at > 0.25:
                ticked_at = meter.clock.now
                meter.tick()
            if event == "close":
                meter.closed(connections[number])
            elif isinstance(event, list):
                args = [bytes(each) if isinstance(each, int) else each.encode() for each in event]
                self._command(connections[number], args[0].lower(), args, _frame(*reply))
        meter.clock.now += 1
        meter.tick()

    def _command(self, connection, name, args, reply):
        meter = self.meter
        if name in commands.READS:
            lookups = [each for each in commands.lookups(name, args, reply) if meter.index.covers(each.name)]
            missing = [(0, each.name, each.field) for each in lookups if each.size is None]
            wait = Wait(connection, missing, meter.clock.now, lambda: None)
            if meter.waits.hold(wait, meter.clock.now) is not None:
                self.held.append((args[1], wait.own))
                meter.waits.leave(wait)
            meter.read(connection, 0, lookups)
        elif not meter.changed(connection, 0, name, args, reply, 0.0) and name == b"evalsha":
            for key in args[3 : 3 + int(args[2])]:
                if meter.awaits(connection, 0, key):
                    meter.stored(connection, 0, Write(key, max(map(len, args))))


def as_monitor(name):
    """The capture as MONITOR would have shown it, with no replies, and with the store inside each script."""
    lines = []
    for seconds, number, event, *_ in map(json.loads, (FOLDER / f"{name}.jsonl").read_text().splitlines()):
        if isinstance(event, list):
            words = ["x" * each if isinstance(each, int) else each for each in event]
            shown = [(f"127.0.0.1:{number}", words)]
            if words[0] == "EVALSHA":
                shown.append(("lua", ["setex", words[4], words[-1], words[6]]))
            for client, args in shown:
                lines.append(f"{1.8e9 + seconds:.6f} [0 {client}] {' '.join(map(json.dumps, args))}\n")
    return "".join(lines)
