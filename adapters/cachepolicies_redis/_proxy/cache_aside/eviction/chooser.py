"""Chooses one primary's victims: the policy's, or sampled keys, whichever are worth less."""

from __future__ import annotations

from cachepolicies.policies._policy import Policy
from cachepolicies_redis._proxy.cache_aside.core.keys import family_of, value_size
from cachepolicies_redis._proxy.cache_aside.core.ledger import Ledger, TrackedKey
from cachepolicies_redis._proxy.cache_aside.core.meter import Meter
from cachepolicies_redis._proxy.cache_aside.eviction.dry_run import Spared
from cachepolicies_redis._proxy.cache_aside.eviction.primary import Primary
from cachepolicies_redis._proxy.cache_aside.eviction.rule import Rule
from cachepolicies_redis._proxy.cache_aside.eviction.sampler import Sampler, Victim, worth

MOST_AT_ONCE = 256  # keys
_VICTIMS_WEIGHED = 16
_TURNOVERS = 4


class Chooser:
    def __init__(
        self, primary: Primary, policy: Policy, meter: Meter, rule: Rule, spared: Spared | None
    ) -> None:
        self.ledger = Ledger(meter.index, policy, meter.clock, self._departed)
        self.ledgers = [self.ledger] if spared is None else [self.ledger, spared.ledger]
        self.sampler = Sampler(primary, meter, rule, self._is_accounted_for)
        self.shed: list[tuple[TrackedKey, str]] = []  # by the policy itself, as under a rent
        self.given_up = 0  # by the policy
        self.stored_bytes = 1.0
        self._keys = meter.keys
        self._spared = spared
        self._started_at = meter.clock.now
        self._bar = 0.0  # what the policy's victims have lately been worth

    @property
    def evictable_bytes(self) -> float:
        return self.ledger.size + self.sampler.evictable_bytes

    def choose(self, sampled: list[Victim], amount: float, target: int) -> list[Victim]:
        """Up to `amount` bytes. It stops if it uses up the sample, as the next may be worth as little."""
        ledger, had_sample = self.ledger, bool(sampled)
        if sampled and ledger.keys:
            self._weigh(ledger.next_victim(), target)
        victims: list[Victim] = []
        while amount > 0 and len(victims) < MOST_AT_ONCE and (sampled if had_sample else ledger.keys):
            if sampled and (not ledger.keys or sampled[-1].worth <= self._bar):
                victims.append(sampled.pop())
                self.sampler.chosen(victims[-1])
            else:
                ledger.give_up(entry := ledger.next_victim())
                self._weigh(entry, target)
                victims.append(self._victim(entry, "capacity"))
            amount -= victims[-1].size
        return victims

    def take_shed(self) -> list[Victim]:
        shed, self.shed[:MOST_AT_ONCE] = self.shed[:MOST_AT_ONCE], []
        find = self._keys.index.find
        return [self._victim(entry, cause) for entry, cause in shed if find(entry.db, entry.key) is None]

    def _weigh(self, entry: TrackedKey, target: int) -> None:
        """Moves the bar towards what this victim of the policy is worth. One alone would be too erratic.

        That it was stored a moment ago is no sign that it will be read, so it counts as idle for as long as
        the sampled keys usually are. Those lose ground only once they outlast a few turnovers of the cache.
        """
        now = self._keys.clock.now
        turnover = target / self.stored_bytes * (now - self._started_at)
        wait = max(now - entry.used_at + 1, min(self.sampler.usual_wait, _TURNOVERS * turnover))
        value = worth(entry.cost, entry.size, wait)
        self._bar = self._bar * (value / self._bar) ** (1 / _VICTIMS_WEIGHED) if self._bar else value

    def _victim(self, entry: TrackedKey, cause: str) -> Victim:
        """It stays on record, unranked, until it is deleted. If it is not, a sample finds it again."""
        keys = self._keys
        unranked = keys.draft(entry.db, entry.key, value_size(entry), family_of(entry))
        unranked.take_notes_from(entry)
        unranked.cost, unranked.expires = entry.cost, entry.expires
        notes = keys.put(unranked, keys.unranked)
        self.given_up += 1
        return Victim(0.0, entry.db, entry.key, int(entry.size), family_of(entry), notes, cause)

    def _is_accounted_for(self, db: int, name: bytes) -> bool:
        if (entry := self._keys.index.find(db, name)) is not None:
            return entry.ledger in self.ledgers
        return self._spared is not None and self._spared.is_marked(db, name)

    def _departed(self, entry: TrackedKey, cause: str) -> None:
        if cause == "expired":
            self._keys.expired(entry)
        else:
            self.shed.append((entry, cause))
