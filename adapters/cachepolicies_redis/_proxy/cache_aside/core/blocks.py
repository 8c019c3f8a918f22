"""Times recomputations so that no second is counted twice.

A block is the keys that one caller stores together after a miss, including keys that it never missed. They
share its seconds. Each connection remembers the stretches of time that its blocks have been charged, so a
recomputation inside another is taken off the outer one.

A connection need not be one caller: a pool lends it to one thread after another, and a multiplexing client
puts all its callers on one. Its recomputations then overlap as one caller's cannot, and once that has been
seen, nothing is taken off them. A wrong guess here misjudges a cost, and never changes an answer.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from math import inf

from cachepolicies_redis._proxy.cache_aside.core.ledger import TrackedKey

# Two stores are together if they are within this share of the recomputation's time, kept within these bounds.
_GAP_SHARE = 0.25
_LEAST_GAP, _MOST_GAP = 0.005, 0.05
_REMEMBERED = 256  # stretches of time, and writes that followed no miss, for each connection
_MOST_MEMBERS = 4096
_EVIDENCE_REMEMBERED = 8  # blocks
_SHARED_ABOVE = 0.2  # of those, that showed several callers


@dataclass(slots=True)
class Member:
    """One key's part in a block."""

    entry: TrackedKey
    size: int
    at: float
    missed: bool
    waited: float = 0.0  # by other readers, added up
    overwrote: bool = False


class Block:
    def __init__(self, first: Member, since: float, seconds: float, cause: str) -> None:
        self.members = [first]
        self.seconds = seconds
        self.cause = cause
        self.gap = min(max(_GAP_SHARE * seconds, _LEAST_GAP), _MOST_GAP)
        self.earliest_nil = self.latest_nil = since
        self.ends_at = first.at + self.gap
        self.when_over: list[Callable[[], object]] = []

    def takes(self, since: float, now: float, slack: float) -> bool:
        """Whether a key that was missed at `since` and is stored now was recomputed with the others."""
        missed_together = (
            self.earliest_nil - slack <= since <= min(self.latest_nil + slack, self.members[0].at)
        )
        return missed_together and now <= self.ends_at and len(self.members) < _MOST_MEMBERS


class Connection:
    """What the core knows of one client's connection."""

    def __init__(self) -> None:
        self.is_open = True
        self.quiet_since = -inf  # It has read no cache-aside key since the nil that it got at this time.
        self.block: Block | None = None
        self.unmissed: list[Member] = []  # its latest writes, which may yet prove part of a block
        self._charged: deque[tuple[float, float]] | None = None
        self._sharing = 0.0

    @property
    def is_shared(self) -> bool:
        return self._sharing > _SHARED_ABOVE

    def close(self) -> None:
        """Its misses may be remembered for long, so it lets go of all else."""
        self.is_open, self.unmissed, self._charged = False, [], None

    def note_callers(self, *, several: bool) -> None:
        self._sharing += (several - self._sharing) / _EVIDENCE_REMEMBERED

    def charge(self, since: float, now: float) -> tuple[float, float]:
        """Returns the seconds from `since` that were not yet charged, and where their stretch now begins."""
        if self._charged is None:
            self._charged = deque(maxlen=_REMEMBERED)
        charged, seconds, start = self._charged, now - since, since
        while charged and charged[-1][1] > since:
            began, ended = charged.pop()
            seconds -= ended - max(began, since)
            start = min(start, began)
        charged.append((start, now))
        return max(seconds, 0.0), start


class Blocks:
    """`finished` is given each block once nothing more can join it."""

    def __init__(self, finished: Callable[[Block], object]) -> None:
        self.open: dict[Connection, Block] = {}
        self._finished = finished

    def seconds_for(self, connection: Connection, since: float, now: float, *, own_nil: bool) -> float:
        """Charges a fill, and returns its seconds. `add` must follow."""
        block = connection.block
        joins = block is not None and block.takes(since, now, 0.0 if connection.is_shared else block.gap)
        seconds, start = connection.charge(since, now)
        if block is not None and joins:
            return now - block.members[-1].at if connection.is_shared else seconds
        # One caller's recomputations nest, or begin together. Those of several callers cross.
        connection.note_callers(several=not own_nil or start < since - _LEAST_GAP)
        seconds = now - since if connection.is_shared or not own_nil else seconds
        if block is not None:
            self.finish(connection, until=block.members[-1].at if seconds > block.seconds else now)
        return seconds

    def add(self, connection: Connection, member: Member, since: float, seconds: float, cause: str) -> Block:
        block = connection.block
        if block is None:
            block = connection.block = self.open[connection] = Block(member, since, seconds, cause)
        else:
            block.members.append(member)
            block.seconds += seconds
            block.earliest_nil, block.latest_nil = (
                min(block.earliest_nil, since),
                max(block.latest_nil, since),
            )
            block.ends_at = member.at + block.gap
        return block

    def note_unmissed(self, connection: Connection, member: Member) -> None:
        recent = connection.unmissed
        if connection.block is None and recent and member.at - recent[-1].at > _MOST_GAP:
            recent.clear()
        elif len(recent) == 2 * _REMEMBERED:
            del recent[:_REMEMBERED]
        recent.append(member)

    def finish(self, connection: Connection, until: float = inf) -> None:
        """Ends its block. Writes after `until` are left for the next, which took longer."""
        block = self.open.pop(connection, None)
        if block is None:
            return
        first, last = max(block.members[0].at - block.gap, block.earliest_nil), min(block.ends_at, until)
        block.members += [member for member in connection.unmissed if first <= member.at <= last]
        connection.block = None
        connection.unmissed = [member for member in connection.unmissed if member.at > last]
        self._finished(block)

    def finish_by(self, now: float) -> None:
        for connection in [connection for connection, block in self.open.items() if block.ends_at < now]:
            self.finish(connection)
