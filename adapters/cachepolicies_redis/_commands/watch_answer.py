"""The answer with which `watch` ends: what it found, in sentences, and the command to run next."""

from __future__ import annotations

import shlex
from collections import Counter
from typing import Any

from cachepolicies_redis._commands.top_table import printable, show_seconds
from cachepolicies_redis._proxy.cache_aside.core.families import Family
from cachepolicies_redis._proxy.cache_aside.core.figures import text
from cachepolicies_redis._watch.findings import Kind, globs_for

_LEAST_READS = 200
_LEAST_RECOMPUTATIONS = 10
_TELLING_SHARE = 0.05  # of the time lost
_FAMILIES_NAMED = 5
_CAUSES = {
    "stampede": "stampedes",
    "expired": "expiry",
    "evicted": "eviction",
    "deleted": "deletions",
    "first_request": "keys that had not been seen before",
}


def answer(
    table: dict[str, Any], kinds: dict[Kind, list[Family]], url: str, flags: list[str]
) -> dict[str, Any]:
    """`table` is that of `Watch.table`. `url` and `flags` say how to reach Redis, and hold no password."""
    names = {kind: [text(family.name) for family in families] for kind, families in kinds.items() if families}
    rows = [row for row in table["families"] if row["family"] in names.get("recomputed", ())]
    by_cause: Counter[str] = Counter(dict.fromkeys(_CAUSES, 0))
    for row in rows:
        by_cause.update(row["recomputation_seconds_by_cause"])
    globs, exceptions = globs_for(kinds)
    keys = [word for glob in globs for word in ("--cache-aside", glob)]
    keys += [word for glob in exceptions for word in ("--cache-aside-except", glob)]
    verdict, advice, command = _advise(table, rows, by_cause, [url, *flags], keys)
    is_confirmed, check = _check(table["watch"])
    sentences = [*_coverage(table), *_costs(rows, by_cause), *_other_kinds(names), *check, advice]
    return {
        "verdict": verdict,
        "sentences": sentences,
        "next_command": command and shlex.join(["cachepolicies", *command]),
        "globs": globs,
        "except_globs": exceptions,
        "families_by_kind": names,
        "lost_seconds": round(by_cause.total(), 6),
        "lost_seconds_by_cause": {cause: round(seconds, 6) for cause, seconds in by_cause.items()},
        "agrees_with_redis": is_confirmed,
    }


def _coverage(table: dict[str, Any]) -> list[str]:
    watch, seconds = table["watch"], show_seconds(table["seconds"])
    lines = [f"In {seconds} it saw {watch['reads']:,} reads."]
    if watch["detachments"]:
        lines.append(
            f"To spare Redis it watched in samples, for {show_seconds(watch['attached_seconds'])} in all. "
            "The figures are those of the samples, and lack any recomputation that outlasted one."
        )
    return lines


def _costs(rows: list[dict[str, Any]], by_cause: Counter[str]) -> list[str]:
    if not rows or not by_cause.total():
        return []
    lines = [
        f"The application spent {show_seconds(by_cause.total())} recomputing after misses, and hits saved it "
        f"{show_seconds(sum(row['saved_seconds'] for row in rows))}. These families cost the most:"
    ]
    lines += [
        f"  {printable(row['family'])} was recomputed {row['recomputations']:,} times, at "
        f"{show_seconds(row['mean_recomputation_seconds'])} each."
        for row in rows[:_FAMILIES_NAMED]
    ]
    parts = [f"{by_cause[cause] / by_cause.total():.0%} to {words}" for cause, words in _CAUSES.items()]
    return [*lines, f"Of that time, {parts[0].replace('% to', '% went to')}, {_listed(parts[1:])}."]


def _other_kinds(names: dict[Kind, list[str]]) -> list[str]:
    lines = []
    for kind in ("sessions", "queues", "locks", "counters"):
        if found := names.get(kind):
            more = [f"{len(found) - _FAMILIES_NAMED} more"] * (len(found) > _FAMILIES_NAMED)
            lines.append(
                f"These look like {kind}: {_listed([*map(printable, found[:_FAMILIES_NAMED]), *more])}."
            )
    return lines


def _check(watch: dict[str, Any]) -> tuple[bool, list[str]]:
    """Redis also counts lookups that are not reads of cached values, and any of those may have missed."""
    ours, theirs = watch["misses"], watch["keyspace_misses"]
    others = max(watch["keyspace_hits"] + theirs - watch["reads"], 0)
    slack = 0.1 * theirs + 0.01 * watch["reads"] + 5
    agrees = bool(theirs - others - slack <= ours <= theirs + slack)
    line = f"It took {ours:,} reads for misses, and Redis counted {theirs:,}"
    line += f", with {others:,} other lookups." if others > slack else "."
    return agrees, [line + " They disagree, so trust the hit ratios less." * (not agrees)] * bool(
        watch["reads"]
    )


def _advise(
    table: dict[str, Any],
    rows: list[dict[str, Any]],
    by_cause: Counter[str],
    redis: list[str],
    keys: list[str],
) -> tuple[str, str, list[str] | None]:
    """A verdict for programs, the same in words, and the arguments of the next command."""
    watch, lost = table["watch"], by_cause.total()
    recomputations = sum(row["recomputations"] for row in rows)
    if not rows and watch["reads"] >= _LEAST_READS and table["totals"]["fills"] < _LEAST_RECOMPUTATIONS:
        return (
            "nothing to gain",
            "There is nothing to gain: next to nothing was recomputed after a miss.",
            None,
        )
    if not rows and watch["reads"] >= _LEAST_READS:
        return "nothing to gain", "There is nothing to gain: no family is used as a cache.", None
    if recomputations < _LEAST_RECOMPUTATIONS:
        seconds = f"{max(round(10 * table['seconds']), 60)}"
        advice = "It has seen too little to judge. Watch at a busier time, or for longer:"
        return "too little", advice, ["watch", *redis, "--seconds", seconds]
    memory = ["--redis-memory", "90%", "--dry-run"] * bool(watch["evicted_by_redis"] and watch["maxmemory"])
    evicting = (
        f"Redis evicted {watch['evicted_by_redis']:,} keys without regard to their cost, and a key that "
        "it evicted before the watch began counts above as not seen before. "
    ) * bool(memory)
    checking = " Take away --dry-run once its list of what it would delete is right:" if memory else ""
    if by_cause["stampede"] > _TELLING_SHARE * lost:
        advice = (
            f"{evicting}The proxy would have each crowd share one recomputation, once clients use its port"
        )
        proxy = ["proxy", "--upstream", *redis, *keys, "--fill-wait", "auto", "--on-outage", "disconnect"]
        return "proxy", advice + (f".{checking}" if memory else ":"), [*proxy, *memory]
    if memory:
        advice = f"{evicting}Watch can choose what goes instead, and keep what is expensive.{checking}"
        return "govern", advice, ["watch", *redis, *keys, *memory]
    advice = "There is nothing to gain now: Redis evicted nothing, and there was no stampede to speak of. "
    advice += "Only a longer TTL would save what expiry costs. " * (
        by_cause["expired"] > _TELLING_SHARE * lost
    )
    advice += "To learn whether less memory would do, record for a while, and give the file to `compare`:"
    return "nothing to gain", advice, ["watch", *redis, *keys, "--seconds", "600", "--record", "traffic.csv"]


def _listed(words: list[str]) -> str:
    return " and ".join(filter(None, (", ".join(words[:-1]), words[-1])))
