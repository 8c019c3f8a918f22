"""Gathers batches of parsed rows into a trace, and fills in what single rows leave out."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cachepolicies_loadtest.traces._trace import Floats, Ids, Numbering, Op, Trace, TraceError

BATCH_ROWS = 16_384

Row = TypeVar("Row")


@dataclass(frozen=True)
class ReadOptions:
    columns: dict[str, str] = field(default_factory=dict)
    decimal: str | None = None
    time_unit: str | None = None


class Builder:
    def __init__(self, options: ReadOptions, wanted: int | None) -> None:
        self.options = options
        self.notes: list[str] = []
        self.defaults: dict[str, Any] = {}
        self.copies_costs = False  # from a key's miss to its hits
        self._wanted = wanted
        self._requests = 0
        self._numbering = Numbering()
        self._columns: defaultdict[str, list[NDArray[Any]]] = defaultdict(list)
        self._block_of: dict[int, str] = {}

    def batch_size(self) -> int:
        """How many rows to read next: none once the caller has enough, so later faults do not matter."""
        if self._wanted is None:
            return BATCH_ROWS
        return max(0, min(BATCH_ROWS, self._wanted - self._requests))

    def batches(self, rows: Iterator[Row]) -> Iterator[list[Row]]:
        while batch := list(islice(rows, self.batch_size())):
            yield batch

    def add(self, keys: Iterable[Hashable], **columns: ArrayLike) -> Ids:
        ids = self._numbering.of(keys)
        self._columns["ids"].append(ids)
        for name, values in columns.items():
            self._columns[name].append(np.asarray(values, np.uint8 if name == "ops" else np.float64))
        self._requests += len(ids)
        if "ops" in columns:
            self._requests -= int(np.count_nonzero(self._columns["ops"][-1] == Op.INVALIDATE))
        return ids

    def add_blocks(self, ids: Ids, blocks: Sequence[str], lines: Sequence[int]) -> None:
        for number, cell, line in zip(ids.tolist(), blocks, lines, strict=True):
            block = cell.strip()
            if block and (earlier := self._block_of.setdefault(number, block)) != block:
                raise TraceError(
                    f"line {line}: the key is in block {block!r} here and in {earlier!r} earlier; "
                    "a key has one block (--column block= ignores the column)"
                )

    def finish(self, name: str) -> Trace:
        if not self._requests:
            raise TraceError("there are no requests")
        columns: dict[str, Any] = {
            role: np.concatenate(self._columns.pop(role)) for role in list(self._columns)
        }
        if "costs" in columns and (borrowed := np.isnan(columns["costs"]) | self.copies_costs).any():
            columns["borrowed_costs"] = borrowed
        for role in ("sizes", "costs"):
            if role in columns:
                columns[role] = self._fill_by_key(role, columns[role], columns["ids"], columns.get("ops"))
        if "times" in columns:
            columns["times"] = self._in_order(columns["times"])
        if self._block_of and not self._blocks_repeat_keys():
            # A key that names no block is a block of its own.
            columns["blocks"] = Numbering().of(self._block_of.get(n, n) for n in range(len(self._numbering)))
        keys = [str(key) for key in self._numbering]
        return Trace(keys=keys, name=name, notes=tuple(self.notes), defaults=self.defaults, **columns)

    def _blocks_repeat_keys(self) -> bool:
        """As in the recording of a proxy that was given no blocks."""
        return all(self._block_of.get(number, key) == key for key, number in self._numbering.items())

    def _fill_by_key(
        self, role: str, values: Floats, ids: Ids, ops: NDArray[np.uint8] | None
    ) -> Floats | None:
        """A blank takes its key's last known value, else the key's next one, else the median of all keys."""
        blank = np.isnan(values)
        if blank.all():
            return None
        if not blank.any():
            return values
        first = np.full(len(self._numbering), np.nan)
        known_ids, first_rows = np.unique(ids[~blank], return_index=True)
        first[known_ids] = values[~blank][first_rows]
        requested = ids if ops is None else ids[ops != Op.INVALIDATE]
        if filled := np.count_nonzero(blank if ops is None else blank[ops != Op.INVALIDATE]):
            guessed = np.count_nonzero(np.isnan(first)[requested])
            self.notes.append(f"{filled:,} unknown {role} filled in ({guessed:,} with the median)")
        first[np.isnan(first)] = np.nanmedian(first)

        order = np.argsort(ids, kind="stable")
        by_key = ids[order]
        latest = np.maximum.accumulate(np.where(blank[order], -1, np.arange(len(ids))))
        known = (latest >= 0) & (by_key[latest] == by_key)
        values[order] = np.where(known, values[order][latest], first[by_key])
        return values

    def _in_order(self, times: Floats) -> Floats | None:
        known = times[~np.isnan(times)]
        if not len(known):
            return None
        gaps = np.diff(known)
        if backwards := int(np.count_nonzero(gaps < 0)):
            if backwards > 1 and not (gaps > 0).any():
                raise TraceError(
                    "the times run backwards; put the oldest row first, or keep the order with --column time="
                )
            self.notes.append(f"{backwards:,} rows out of time order kept in file order")
        if np.isnan(times[0]):
            times[0] = known[0]
        return np.fmax.accumulate(times)
