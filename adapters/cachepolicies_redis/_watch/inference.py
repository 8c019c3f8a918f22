"""Tells hits from misses in commands that come with no replies, and gives them to the core in their order.

A read of a key that is on record is a hit, for as long as the record can be trusted. Any other read is in
doubt, and it waits, with all that follows it, for one of two things:

- A probe asks Redis whether the key exists. The probe shows in the stream too, so its answer is known to hold
  for the read exactly if no write of the key came between them.
- A write of the key follows, which shows a miss, unless the family's keys are rewritten after most reads.

Only a miss that a probe has shown lets a family count as recomputed when keys are to be deleted.
A read for which neither comes in time is taken to be what its family's probes have mostly shown.
"""

from __future__ import annotations

from collections import Counter, OrderedDict, deque
from collections.abc import Callable
from math import inf
from typing import Any
from weakref import WeakKeyDictionary

from cachepolicies_redis._proxy.cache_aside.core import commands
from cachepolicies_redis._proxy.cache_aside.core.blocks import Connection
from cachepolicies_redis._proxy.cache_aside.core.commands import Lookup, Write
from cachepolicies_redis._proxy.cache_aside.core.families import Family
from cachepolicies_redis._proxy.cache_aside.core.keys import KEY_OVERHEAD, family_of, value_size
from cachepolicies_redis._proxy.cache_aside.core.meter import Meter
from cachepolicies_redis._proxy.cache_aside.core.misses import KeyField
from cachepolicies_redis._proxy.cache_aside.eviction.primary import CHECK
from cachepolicies_redis._proxy.protocol import resp
from cachepolicies_redis._watch.lines import Line

_READS, _WRITES = commands.READS, commands.WRITES
_MOST_WAITING = 100_000  # events
_MOST_CONNECTIONS = 10_000  # MONITOR does not show a connection's end, so the oldest are forgotten.
_QUEUE_COMMANDS = frozenset(
    b"lpush rpush lpop rpop blpop brpop lmove blmove rpoplpush brpoplpush xadd zpopmin bzpopmin".split()
)
_UPHEAVALS = frozenset((b"flushdb", b"flushall", b"swapdb"))
_DISTRUST_SECONDS = 60.0

# What each family's keys are used for: counts of the probes that found one "present" or "absent", and of
# "queue" and "counter" commands.
Habits = WeakKeyDictionary[Family, Counter[str]]


class Doubt:
    """Whether a key was there, for all the reads of it until its next write or probe."""

    __slots__ = ("is_answered", "is_written", "probe_is_seen", "size")

    def __init__(self) -> None:
        self.is_written = self.probe_is_seen = self.is_answered = False
        self.size: int | None = None  # in Redis, if the probe found it


class Inference:
    """For one server. `probe` may ask it about a key, and fill in the `Doubt`. `patience` is in seconds."""

    def __init__(
        self,
        meter: Meter,
        habits: Habits,
        patience: float,
        probe: Callable[[int, bytes, Doubt], object] | None,
    ) -> None:
        self.clock_offset = 0.0  # from the server's clock to the meter's
        self.now = -inf  # of the latest line, on the meter's clock
        self.reads = self.misses = 0  # The second leaves out missing fields, as Redis's count does.
        self.overcounts = False  # It has found more misses than Redis has, so only a probe shows another.
        self._meter = meter
        self._index, self._clock = meter.index, meter.clock
        self._habits = habits
        self._patience = patience
        self._probe = probe
        self._trusted_from = inf if probe is None else -inf
        self._doubts: dict[KeyField, Doubt] = {}
        # A time, the doubt that a read waits for, a client, what to do (None for a read), and its arguments.
        self._waiting: deque[tuple[float, Doubt | None, bytes, Callable[..., object] | None, Any]] = deque()
        self._connections: OrderedDict[bytes, Connection] = OrderedDict()
        self._client = b""
        self._in_eviction = False

    @property
    def told_until(self) -> float:
        """The core has had every event up to this time."""
        return self._waiting[0][0] if self._waiting else self.now

    def distrust(self) -> None:
        """Keys may have left Redis unseen."""
        self._trusted_from = max(self._trusted_from, self.now + _DISTRUST_SECONDS)

    def take(self, line: Line) -> None:
        args, client, db = line.args, line.client, line.db
        name = args[0].lower()
        now = self.now = max(line.time + self.clock_offset, self.now)
        if client == b"lua":
            client = self._client
        else:
            self._client = client
            self._in_eviction = name.startswith(b"eval") and CHECK in args
        if name == b"get":
            self._take_read(client, db, args[1], None)
        elif name in _READS:
            for key, field in commands.places_read(name, args)[: 1 if name.startswith(b"h") else None]:
                self._take_read(client, db, key, field)
        elif name in _WRITES:
            for write in commands.writes(name, args, None, line.time):
                if self._index.covers(write.name):
                    for field in (None, *write.fields):
                        if (doubt := self._doubts.pop((db, write.name, field), None)) is not None:
                            doubt.is_written = True
                    self._waiting.append((now, None, client, self._stored, (client, db, write)))
        elif name in (b"memory", b"exists") and self._probe is not None:
            if (doubt := self._doubts.pop((db, args[-1], None), None)) is not None:
                doubt.probe_is_seen = True
        elif name in _UPHEAVALS:
            self.distrust()
        else:
            self._take_other(name, line)

    def _take_read(self, client: bytes, db: int, key: bytes, field: bytes | None) -> None:
        if not self._index.covers(key):
            return
        place, doubt = (db, key, field), None
        if self._index.find(db, key) is None or field is not None or self.now < self._trusted_from:
            doubt = self._doubts.get(place)
            if doubt is None:
                doubt = self._doubts[place] = Doubt()
                if field is None and self._probe is not None:
                    self._probe(db, key, doubt)
        self._waiting.append((self.now, doubt, client, None, place))

    def _take_other(self, name: bytes, line: Line) -> None:
        db, args, keys = line.db, line.args, self._meter.keys

        def later(act: Callable[..., object], *details: object) -> None:
            self._waiting.append((self.now, None, b"", act, (db, *details)))

        if name in commands.REMOVALS:
            for key in [key for key in args[1:] if self._index.covers(key)]:
                self._doubts.pop((db, key, None), None)  # A probe would now prove nothing.
                later(keys.left, key, "evicted" if self._in_eviction else "deleted")
        elif len(args) > 1 and self._index.covers(args[1]):
            if name in _QUEUE_COMMANDS or name in commands.COUNTS:
                family = self._meter.families.of(args[1], db)
                self._habits_of(family)["queue" if name in _QUEUE_COMMANDS else "counter"] += 1
            if name in commands.COUNTS:
                later(keys.counted, args[1])
            elif (ttl := commands.new_ttl(name, args, resp.OK, line.time)) is not None:
                later(keys.set_ttl, args[1], ttl)

    def tell(self, everything: bool = False) -> None:
        """Gives the core the events that are no longer in doubt, or have waited long enough."""
        waiting = self._waiting
        overdue = inf if everything else self.now - self._patience
        while waiting:
            at, doubt, client, act, details = waiting[0]
            is_settled = doubt is None or doubt.is_written or (doubt.probe_is_seen and doubt.is_answered)
            if not is_settled and at > overdue and len(waiting) < _MOST_WAITING:
                break
            waiting.popleft()
            self._clock.now = at
            if act is None:
                self._read(client, details, doubt)
            else:
                act(*details)
        self._meter.blocks.finish_by(inf if everything else self.told_until)

    def _read(self, client: bytes, place: KeyField, doubt: Doubt | None) -> None:
        db, key, field = place
        meter, entry = self._meter, self._index.find(db, key)
        if entry is not None and entry.expires <= self._clock.now:
            entry = None
        size = 0 if entry is None else value_size(entry)
        is_miss = entry is None
        if doubt is not None:
            if self._doubts.get(place) is doubt:
                del self._doubts[place]
            family = meter.families.of(key, db) if entry is None else family_of(entry)
            is_miss = self._settle(doubt, family, entry is not None, place)
            size = size or max((doubt.size or 0) - len(key) - KEY_OVERHEAD, 0)
        self.reads += 1
        if is_miss:
            is_proved = doubt is not None and doubt.probe_is_seen and doubt.is_answered
            self.misses += field is None
            meter.missed(self._connection(client), db, Lookup(key, field, None), is_proved)
        else:
            meter.found(db, key, size)

    def _settle(self, doubt: Doubt, family: Family, is_on_record: bool, place: KeyField) -> bool:
        """Returns whether the read missed."""
        habits = self._habits_of(family)
        if doubt.probe_is_seen and doubt.is_answered:
            habits["absent" if doubt.size is None else "present"] += not is_on_record
            return doubt.size is None
        if place in self._meter.misses.open:
            return True
        if self.overcounts and place[2] is None:
            return False
        if doubt.is_written:
            # Where no probe can ever show a rewrite, a family must have had hits before it is believed.
            is_unprovable = is_on_record and (self._probe is None or place[2] is not None)
            is_miss = 2 * family.updates + is_unprovable <= family.hits
            family.updates -= not (is_miss or is_on_record)  # A guess must not become its own evidence.
            return is_miss
        return not is_on_record and habits["absent"] > habits["present"]

    def _stored(self, client: bytes, db: int, write: Write) -> None:
        older = self._index.find(db, write.name)
        # Whether an NX has failed is not shown. One that is near the key's expiry is taken for a lock.
        if write.claims and older is not None and older.expires > self._clock.now + 1:
            write = write._replace(stored=False)
        self._meter.stored(self._connection(client), db, write)

    def _habits_of(self, family: Family) -> Counter[str]:
        habits = self._habits.get(family)
        return self._habits.setdefault(family, Counter()) if habits is None else habits

    def _connection(self, client: bytes) -> Connection:
        connection = self._connections.get(client)
        if connection is None:
            connection = self._connections[client] = Connection()
            if len(self._connections) > _MOST_CONNECTIONS:
                self._meter.closed(self._connections.popitem(last=False)[1])
        else:
            self._connections.move_to_end(client)
        return connection
