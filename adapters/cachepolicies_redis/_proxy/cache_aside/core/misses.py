"""Remembers each miss until it is filled, so that a fill can be paired with the nil that led to it."""

from __future__ import annotations

from collections import OrderedDict
from math import inf

from cachepolicies_redis._proxy.cache_aside.core.blocks import Connection
from cachepolicies_redis._proxy.cache_aside.core.families import Family

KeyField = tuple[int, bytes, bytes | None]  # a database, a key, and perhaps one field of it

MOST_MISSES = 65_536
LONGEST_FILL = 600.0
_NILS_KEPT = 32  # of one miss, and fewer once the table is too large for that
_LEAST_BREAK = 0.25  # between two nils, for the first to be taken as given up
_PROMPTLY, _KEPT_AFTER_FILL = 0.05, 0.5  # seconds, beyond twice a fill's time, for the rest of a stampede
# When the table is crowded, it keeps only one in so many misses of a family that goes as long with no fill.
_BARREN_RUN = 256


class Miss:
    """A place that is missing, or has just been filled. The holder of its lease is expected to fill it."""

    __slots__ = (
        "cause", "family", "filled_at", "fills", "holder", "is_proved", "lapses", "leased_at", "nils",
        "place", "readers", "second_readers", "took", "verdicts", "waiters",
    )  # fmt: skip

    def __init__(self, place: KeyField, family: Family, cause: str, holder: Connection, now: float) -> None:
        self.place = place
        self.family = family
        self.cause = cause
        self.is_proved = False  # Or else it is only inferred, which is no ground for deleting a key.
        self.nils = [(holder, now)]  # who got each, and when
        self.readers, self.fills = 1, 0  # The first counts the nils, even those that are not kept.
        self.filled_at, self.took = -inf, 0.0
        self.holder, self.leased_at = holder, now
        self.lapses = self.waiters = 0
        # The kinds of reader, as in `Family.credit`, that have come second, and what each has been judged.
        self.second_readers: tuple[bool, ...] = ()
        self.verdicts: tuple[tuple[bool, bool], ...] = ()

    def nil_of(self, connection: Connection) -> float | None:
        """When that connection last got one."""
        for reader, at in reversed(self.nils):
            if reader is connection:
                return at
        return None

    def began(self, now: float) -> float:
        """When the next fill's caller most likely got its nil, where its connection does not tell.

        That is in the last run of nils, taken in order. A nil that nothing followed for long was given up.
        """
        times = [at for _, at in self.nils]
        first = len(times) - 1
        while first and times[first] - times[first - 1] <= max(
            2 * self.family.assumed_seconds, 2 * (now - times[first]), _LEAST_BREAK
        ):
            first -= 1
        return times[min(first + self.fills, len(times) - 1)]


class Misses:
    def __init__(self) -> None:
        self.open: OrderedDict[KeyField, Miss] = OrderedDict()  # by their latest nil
        self.filled: OrderedDict[KeyField, Miss] = OrderedDict()

    def begin(self, miss: Miss) -> None:
        family = miss.family
        family.first_missed_at = min(family.first_missed_at, miss.leased_at)
        run = family.unfilled_run = family.unfilled_run + 1
        if 2 * len(self.open) <= MOST_MISSES or run <= _BARREN_RUN or not run % _BARREN_RUN:
            self.open[miss.place] = miss
        if len(self.open) > MOST_MISSES:
            self.open.popitem(last=False)

    def note_nil(self, miss: Miss, connection: Connection, now: float) -> None:
        self.open.move_to_end(miss.place)
        miss.readers += 1
        miss.nils.append((connection, now))
        # The first may be the start of a long run, which the latest keep unbroken.
        del miss.nils[1 : 1 - min(2 * MOST_MISSES // len(self.open), _NILS_KEPT)]

    def awaiting(self, place: KeyField, writer: Connection, now: float) -> Miss | None:
        """The miss that a write of this place would fill, for the first time or once more."""
        if (miss := self.open.get(place)) is not None:
            return miss
        if (miss := self.filled.get(place)) is None or miss.fills >= miss.readers:
            return None
        grace = _KEPT_AFTER_FILL
        if writer is miss.holder or miss.nil_of(writer) is None:  # Then only a pool could explain it.
            grace = _PROMPTLY if any(reader.is_open for reader, _ in miss.nils) else -inf
        return miss if now - miss.filled_at <= 2 * miss.took + grace else None

    def close(self, miss: Miss, filler: Connection, now: float, took: float) -> None:
        """Its place has a value. Others that got a nil may still be recomputing it."""
        miss.holder, miss.filled_at, miss.took = filler, now, took
        miss.family.unfilled_run = 0
        miss.family.filled_misses[miss.cause] += miss.readers
        del self.open[miss.place]
        self.filled.pop(miss.place, None)
        self.filled[miss.place] = miss
        if len(self.filled) > MOST_MISSES:
            self.filled.popitem(last=False)

    def tidy(self, now: float) -> list[Miss]:
        """Forgets the misses of which nothing more will be heard, and returns them."""
        over = []
        while self.open and now - next(iter(self.open.values())).nils[-1][1] > LONGEST_FILL:
            over.append(self.open.popitem(last=False)[1])
        for _ in range(len(self.filled)):
            miss = next(iter(self.filled.values()))
            if now - miss.filled_at < _KEPT_AFTER_FILL:
                break
            if miss.fills < miss.readers and now - miss.filled_at <= 2 * miss.took + _KEPT_AFTER_FILL:
                self.filled.move_to_end(miss.place)
            else:
                over.append(self.filled.pop(miss.place))
        return over
