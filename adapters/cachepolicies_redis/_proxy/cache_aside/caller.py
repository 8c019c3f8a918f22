"""Follows one client's commands and replies. It is compiled, and a hit goes no further."""

from __future__ import annotations

from collections.abc import Callable
from math import inf

from cachepolicies_redis._proxy.cache_aside.clock import read_clock
from cachepolicies_redis._proxy.cache_aside.core import commands
from cachepolicies_redis._proxy.cache_aside.core.meter import Meter
from cachepolicies_redis._proxy.cache_aside.eviction.headroom import Headroom
from cachepolicies_redis._proxy.cache_aside.feed import Feed
from cachepolicies_redis._proxy.cache_aside.holds import Holds
from cachepolicies_redis._proxy.cache_aside.transaction import Transactions
from cachepolicies_redis._proxy.protocol import command_rules as rules
from cachepolicies_redis._proxy.protocol.request import Request
from cachepolicies_redis._proxy.protocol.resp import elements
from cachepolicies_redis._proxy.runtime import Runtime

_MGET, _TRANSACTION, _ALL = rules.MGET, rules.TRANSACTION, rules.ALL
_READS, _READS_OF_ONE_VALUE = commands.READS, commands.READS - commands.READS_OF_SEVERAL
_LONGEST_NIL = 5  # bytes
_BATCH = 32
_COMPILED = not __file__.endswith((".py", ".pyc"))


class Hits:
    """Counts all clients' hits in batches, so that the processor can fetch their entries side by side."""

    def __init__(self, runtime: Runtime, meter: Meter) -> None:
        self._runtime = runtime
        self._meter = meter
        self._index = meter.index
        self._recording = meter.trace is not None
        self._db = 0
        self._names: list[bytes] = []
        self._replies: list[bytes] = []
        self._flush_due = False

    def add(self, db: int, name: bytes, reply: bytes) -> None:
        """Of any key, cache-aside or not."""
        if db != self._db or len(self._names) == _BATCH:
            self.count()
            self._db = db
        self._names.append(name)
        self._replies.append(reply)
        if not self._flush_due:
            self._flush_due = True
            read_clock(self._meter.clock)
            self._runtime.defer(self)

    def flush(self) -> None:
        self._flush_due = False
        self.count()

    def count(self) -> None:
        names, replies, index, db = self._names, self._replies, self._index, self._db
        if not names:
            return
        self._names, self._replies = [], []
        likely = likely_items(index.tables[db], names) if _COMPILED and db in index.tables else None  # type: ignore[name-defined]  # noqa: F821
        try:
            for place in range(len(names)):
                name = names[place]
                entry = None if likely is None else likely[place]
                # Comparing the names would be one more wait for memory, and a hit changes only figures.
                if entry is None or entry.hash != hash(name) or not entry.tick:
                    entry = index.find(db, name)
                if entry is not None and not self._recording:
                    index.hit(entry)
                    index.note_read(db, name)
                elif index.covers(name):
                    self._meter.found(db, name, commands.value_size(replies[place]))
        except Exception as error:
            self._runtime.report_bug(error)


class Caller:
    """`emptied` hears of a command that may have removed any key. `wake` has the client's commands taken."""

    def __init__(
        self,
        feed: Feed,
        hits: Hits,
        holds: Holds | None,
        transactions: Transactions,
        headroom: Headroom | None,
        wake: Callable[[], object],
        emptied: Callable[[], object],
    ) -> None:
        self._feed = feed
        self._index = feed.meter.index
        self._hits = hits
        self._headroom = headroom
        self._wake = wake
        self._writing = 0  # bytes, as the headroom counts them
        self._is_quiet = False  # Its latest read of a cache-aside key may have been a miss.
        self._holds = holds
        self._may_wait = [] if holds is None else holds.reads
        self._asked_at = 0.0  # no later than any of those left for Redis
        self._transactions = transactions
        self._queueing = False
        self._emptied = emptied

    def served(self, request: Request, db: int, reply: bytes) -> bool:
        """For a hit in the near cache. If False, it must go by `taken` and `answered`."""
        if not self._is_routine(request, db, reply):
            return False
        self.stop_waiting()
        return True

    def _is_routine(self, request: Request, db: int, reply: bytes) -> bool:
        """Whether there is no miss in it to be timed. If so, its hits are counted."""
        if not self._is_read(request):
            return True
        args = request.args
        if request.command.route == _MGET:
            return self._is_routine_mget(args, db, reply)
        if not request.command.is_get and request.command.name not in _READS_OF_ONE_VALUE:
            return False
        if len(reply) <= _LONGEST_NIL or reply.startswith(b"-"):
            return not self._index.covers(args[1])
        self._hit(db, args[1], reply)
        return True

    def _hit(self, db: int, name: bytes, reply: bytes) -> None:
        if self._is_quiet and self._index.covers(name):
            self._is_quiet = False
            self._feed.connection.quiet_since = -inf
        self._hits.add(db, name, reply)

    def _is_routine_mget(self, args: list[bytes], db: int, reply: bytes) -> bool:
        if reply.startswith(b"-"):
            return True
        frames = elements(reply)
        for place in range(len(frames)):
            if len(frames[place]) <= _LONGEST_NIL and self._index.covers(args[place + 1]):
                return False
        for place in range(len(frames)):
            if len(frames[place]) > _LONGEST_NIL:
                self._hit(db, args[place + 1], frames[place])
        return True

    def may_send(self, request: Request) -> bool:
        """False for a write of cache-aside keys that must wait until Redis has room for it."""
        return self._headroom is None or not request.command.effect or self.may_send_all([request])

    def may_send_all(self, requests: list[Request]) -> bool:
        if self._headroom is None or not any(map(self._feed.may_store, requests)):
            return True
        return self._headroom.admits(sum([len(request.raw) for request in requests]), self._wake)

    def _count_write(self, request: Request, sign: int) -> None:
        if self._headroom is not None and request.args and request.command.effect:
            self._writing += sign * len(request.raw)
            if sign > 0:
                self._headroom.sent += len(request.raw)
            else:
                self._headroom.answered += len(request.raw)

    def taken(self, request: Request, sharing: bool) -> None:
        """For each command that takes a place among the replies, in the client's order."""
        is_command = bool(request.args)
        self._count_write(request, 1)
        if is_command and (self._queueing or request.command.route == _TRANSACTION):
            self._transactions.taken(request)
            self._queueing = self._transactions.queueing
        holds = self._holds
        if holds is None:
            return
        if is_command and sharing and not self._queueing and self._is_read(request):
            if not self._may_wait:
                self._asked_at = self._feed.now()
            self._may_wait.append(request)
        elif self._may_wait:
            holds.followed_by(request)

    def _is_read(self, request: Request) -> bool:
        return len(request.args) > 1 and (request.command.is_get or request.command.name in _READS)

    def answered(self, request: Request, db: int, reply: bytes) -> bool:
        """Returns whether the reply is held back, to be delivered later."""
        self._count_write(request, -1)
        try:
            if not request.args:
                if reply == b"+RESET\r\n":
                    self._end_transactions()
            elif request.command.route == _TRANSACTION:
                self._learn_from_transaction(request, db, reply)
            elif reply != b"+QUEUED\r\n":
                return self._learn(request, db, reply)
        except Exception as error:
            self._feed.report_bug(error)
        return False

    def _learn(self, request: Request, db: int, reply: bytes) -> bool:
        effect = request.command.effect
        if not effect and self._is_routine(request, db, reply):
            if self._may_wait and self._may_wait[0] is request:
                del self._may_wait[0]
            elif self._may_wait and self._holds is not None:
                self._holds.pass_by(request)
            return False
        self._hits.count()
        lookups = self._feed.lookups(request, reply)
        if self._holds is not None and request in self._may_wait:
            if self._holds.begin(request, db, lookups, self._asked_at):
                return True
            self._holds.pass_by(request)
        if lookups:
            self._feed.read(db, lookups)
            self._is_quiet = True
        if effect:
            self._feed.changed(db, request, reply)
            if effect == _ALL:
                self._emptied()
            if self._holds is not None:
                self._holds.written(request)
        return False

    def _learn_from_transaction(self, request: Request, db: int, reply: bytes) -> None:
        self._hits.count()
        self._feed.transacted(db, self._transactions.answered(request, reply))
        self._queueing = self._transactions.queueing

    def stop_waiting(self) -> None:
        """The client's next command cannot be taken, or it has no more to send."""
        if self._may_wait and self._holds is not None:
            self._holds.give_up()

    def client_left(self) -> None:
        if self._holds is not None:
            self._holds.client_left()

    def _end_transactions(self) -> None:
        self._transactions.close()
        self._queueing = False

    def close(self) -> None:
        self._end_transactions()
        if self._holds is not None:
            self._holds.close()
        if self._headroom is not None:
            self._headroom.answered += self._writing
        self._feed.close()
