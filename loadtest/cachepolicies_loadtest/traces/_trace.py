"""A trace, held by column so that five million requests take twenty megabytes."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property
from statistics import NormalDist
from typing import Any, Literal, NamedTuple
from zlib import crc32

import numpy as np
from numpy.typing import NDArray

from cachepolicies_loadtest.traces._keys import Ids as Ids
from cachepolicies_loadtest.traces._keys import chosen_keys
from cachepolicies_loadtest.traces._keys import number_by_appearance as number_by_appearance

Floats = NDArray[np.float64]

# No measurement is larger, and sums and products of such numbers stay finite.
LARGEST_NUMBER = 1e30
SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ticks": 1e-7, "d": 86_400.0}
_NEARLY_ALL = 0.9

_COLUMN_TYPES = {
    "ids": np.int32,
    "ops": np.uint8,
    "sizes": np.float64,
    "costs": np.float64,
    "borrowed_costs": np.uint8,
    "times": np.float64,
    "steps": np.float64,
    "levels": np.int32,
}


class TraceError(ValueError):
    """A trace cannot be read or used as asked. The message gives the place and the cause."""


class Op(IntEnum):
    """What a row of a trace does to its key."""

    READ = 0
    WRITE = 1
    INVALIDATE = 2
    """The key was deleted, expired or changed elsewhere. It is an event, and not counted as a request."""


class Request(NamedTuple):
    """One row of a trace. A size or cost that the log lacks is 1."""

    key: str
    op: Op
    size: float
    cost: float
    block: int | None
    time: float | None


class Numbering(dict[Hashable, int]):
    """Gives each key the next free number when it is first seen."""

    def __missing__(self, key: Hashable) -> int:
        number = self[key] = len(self)
        return number

    def of(self, keys: Iterable[Hashable]) -> Ids:
        return np.fromiter(map(self.__getitem__, keys), np.int32)


Source = Literal["http", "near-cache", "cache-aside"]


@dataclass(frozen=True)
class Reading:
    """What was learnt of a log besides its requests. Only `first_broken` may hold any of the log's rows."""

    source: Source | None = None
    """An HTTP log, or one of the proxy's two kinds of recording."""
    globs: tuple[str, ...] = ()
    """The `--cache-aside` patterns of the proxy that made the recording."""
    left_out: Mapping[str, int] = field(default_factory=dict)
    """The number of rows that no cache would keep, by reason."""
    broken_lines: int = 0
    first_broken: str = ""
    """For the terminal, and never for a report."""
    unused_columns: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    why_no_times: str = ""
    except_globs: tuple[str, ...] = ()
    """The `--cache-aside-except` patterns that go with `globs`."""

    def remarks(self) -> list[str]:
        remarks = []
        if self.left_out:
            reasons = sorted(self.left_out.items(), key=lambda item: -item[1])
            counts = ", ".join(f"{count:,} {reason}" for reason, count in reasons)
            remarks.append(f"{sum(self.left_out.values()):,} left out, as no cache would keep them: {counts}")
        if self.broken_lines:
            remarks.append(f"{self.broken_lines:,} broken line{'s' * (self.broken_lines > 1)} skipped")
        if self.unused_columns:
            remarks.append(f"not used: {', '.join(self.unused_columns)}")
        return remarks


@dataclass(frozen=True, eq=False, repr=False)
class Trace:
    """Requests in order. Row `i` asks for `keys[ids[i]]`; a column that the log lacks is None."""

    ids: Ids
    keys: Sequence[str]
    ops: NDArray[np.uint8] | None = None
    sizes: Floats | None = None
    """Bytes."""
    costs: Floats | None = None
    """What the row costs if it misses, in any unit."""
    times: Floats | None = None
    """Seconds, never decreasing."""
    steps: Floats | None = None
    """The time step of each row, where some steps are idle. Otherwise a request is one step."""
    levels: Ids | None = None
    """The level that each row asks for, from 1. Only the multi-level model reads it."""
    blocks: Ids | None = None
    """The block of each key: indexed like `keys`, not by row."""
    name: str = "trace"
    notes: tuple[str, ...] = ()
    """How the source was read."""
    defaults: Mapping[str, Any] = field(default_factory=dict)
    """Arguments of `compare` that suit this trace, used where the caller gives none."""
    borrowed_costs: NDArray[np.uint8] | None = None
    """1 where the row's cost may be a copy of another row's, and so no timing of its own."""
    cost_unit: str | None = None
    """s, ms, us, ns or ticks (of 100 ns), where the costs are known to be times."""
    reading: Reading = field(default_factory=Reading)
    """What was left out of the source, and why."""

    def __post_init__(self) -> None:
        for name, dtype in _COLUMN_TYPES.items():
            if getattr(self, name) is None:
                continue
            column = np.ascontiguousarray(getattr(self, name), dtype)
            object.__setattr__(self, name, column)
            if column.shape != (len(self.ids),):
                raise TraceError(f"{name} must have one value for each of the {len(self.ids):,} rows")
            if name != "times" and not (column >= 0).all():
                raise TraceError(f"{name} must not be negative or NaN")
            if not np.isfinite(column).all():
                raise TraceError(f"{name} must be finite")
            if name in ("times", "steps") and (column[1:] < column[:-1]).any():
                raise TraceError(f"{name} must not decrease")
        if self.ops is not None and (self.ops > Op.INVALIDATE).any():
            raise TraceError("ops must be values of Op")
        if not self.requests:
            raise TraceError("there are no requests")
        if self.ids.max() >= len(self.keys):
            raise TraceError("ids must be positions in keys")
        if self.blocks is not None:
            if len(self.blocks) != len(self.keys):
                raise TraceError("blocks must have one value for each key")
            object.__setattr__(self, "blocks", Numbering().of(np.asarray(self.blocks).tolist()))

    @classmethod
    def from_keys(cls, keys: Iterable[Hashable], **fields: Any) -> Trace:
        """A trace of these keys. Other fields are given by name; `blocks` too has one value a row here."""
        numbering = Numbering()
        ids = numbering.of(keys)
        if fields.get("blocks") is not None:
            block_of = dict(zip(ids.tolist(), Numbering().of(fields["blocks"]).tolist(), strict=True))
            fields["blocks"] = list(block_of.values())
        return cls(ids, [str(key) for key in numbering], **fields)

    def __len__(self) -> int:
        return len(self.ids)

    def __iter__(self) -> Iterator[Request]:
        for row in range(len(self)):
            number = self.ids[row]
            yield Request(
                self.keys[number],
                Op.READ if self.ops is None else Op(self.ops[row]),
                1.0 if self.sizes is None else float(self.sizes[row]),
                1.0 if self.costs is None else float(self.costs[row]),
                None if self.blocks is None else int(self.blocks[number]),
                None if self.times is None else float(self.times[row]),
            )

    def __repr__(self) -> str:
        return f"<Trace {self.name}: {self.describe()}>"

    def count(self, op: Op) -> int:
        """The number of rows with this operation."""
        if self.ops is None:
            return len(self) if op is Op.READ else 0
        return int(np.count_nonzero(self.ops == op))

    @property
    def requests(self) -> int:
        """The number of reads and writes."""
        return len(self) - self.count(Op.INVALIDATE)

    @property
    def seconds_per_cost(self) -> float | None:
        """What one unit of the costs is in seconds; None if they are not known to be times."""
        return None if self.costs is None else SECONDS.get(self.cost_unit or "")

    @cached_property
    def distinct_keys(self) -> int:
        """The number of keys that are read or written."""
        requested = np.zeros(len(self.keys), bool)
        requested[self.ids if self.ops is None else self.ids[self.ops != Op.INVALIDATE]] = True
        return int(requested.sum())

    def describe(self, separator: str = "; ") -> str:
        """The reading, such as "key = lbn, 113,872 requests, 48,974 keys", and then what was left out."""
        parts = [*self.notes, f"{self.requests:,} requests"]
        if writes := self.count(Op.WRITE):
            share = writes / self.requests
            parts.append(f"{share:.0%} writes" if share >= 0.01 else f"{writes:,} writes")
        if invalidations := self.count(Op.INVALIDATE):
            parts.append(f"{invalidations:,} invalidations")
        parts.append(f"{self.distinct_keys:,} keys")
        if self.blocks is not None:
            parts.append(f"{self.blocks.max() + 1:,} blocks")
        return separator.join([", ".join(parts), *self.reading.remarks()])

    def warnings(self) -> list[str]:
        """Signs that the log was misread, or that it cannot answer the question."""
        warnings = list(self.reading.warnings)
        share = self.distinct_keys / self.requests
        if share >= _NEARLY_ALL:
            finding = f"nearly every key is distinct, so at most {1 - share:.1%} of requests can be hits"
            cure = "--drop-query may help" if self.reading.source == "http" else "check the column of the key"
            warnings.append(
                f"{finding if share < 1 else 'no key is requested twice: all are distinct'}; {cure}"
            )
        return warnings

    def window(self, skip: int = 0, limit: int | None = None) -> Trace:
        """The `limit` requests that follow the first `skip`."""
        if skip < 0 or (limit is not None and limit < 1):
            raise TraceError("skip must be at least 0, and limit at least 1")
        total = self.requests
        if skip >= total:
            raise TraceError(f"cannot skip {skip:,} requests: there are only {total:,}")
        stop = total if limit is None else min(total, skip + limit)
        if (skip, stop) == (0, total):
            return self
        if self.ops is not None and total < len(self):
            positions = np.flatnonzero(self.ops != Op.INVALIDATE)
            skip, stop = int(positions[skip]), int(positions[stop - 1]) + 1
        columns = {name: getattr(self, name) for name in _COLUMN_TYPES}
        kept = {name: column[skip:stop].copy() for name, column in columns.items() if column is not None}
        kept["ids"], used = number_by_appearance(kept["ids"])
        blocks = None if self.blocks is None else self.blocks[used]
        return replace(self, keys=chosen_keys(self.keys, used), blocks=blocks, **kept)

    def with_synthetic_costs(self) -> Trace:
        """Gives each key a fixed log-normal cost (median 1, σ = 1.5), drawn from the CRC-32 of its text."""
        costs = np.fromiter(map(synthetic_cost, self.keys), np.float64)
        defaults = {**self.defaults, "stated_costs": True}
        notes = (*self.notes, "synthetic costs")
        return replace(self, costs=costs[self.ids], cost_unit=None, notes=notes, defaults=defaults)

    def with_blocks(self, keys_per_block: int) -> Trace:
        """Puts each key, which must be a whole number, in block `key // keys_per_block`."""
        if keys_per_block < 1:
            raise TraceError("a block holds at least one key")
        try:
            blocks = Numbering().of(int(key) // keys_per_block for key in self.keys)
        except ValueError:
            raise TraceError("blocks by division need keys that are whole numbers") from None
        return replace(self, blocks=blocks, notes=(*self.notes, f"block = key // {keys_per_block}"))

    def with_prefix_blocks(self, separator: str) -> Trace:
        """Puts keys that agree up to their last `separator` in one block."""
        if not separator:
            raise TraceError("the separator of a block's prefix must not be empty")
        blocks = Numbering().of(key.rsplit(separator, 1)[0] for key in self.keys)
        return replace(self, blocks=blocks, notes=(*self.notes, f"block = key up to its last {separator!r}"))


def synthetic_cost(key: str) -> float:
    quantile = (crc32(key.encode(errors="surrogateescape")) + 0.5) / 2**32
    return math.exp(1.5 * NormalDist().inv_cdf(quantile))
