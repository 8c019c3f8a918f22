"""Decides when dirty keys leave, and makes clean what Redis confirms.

At most one version of a key is on its way at a time. A key becomes clean only when Redis has confirmed its
latest version and the journal has forgotten it, and whoever waits for the key goes on only then. So a
command that follows a flush can never be undone by recovery.
"""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Callable, Iterable
from functools import partial
from itertools import chain, islice
from time import monotonic

from cachepolicies._histogram import BATCH_BOUNDS, Histogram
from cachepolicies_redis._proxy.protocol import resp
from cachepolicies_redis._proxy.upstream.router import Router
from cachepolicies_redis._proxy.writeback.dirty import DirtySet
from cachepolicies_redis._proxy.writeback.journal import Journal
from cachepolicies_redis._proxy.writeback.journal_file import JournalError
from cachepolicies_redis._proxy.writeback.sender import Sender
from cachepolicies_redis._proxy.writeback.write import Name, Write

log = logging.getLogger("cachepolicies.proxy")

_FIRST_RETRY_SECONDS = 0.05
_LAST_RETRY_SECONDS = 1.0
# While Redis fails, each retry tries only this many keys; the rest follow a success.
_PROBE_KEYS = 256
# Keys that come due within this share of the dirty age leave with the oldest, in its round trip.
_EARLY_SHARE = 0.1

# Hears None once its keys are clean, or else the error that stopped them.
Outcome = Callable[[bytes | None], object]


class _Waiter:
    def __init__(self, names: set[Name], outcome: Outcome) -> None:
        self.names = names
        self.outcome = outcome


class Flusher:
    def __init__(
        self,
        router: Router,
        max_age: float,
        journal: Journal,
        dirty: DirtySet,
        cleaned: Callable[[Name], object],
    ) -> None:
        self.failure: bytes | None = None  # the latest, while any key waits for a retry
        self.failures = 0
        self.seconds = 0.001  # that Redis takes to confirm a flush: a moving mean
        self.batches = Histogram(BATCH_BOUNDS)
        self._loop = asyncio.get_running_loop()
        self._max_age = max_age
        self._journal = journal
        self._dirty = dirty
        self._cleaned = cleaned
        self._sender = Sender(router, journal.id)
        # Since when each key has had a change that is unsent (oldest first), on its way, or to be retried.
        self._unsent: dict[Name, float] = {}
        self._in_flight: dict[Name, float] = {}
        self._failed: dict[Name, float] = {}
        self._wanted: dict[Name, None] = {}
        self._behind: dict[Name, None] = {}  # wanted, once an earlier version has landed
        self._reports: list[tuple[list[Write], bytes | None]] = []
        self._waiters: dict[Name, dict[_Waiter, None]] = {}
        self._waiters_for_all: list[Outcome] = []
        self._probes: set[Name] = set()
        self._backoff = 0.0
        self._age_timer: asyncio.TimerHandle | None = None
        self._retry_timer: asyncio.TimerHandle | None = None
        self._step_due = False
        self._stopped = False

    def note(self, names: Iterable[Name], since: float) -> None:
        """These keys have been written."""
        for name in names:
            if name not in self._unsent and name not in self._failed:
                self._unsent[name] = since
        self._watch_age()

    def is_unsent(self, name: Name) -> bool:
        return name in self._unsent or name in self._failed

    def hurry(self, names: Iterable[Name]) -> None:
        """Send these keys' blocks now, unless they wait for a retry."""
        self._want(name for name in names if name in self._unsent)

    def hurry_all(self) -> None:
        if self.failure is None and not self._in_flight and not self._wanted:
            self._want(self._unsent)

    def clean(self, names: Iterable[Name], outcome: Outcome) -> None:
        """The names must be dirty, and the caller must keep further writes away from them."""
        waiter = _Waiter(set(names), outcome)
        for name in waiter.names:
            self._waiters.setdefault(name, {})[waiter] = None
        self._want(waiter.names)

    def clean_all(self, outcome: Outcome) -> None:
        if not self._dirty.writes:
            outcome(None)
            return
        self._probe()
        self._want(self._unsent)
        self._waiters_for_all.append(outcome)

    def oldest_age(self) -> float:
        now = self._loop.time()
        times = chain(islice(self._unsent.values(), 1), self._in_flight.values(), self._failed.values())
        return now - min(times, default=now)

    def stop(self) -> None:
        self._stopped = True

    def _want(self, names: Iterable[Name]) -> None:
        self._wanted.update(dict.fromkeys(names))
        self._schedule_step()

    def _schedule_step(self) -> None:
        if not self._step_due:
            self._step_due = True
            self._loop.call_soon(self._step)

    def _step(self) -> None:
        self._step_due = False
        if not self._stopped:
            if self._reports:
                self._settle()
            if self._wanted:
                self._send()

    def _send(self) -> None:
        wanted, self._wanted = self._wanted, {}
        leaving = []
        pending = filter(self.is_unsent, wanted)
        for unit in self._dirty.units(self._dirty.with_blocks(pending)):
            if self._in_flight and any(write.name in self._in_flight for write in unit):
                self._behind.update({write.name: None for write in unit if write.name in wanted})
                continue
            leaving.append(unit)
            for write in unit:
                source = self._failed if write.name in self._failed else self._unsent
                self._in_flight[write.name] = source.pop(write.name)
        if leaving:
            self.batches.observe(sum(map(len, leaving)))
            apart = self.failure is not None and self.failure.startswith(b"-NOPERM")
            self._sender.send(leaving, partial(self._report, monotonic()), apart=apart)

    def _report(self, sent: float, parcel: list[Write], error: bytes | None) -> None:
        if error is None:
            self.seconds += 0.1 * (monotonic() - sent - self.seconds)
        self._reports.append((parcel, error))
        self._schedule_step()

    def _settle(self) -> None:
        reports, self._reports = self._reports, []
        self._wanted.update(self._behind)
        self._behind = {}
        confirmed = [write for parcel, error in reports if error is None for write in parcel]
        failures = [(parcel, error) for parcel, error in reports if error is not None]
        latest = [write for write in confirmed if self._dirty.writes[write.name] is write]
        try:
            if latest:
                self._journal.forget(latest)
        except JournalError as error:
            failures.append((confirmed, resp.error(f"ERR {error}")))
        else:
            for write in confirmed:
                del self._in_flight[write.name]
            for write in latest:
                self._make_clean(write.name)
        for parcel, refusal in failures:
            self._fail(parcel, refusal)
        if failures:
            self.failures += 1
        elif self._failed:
            self._resume(confirmed)
        elif self.failure is not None and not self._in_flight:
            log.info("write-back has caught up")
            self.failure, self._backoff = None, 0.0
        self._probes.difference_update(write.name for write in confirmed)
        if not self._dirty.writes:
            self._tell_all(None)

    def _make_clean(self, name: Name) -> None:
        self._dirty.remove(name)
        self._cleaned(name)
        for waiter in self._waiters.pop(name, ()):
            waiter.names.discard(name)
            if not waiter.names:
                waiter.outcome(None)

    def _fail(self, parcel: list[Write], error: bytes) -> None:
        if self.failure is None:
            log.warning("write-back cannot flush, and will keep trying: %s", resp.error_text(error))
        self.failure = error
        for write in parcel:
            self._failed[write.name] = self._in_flight.pop(write.name)
            self._unsent.pop(write.name, None)
            self._wanted.pop(write.name, None)
            self._probes.discard(write.name)
            for waiter in list(self._waiters.get(write.name, ())):
                self._dismiss(waiter)
                waiter.outcome(error)
        self._tell_all(error)
        self._watch_failed()

    def _dismiss(self, waiter: _Waiter) -> None:
        for name in waiter.names:
            del self._waiters[name][waiter]
            if not self._waiters[name]:
                del self._waiters[name]

    def _tell_all(self, error: bytes | None) -> None:
        outcomes, self._waiters_for_all = self._waiters_for_all, []
        for outcome in outcomes:
            outcome(error)

    def _watch_failed(self) -> None:
        if self._retry_timer is None:
            self._backoff = min(max(2 * self._backoff, _FIRST_RETRY_SECONDS), _LAST_RETRY_SECONDS)
            self._retry_timer = self._loop.call_later(self._backoff, self._retry)

    def _retry(self) -> None:
        self._retry_timer = None
        if self._failed:
            self._probe()
            self._watch_failed()

    def _probe(self) -> None:
        chosen = dict.fromkeys(islice(self._failed, _PROBE_KEYS))
        self._probes.update(chosen)
        self._want(chosen)

    def _resume(self, confirmed: list[Write]) -> None:
        """Only a probe's success says that the rest are worth sending: other keys may be on other nodes."""
        if any(write.name in self._probes for write in confirmed):
            self._want(self._failed)

    def _watch_age(self) -> None:
        if self._age_timer is None and self._unsent:
            due = next(iter(self._unsent.values())) + self._max_age
            self._age_timer = self._loop.call_later(max(due - self._loop.time(), 0), self._send_aged)

    def _send_aged(self) -> None:
        now = self._loop.time()
        written_by = now - (1 - _EARLY_SHARE) * self._max_age
        aged = []
        oldest_left = now
        for name, since in self._unsent.items():
            if since > written_by:
                oldest_left = since
                break
            aged.append(name)
        self._age_timer = None
        if self._unsent:  # The aged may have to stay a while, and must not be gathered again at every write.
            self._age_timer = self._loop.call_later(oldest_left + self._max_age - now, self._send_aged)
        self._want(aged)
