"""Decides which reads wait for another client's fill, and for how long.

The first connection to get a nil holds a lease on the key, for as long as it stays connected and its
family's fills usually take. Whether waiting for it pays can be seen without holding anyone: a second reader
gets a nil too, and then there are two fills, or one, or none. Each family keeps that record as its credit,
apart for a reader whose own connection has had a nil, since that may be the filler reading once more.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from cachepolicies._engine.meters import ManualClock
from cachepolicies_redis._proxy.cache_aside.core.blocks import Connection
from cachepolicies_redis._proxy.cache_aside.core.families import Family
from cachepolicies_redis._proxy.cache_aside.core.misses import KeyField, Miss, Misses

_MOST_CREDIT = 3
_LEASE_SLACK = 0.05  # seconds, beyond twice the family's slowest fill, for a busy machine
_LEAST_CROWD = 3  # Two fills on one connection may be one caller's fill and its update.


@dataclass(eq=False)
class Wait:
    """A read that has been answered with a nil. `wake` has it read again, and `Waits.hold` is asked anew."""

    connection: Connection
    places: list[KeyField]  # that are missing
    began: float
    wake: Callable[[], object]
    miss: Miss | None = None  # that it waits for
    own: bool = False  # Its connection has had a nil for that miss.


def has_stopped_waiting(family: Family) -> bool:
    return family.credit.get(False) == 0


class Waits:
    def __init__(self, misses: Misses, clock: ManualClock, limit: float) -> None:
        self.limit = limit  # on any one wait
        self.queues: dict[Miss, dict[Wait, None]] = {}
        self._misses = misses
        self._clock = clock

    def hold(self, wait: Wait, asked_at: float) -> float | None:
        """When the read should be run again, or None if it gets its nil. It left for Redis at `asked_at`."""
        now, misses = self._clock.now, self._misses
        if now >= wait.began + self.limit:
            return None
        for place in wait.places:
            if (miss := misses.open.get(place)) is not None:
                own = wait.own if wait.miss is miss else miss.nil_of(wait.connection) is not None
                if self._is_worth_it(wait, miss, own):
                    self._join(wait, miss, own)
                    return self._lease_ends(miss)
            elif (miss := misses.filled.get(place)) is not None and miss.filled_at > asked_at:
                return now  # The fill has overtaken its nil.
        return None

    def _lease_ends(self, miss: Miss) -> float:
        family = miss.family
        if not miss.holder.is_open:
            return miss.leased_at
        if family.slowest:
            return miss.leased_at + 2 * family.slowest + _LEASE_SLACK
        # So a family that is never filled has one chance, with one taking over.
        return family.first_missed_at + self.limit * (1 + miss.lapses)

    def _is_worth_it(self, wait: Wait, miss: Miss, own: bool) -> bool:
        family = miss.family
        if self._clock.now >= self._lease_ends(miss) or miss.lapses > 1:
            return False
        if wait.miss is miss:
            return True
        if family.slowest and miss.leased_at + family.quickest > wait.began + self.limit:
            return False
        if own in family.credit:
            return family.credit[own] > 0
        if own:  # No caller of this family has ever read twice, and it is one of a crowd.
            return family.credit.get(False, 0) > 0 and miss in self.queues
        # With no record, there must be some sign that the holder is recomputing.
        return bool(family.slowest or miss.holder.quiet_since >= miss.leased_at)

    def _join(self, wait: Wait, miss: Miss, own: bool) -> None:
        if wait.miss is not miss:
            self.leave(wait)
            self.queues.setdefault(miss, {})[wait] = None
            wait.miss, wait.own = miss, own
            miss.waiters += 1

    def leave(self, wait: Wait) -> None:
        """Takes it out of its queue, and learns nothing from that."""
        miss, wait.miss = wait.miss, None
        if miss is not None:
            del self.queues[miss][wait]
            if not self.queues[miss]:
                del self.queues[miss]

    def end(self, wait: Wait) -> None:
        """Its reply is about to leave, and `places` are what that still lacks."""
        if (miss := wait.miss) is not None:
            _judge(miss, wait.own, paid=miss.place not in wait.places)
            self.leave(wait)

    def waited(self, miss: Miss) -> float:
        """The seconds that its waiters have waited, added up."""
        return sum((self._clock.now - wait.began) / len(wait.places) for wait in self.queues.get(miss, ()))

    def wake(self, miss: Miss) -> None:
        for wait in list(self.queues.get(miss, ())):
            wait.wake()

    def wake_all(self, holder: Connection | None = None) -> None:
        """Wakes every waiter, or those that wait for this holder."""
        for miss in [miss for miss in self.queues if holder in (None, miss.holder)]:
            self.wake(miss)

    # What is seen without holding anyone.

    def note_second_reader(self, miss: Miss, connection: Connection) -> None:
        """Another nil is going out. If the lease has lapsed, its reader takes it over."""
        if own := miss.nil_of(connection) is not None:
            miss.family.credit.setdefault(own, 0)
        if self._clock.now >= self._lease_ends(miss):
            miss.holder, miss.leased_at = connection, self._clock.now
            miss.lapses += 1
        elif own not in miss.second_readers:
            miss.second_readers += (own,)

    def note_second_fill(self, miss: Miss) -> None:
        connections = len({connection for connection, _ in miss.nils})
        if connections > 1:
            _judge(miss, False, paid=True)
        # Most of the nils that one connection got twice have led to a fill of their own.
        repeats, refills = miss.readers - connections, miss.fills - connections
        if 0 < repeats < 2 * refills and miss.fills + miss.waiters >= _LEAST_CROWD:
            _judge(miss, True, paid=True)

    def conclude(self, miss: Miss) -> None:
        for own in miss.second_readers:
            if (own, True) not in miss.verdicts and miss.fills < miss.readers:
                _judge(miss, own, paid=False)


def _judge(miss: Miss, own: bool, *, paid: bool) -> None:
    """A miss counts at most once for, and once against, each kind of reader."""
    if (own, paid) not in miss.verdicts:
        miss.verdicts += ((own, paid),)
        credit = miss.family.credit
        credit[own] = min(max(credit.get(own, 0) + (1 if paid else -1), 0), _MOST_CREDIT)
