"""The output of MONITOR from an application that uses Redis as a cache, with what each miss cost it."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain
from urllib.parse import quote_from_bytes

import numpy as np

from cachepolicies_loadtest.traces._builder import Builder
from cachepolicies_loadtest.traces._formats.lines import content_lines
from cachepolicies_loadtest.traces._formats.monitor import CHATTER, read_monitor_commands
from cachepolicies_loadtest.traces._trace import Op

# The families are found in the start of the file, which is kept in memory and then read again.
_BYTES_SURVEYED = 32 * 2**20
_PATIENCE_SECONDS = 30.0  # for the write that shows a read to be a miss
_TICK_SECONDS = 0.25

_Row = tuple[float, str, Op, float, float]


def read_monitor(lines: Iterator[str], builder: Builder) -> None:
    """Where no family of keys is seen recomputed, it reads the commands as they are.

    Of several files, the first decides which way all are read.
    """
    start, size = [], 0
    for line in lines:
        start.append(line)
        if (size := size + len(line)) > _BYTES_SURVEYED or len(start) == builder.wanted:
            break
    globs, exceptions = _Reader(("*",), ()).survey(start)
    if builder.source != "cache-aside" and (len(builder.files) > 1 or not globs):
        read_monitor_commands(chain(start, lines), builder)
        return
    builder.source, builder.cost_unit = "cache-aside", "s"
    builder.add_globs(globs, exceptions)
    builder.notes.append("redis-cli MONITOR, the reads of the families that are recomputed after a miss")
    rows = _Reader(builder.globs, builder.except_globs).rows(chain(start, lines), builder)
    for batch in builder.batches(rows):
        times, keys, ops, sizes, costs = zip(*batch, strict=True)
        builder.add(keys, times=times, ops=ops, sizes=sizes, costs=costs)


class _Reader:
    """Plays lines through the core that the proxy and `watch` use, and is that core's `Trace`."""

    def __init__(self, globs: tuple[str, ...], exceptions: tuple[str, ...]) -> None:
        # These load the proxy, so they are imported only for this format.
        from cachepolicies_redis._proxy.cache_aside.core.meter import Meter
        from cachepolicies_redis._watch.inference import Habits, Inference

        self._rows: list[_Row] = []
        self._meter, self._habits = Meter(globs, exceptions, trace=self), Habits()
        self._inference = Inference(self._meter, self._habits, _PATIENCE_SECONDS, None)

    def request(self, db: int, name: bytes, size: int, seconds: float | None) -> None:
        self._add(db, name, Op.READ, size or np.nan, np.nan if seconds is None else seconds)

    def invalidation(self, db: int, name: bytes) -> None:
        self._add(db, name, Op.INVALIDATE, np.nan, np.nan)

    def _add(self, db: int, name: bytes, op: Op, size: float, cost: float) -> None:
        key = quote_from_bytes(name, safe=":/{}") + f"#db{db}" * bool(db)
        self._rows.append((self._meter.clock.now, key, op, size, cost))

    def survey(self, lines: Iterable[str]) -> tuple[list[str], list[str]]:
        """The globs of the cached keys, and of exceptions to them."""
        from cachepolicies_redis._watch.findings import globs_for, kinds_of

        for _ in self.rows(iter(lines), None):
            pass
        return globs_for(kinds_of(self._meter, self._habits))

    def rows(self, lines: Iterator[str], builder: Builder | None) -> Iterator[_Row]:
        from cachepolicies_redis._watch.lines import NOT_A_LINE, parse_line

        inference, ticked_at = self._inference, -np.inf
        for number, text in content_lines(lines):
            try:
                line = parse_line(text.encode(errors="surrogateescape"))
            except ValueError:
                if builder is not None and text not in CHATTER:
                    builder.broken.add(number, NOT_A_LINE)
                continue
            with suppress(IndexError):  # The command is malformed, and Redis has refused it.
                inference.take(line)
            inference.tell()
            if inference.told_until - ticked_at > _TICK_SECONDS:
                ticked_at = self._meter.clock.now = inference.told_until
                self._meter.tick()
                yield from self._rows
                self._rows.clear()
        inference.tell(everything=True)
        yield from self._rows
