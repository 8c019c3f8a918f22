"""Plays one script against each policy in turn, on a Redis of its own behind a latency relay."""

from __future__ import annotations

import math
import statistics
import tempfile
from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import psutil

from cachepolicies_loadtest._load.ledger import DEFAULT_PREFIX
from cachepolicies_loadtest._load.measures import Measures
from cachepolicies_loadtest._load.processes import LocustProcess, ProxyProcess, start_proxy
from cachepolicies_loadtest._load.scenarios import CACHETOOLS, DAYS, DIRECT, Scenario
from cachepolicies_loadtest._load.script import Script
from cachepolicies_loadtest._relay import Relay
from cachepolicies_redis._local_server import LocalServer
from cachepolicies_redis._proxy.cache.sizes import ENTRY_OVERHEAD

LOST_WRITE = "an acknowledged write was not in Redis afterwards"
_SLACK_SECONDS = 120.0
_PREFETCH = 8
_MAX_CONNECTIONS = 256
_COUNTERS = ("hits", "delayed_hits", "misses", "writebacks")


@dataclass(frozen=True)
class Plan:
    """Everything that the runs of one scenario share."""

    scenario: Scenario
    script: Script
    max_memory: int
    warm_up: int
    """Requests that are played before measuring."""
    seconds: float
    """The length of the first run, which is direct."""
    proxy_flags: Sequence[str] = ()

    def targets(self, policies: Sequence[str]) -> list[str]:
        return [DIRECT, *([CACHETOOLS] if self.scenario.in_process else []), *policies]

    @property
    def first_measured(self) -> int:
        script = self.script
        if script.due is not None:
            return bisect_left(script.due, script.due[-1] / DAYS)
        return self.warm_up if script.repeats else min(self.warm_up, len(script.keys) // 2)

    def flags(self, policy: str, folder: Path) -> list[str]:
        flags = ["--policy", policy, "--max-memory", str(self.max_memory)]
        if self.script.slowdowns:
            # As with no proxy, no user then waits behind another's slow reply. One more takes the writes.
            flags += ["--upstream-connections", str(min(self.scenario.users + 1, _MAX_CONNECTIONS))]
        if self.scenario.write_back:
            flags += ["--write-back", f"{DEFAULT_PREFIX}:*", "--journal", str(folder / "journal")]
        if self.scenario.in_runs:
            flags += ["--prefetch", str(_PREFETCH)]
        if self.scenario.daily:
            # Keeping an entry for a quarter of the squeezed day costs as much as fetching it again.
            entry_bytes = _entry_bytes(self.scenario, self.script)
            break_even = self.seconds / (DAYS - 1) / 4
            flags += ["--rent", repr(self.scenario.latency / (entry_bytes * break_even))]
        return [*flags, *self.proxy_flags]


def data_bytes(scenario: Scenario, script: Script, keys: int) -> float:
    """The memory for all `keys` of a workload, leaving out its scans, or for a whole trace."""
    return _entry_bytes(scenario, script) * (keys if scenario.workload else len(script.sizes))


def _entry_bytes(scenario: Scenario, script: Script) -> float:
    return statistics.fmean(script.sizes) + (0 if scenario.in_process else ENTRY_OVERHEAD)


def run(
    plan: Plan, policies: Sequence[str], repeats: int, locust: LocustProcess, announce: Callable[[str], None]
) -> dict[str, list[Measures]]:
    """Policies take turns within each repeat, so that a drift in the machine's speed falls on all alike.

    Only the first run is timed, and the rest play the same requests. Were all timed, a faster policy would
    get further into the script, and be judged on other scans and crowds.
    """
    latency = plan.scenario.latency
    delays = {str(block): latency * slowdown for block, slowdown in enumerate(plan.script.slowdowns)}
    runs: dict[str, list[Measures]] = {target: [] for target in plan.targets(policies)}
    with LocalServer() as server, Relay(server.port, latency, delays) as relay:
        locust.call("load", plan.script, server.url)
        for repeat in range(repeats):
            for target, measured in runs.items():
                announce(f"{plan.scenario.name}: {target}, run {repeat + 1} of {repeats}")
                requests = runs[DIRECT][0].requests if runs[DIRECT] else None
                measured.append(_run_once(plan, target, requests, locust, relay))
    return runs


def _run_once(plan: Plan, target: str, requests: int | None, locust: LocustProcess, relay: Relay) -> Measures:
    if target == DIRECT or plan.scenario.in_process:
        measures = _play(plan, target, requests, locust, relay, None)
    else:
        with tempfile.TemporaryDirectory(prefix="cachepolicies-loadtest-") as folder:
            flags = ["--upstream", relay.url, *plan.flags(target, Path(folder))]
            with start_proxy(flags, Path(folder)) as proxy:
                measures = _play(plan, target, requests, locust, relay, proxy)
                proxy.stop()
    if lost := locust.call("count_lost_writes"):
        measures.failures[LOST_WRITE] += lost
    return measures


def _play(
    plan: Plan,
    target: str,
    requests: int | None,
    locust: LocustProcess,
    relay: Relay,
    proxy: ProxyProcess | None,
) -> Measures:
    first, patience = plan.first_measured, _SLACK_SECONDS + 4 * plan.seconds
    locust.call("connect", proxy.url if proxy else relay.url, plan.scenario.users)
    warm_up = Measures()
    if target != DIRECT:
        if plan.scenario.in_process:
            locust.call("decorate", target, plan.max_memory)
        warm_up = locust.call("play", 0, first, patience)
        warm_up.unplayed = first - warm_up.requests
    stop, seconds = (math.inf, plan.seconds) if requests is None else (first + requests, patience)
    watch = _Watch(relay, proxy)
    measures = watch.finish(locust.call("play", first, stop, seconds, meanwhile=watch.sample))
    locust.call("disconnect")
    measures.unplayed = warm_up.unplayed + (0 if requests is None else requests - measures.requests)
    # A wrong answer is no less wrong for coming early.
    measures.failures += warm_up.failures
    return measures


class _Watch:
    """Reads the relay's, the proxy's and the machine's counters around a measured run."""

    def __init__(self, relay: Relay, proxy: ProxyProcess | None) -> None:
        self._relay, self._proxy = relay, proxy
        self._memory: list[tuple[float, float]] = []
        self._before = self._counters()
        psutil.cpu_percent()

    def sample(self) -> None:
        if self._proxy:
            (held,) = self._proxy.scrape("cachepolicies_size")
            self._memory.append((held, psutil.Process(self._proxy.pid).memory_info().rss))

    def finish(self, measures: Measures) -> Measures:
        measures.machine_busy_seconds = psutil.cpu_percent() / 100 * measures.seconds
        for name, count in self._counters().items():
            setattr(measures, name, round(count - self._before[name]))
        self.sample()
        if self._memory:
            held, resident = map(statistics.fmean, zip(*self._memory, strict=True))
            measures.cache_byte_seconds = held * measures.seconds
            measures.process_byte_seconds = resident * measures.seconds
        return measures

    def _counters(self) -> dict[str, float]:
        relayed = self._relay.counts()
        counters: dict[str, float] = {
            "upstream_requests": relayed.commands - relayed.bookkeeping,
            "upstream_commands": relayed.commands,
            "round_trips": relayed.round_trips,
        }
        if self._proxy:
            values = self._proxy.scrape(*(f"cachepolicies_{name}_total" for name in _COUNTERS))
            counters.update(zip(_COUNTERS, values, strict=True))
        return counters
