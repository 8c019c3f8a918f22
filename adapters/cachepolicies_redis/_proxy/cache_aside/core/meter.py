"""The core's front door: it takes the events, and hands each to the parts that learn from it."""

from __future__ import annotations

from functools import partial
from math import inf
from typing import Protocol

from cachepolicies._costs.timing import miss_cost
from cachepolicies._engine.meters import ManualClock
from cachepolicies_redis._proxy.cache_aside.core import commands
from cachepolicies_redis._proxy.cache_aside.core.blocks import Block, Blocks, Connection, Member
from cachepolicies_redis._proxy.cache_aside.core.commands import Lookup, Write
from cachepolicies_redis._proxy.cache_aside.core.families import Families, Family
from cachepolicies_redis._proxy.cache_aside.core.hot_keys import HotKeys
from cachepolicies_redis._proxy.cache_aside.core.keys import Keys, family_of
from cachepolicies_redis._proxy.cache_aside.core.ledger import Index
from cachepolicies_redis._proxy.cache_aside.core.misses import Miss, Misses
from cachepolicies_redis._proxy.cache_aside.core.waits import Waits

STAMPEDE = "stampede"  # the cause of recomputing what another caller has just stored
_EXPIRED_AT_ONCE = 4096
_SWEEP_SECONDS = 60.0


class Trace(Protocol):
    """Takes the rows that `compare` replays."""

    def request(self, db: int, name: bytes, size: int, seconds: float | None) -> None:
        """A read, with its share of the recomputation if it led to one."""

    def invalidation(self, db: int, name: bytes) -> None: ...


class Meter:
    """Set `clock.now`, in seconds, before each event, and call `tick` a few times a second."""

    def __init__(
        self,
        globs: tuple[str, ...],
        exceptions: tuple[str, ...] = (),
        *,
        most_keys: int = 1_000_000,
        longest_wait: float = 0.0,
        trace: Trace | None = None,
    ) -> None:
        self.clock = ManualClock()
        self.trace = trace
        self.families = Families()
        self.hot_keys = HotKeys()
        self.index = Index(globs, exceptions, self.hot_keys.sample)
        invalidated = (lambda db, name: None) if trace is None else trace.invalidation
        self.keys = Keys(self.index, self.families, self.clock, most_keys, invalidated)
        self.misses = Misses()
        self.waits = Waits(self.misses, self.clock, longest_wait)
        self.blocks = Blocks(self._charge)
        self.recomputations = 0
        self._swept_at = -inf

    # Reads.

    def read(self, connection: Connection, db: int, lookups: list[Lookup]) -> list[Family]:
        """The connection is being given one reply about these cache-aside keys. Returns their families."""
        connection.quiet_since = -inf
        return [
            self.missed(connection, db, each) if each.size is None else self.found(db, each.name, each.size)
            for each in lookups
        ]

    def found(self, db: int, name: bytes, size: int) -> Family:
        if self.trace is not None:
            self.trace.request(db, name, size, None)
        self.index.note_read(db, name)
        if (entry := self.index.find(db, name)) is not None:
            self.index.hit(entry)
            return family_of(entry)
        family = family_of(self.keys.found(db, name, size))
        family.hits += 1
        family.saved_seconds += family.assumed_seconds
        if (miss := self.misses.open.get((db, name, None))) is not None:  # It was filled by another route.
            self.misses.close(miss, Connection(), self.clock.now, 0.0)
        return family

    def missed(self, connection: Connection, db: int, lookup: Lookup, is_proved: bool = True) -> Family:
        place, at = (db, lookup.name, lookup.field), self.clock.now
        connection.quiet_since = at
        self.index.note_read(db, lookup.name)
        if self.keys.ranking is not None:
            self.keys.ranking.missed(lookup.name)
        if (miss := self.misses.open.get(place)) is None:
            cause = self.keys.missed(db, lookup.name, whole=lookup.field is None)
            self.misses.begin(miss := Miss(place, self.families.of(lookup.name, db), cause, connection, at))
        else:
            if self.waits.limit:
                self.waits.note_second_reader(miss, connection)
            self.misses.note_nil(miss, connection, at)
        miss.family.misses += 1
        miss.is_proved |= is_proved
        return miss.family

    # Writes.

    def changed(
        self, connection: Connection, db: int, name: bytes, args: list[bytes], reply: bytes, unix_time: float
    ) -> bool:
        """A command of this name has written without an error. Returns whether its effect is understood."""
        covers = self.index.covers
        if name in commands.WRITES:
            for write in commands.writes(name, args, reply, unix_time):
                if covers(write.name):
                    self.stored(connection, db, write)
        elif name in commands.REMOVALS:
            for key in filter(covers, args[1:]):
                self.keys.left(db, key, "deleted")
        elif name in commands.COUNTS:
            if covers(args[1]):
                self.keys.counted(db, args[1])
        elif (ttl := commands.new_ttl(name, args, reply, unix_time)) is not None:
            self.keys.set_ttl(db, args[1], ttl)
        else:
            return name in commands.READS
        return True

    def awaits(self, connection: Connection, db: int, name: bytes) -> bool:
        """Whether a write of this key would be a fill."""
        return self.misses.awaiting((db, name, None), connection, self.clock.now) is not None

    def stored(self, connection: Connection, db: int, write: Write) -> None:
        now = self.clock.now
        places = ((db, write.name, field) for field in (None, *write.fields))
        awaiting = (self.misses.awaiting(place, connection, now) for place in places)
        if misses := [miss for miss in awaiting if miss is not None]:
            self._filled(connection, db, write, misses)
        elif write.stored:
            overwrites = self.index.find(db, write.name) is not None
            entry = self.keys.stored(db, write, None)
            family = family_of(entry)
            # A family that is mostly written by itself, as sessions are, is only by chance beside a fill.
            if not write.claims and family.updates <= family.fills:
                self.blocks.note_unmissed(connection, Member(entry, write.size, now, False, 0.0, overwrites))
            family.updates += overwrites

    def refused(self, db: int, write: Write) -> None:
        """Redis has no room for it. If it is a fill, eviction must learn that its family is recomputed."""
        for field in () if write.claims else (None, *write.fields):
            if (miss := self.misses.open.get((db, write.name, field))) is not None:
                self.families.note_recomputed(miss.family, db, write.name)

    def _filled(self, connection: Connection, db: int, write: Write, misses: list[Miss]) -> None:
        now, first = self.clock.now, misses[0]
        own_nil = first.nil_of(connection)
        since = first.began(now) if own_nil is None or connection.is_shared else own_nil
        seconds = self.blocks.seconds_for(connection, since, now, own_nil=own_nil is not None)
        entry = self.keys.stored(db, write, first, 0.0 if first.fills else seconds)
        member = Member(entry, write.size, now, True, sum(map(self.waits.waited, misses)))
        block = self.blocks.add(connection, member, since, seconds, STAMPEDE if first.fills else first.cause)
        for miss in misses:
            miss.fills += 1
            if miss.fills > 1:
                self.waits.note_second_fill(miss)
                continue
            miss.family.note_duration(now - since)
            if self.misses.open.get(miss.place) is miss:
                self.misses.close(miss, connection, now, now - since)
            if miss.family.is_followed:  # Its waiters would find this key, and then miss the next.
                block.when_over.append(partial(self.waits.wake, miss))
            else:
                self.waits.wake(miss)

    def _charge(self, block: Block) -> None:
        """Shares a block's seconds by size, so that a pointer does not pass for the page that it names."""
        self.recomputations += 1
        members, repeated = block.members, block.cause == STAMPEDE
        total_size = sum(each.entry.size for each in members)
        last_unmissed_at = max((each.at for each in members if not each.missed), default=-inf)
        waited = sum(each.waited for each in members)
        for member in members:
            entry, family = member.entry, family_of(member.entry)
            share = entry.size / total_size
            family.count_fill(share * block.seconds, block.cause)
            family.updates -= member.overwrote
            family.is_followed |= member.missed and member.at <= last_unmissed_at
            if not repeated:
                # To lose a small key may be to lose the block, so none is ranked below an equal share.
                cost = miss_cost(block.seconds, waited) * max(share, 1 / len(members))
                self.keys.price(entry, share * block.seconds, cost)
            if self.trace is not None:
                self.trace.request(
                    entry.db, entry.key, member.size, None if repeated else share * block.seconds
                )
        for callback in block.when_over:
            callback()

    # Time.

    def closed(self, connection: Connection) -> None:
        self.blocks.finish(connection)
        connection.close()
        self.waits.wake_all(connection)

    def tick(self) -> None:
        now = self.clock.now
        self.blocks.finish_by(now)
        for miss in self.misses.tidy(now):
            self.waits.conclude(miss)
        self.waits.wake_all()  # A fill that takes another route is found only by looking.
        self.hot_keys.tick()
        self.keys.unranked.tidy_some(_EXPIRED_AT_ONCE)
        if now - self._swept_at >= _SWEEP_SECONDS:
            self._swept_at = now
            self.families.sweep()
            self.hot_keys.fade()
