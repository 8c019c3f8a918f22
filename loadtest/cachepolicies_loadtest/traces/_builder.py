"""Gathers batches of parsed rows, from one file or several, into a trace."""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cachepolicies_loadtest.traces._broken import BrokenLines
from cachepolicies_loadtest.traces._filling import fill_forward, first_known, pieces
from cachepolicies_loadtest.traces._keys import KeyTable, chosen_keys, number_by_appearance
from cachepolicies_loadtest.traces._options import ReadOptions
from cachepolicies_loadtest.traces._order import File, put_in_order, runs_backwards, settle_dates
from cachepolicies_loadtest.traces._trace import (
    Floats,
    Ids,
    Numbering,
    Op,
    Reading,
    Source,
    Trace,
    TraceError,
)

BATCH_ROWS = 4_096
MAX_ROWS = 500_000_000

Row = TypeVar("Row")
Keys = Sequence[str] | NDArray[np.integer[Any]]

# The type of a column, and what it holds for a file that lacks it. Any other is of floats, and holds NaN.
_KINDS: dict[str, tuple[Any, int]] = {
    "ids": (np.int32, 0),
    "ops": (np.uint8, Op.READ),
    "levels": (np.int32, 1),
}
_AMBIGUOUS_DATES = "its dates may have the day or the month first; say which with --date-order dmy or mdy"


class _Column:
    """An array that grows without being copied."""

    def __init__(self, name: str) -> None:
        kind: tuple[Any, float] = _KINDS.get(name, (np.float64, np.nan))
        self._dtype, self._blank = kind
        self._bytes = bytearray()

    def write(self, start: int, values: ArrayLike) -> None:
        if missing := start - len(self._bytes) // np.dtype(self._dtype).itemsize:
            self._bytes += np.full(missing, self._blank, self._dtype).data
        self._bytes += np.ascontiguousarray(values, self._dtype).data

    def array(self, rows: int) -> NDArray[Any]:
        self.write(rows, [])
        return np.frombuffer(self._bytes, self._dtype)


class Builder:
    """Readers add rows, and set the public attributes to say what they found."""

    def __init__(self, options: ReadOptions, wanted: int | None) -> None:
        self.options = options
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.unused_columns: list[str] = []
        self.left_out: Counter[str] = Counter()
        self.broken = BrokenLines(options.max_broken)
        self.defaults: dict[str, Any] = {}
        self.source: Source | None = None
        self.globs: tuple[str, ...] = ()
        self.except_globs: tuple[str, ...] = ()
        self.cost_unit = options.cost_unit
        self.why_no_times = ""
        self.copies_costs = False  # from a key's miss to its hits
        self.files: list[File] = []
        self.wanted = wanted
        self._rows = self._sound_lines = self._requests_in_file = 0
        self._keys = KeyTable()
        self._columns: dict[str, _Column] = {}
        self._spares: dict[str, Floats] = {}
        self._block_of: dict[int, str] = {}

    def add_globs(self, globs: Sequence[str], exceptions: Sequence[str]) -> None:
        self.globs = tuple(dict.fromkeys((*self.globs, *globs)))
        self.except_globs = tuple(dict.fromkeys((*self.except_globs, *exceptions)))

    def start_file(self) -> None:
        """Any of several files may be the oldest, so each is read as far as the caller's limit."""
        self.files.append(File(self._rows, self._rows))
        self._requests_in_file = 0

    def batch_size(self) -> int:
        """How many rows to read next: none once the caller has enough, so later faults do not matter."""
        if self.wanted is None or self.files[-1].unordered:
            return BATCH_ROWS
        return max(0, min(BATCH_ROWS, self.wanted - self._requests_in_file))

    def batches(self, rows: Iterator[Row]) -> Iterator[list[Row]]:
        while batch := list(islice(rows, self.batch_size())):
            yield batch
            self.broken.check(self._sound_lines + self.left_out.total(), finished=False)

    def add(
        self,
        keys: Keys,
        *,
        repeats: NDArray[np.int64] | None = None,
        lines: int | None = None,
        **columns: ArrayLike,
    ) -> Ids:
        """A column is named as in `Trace`. `month_first` is `times` under the other reading of the dates.

        `lines` is the number of lines that the rows came from, if that is not one each.
        """
        ids = self._keys.number(keys)
        self._sound_lines += lines or len(ids)
        arrays = {"ids": ids, **{name: np.asarray(values) for name, values in columns.items()}}
        if repeats is not None:
            repeats = np.minimum(repeats, self.wanted or MAX_ROWS)
            self.require_room(int(repeats.sum()))
            arrays = {name: np.repeat(values, repeats) for name, values in arrays.items()}
        for name, values in arrays.items():
            self._columns.setdefault(name, _Column(name)).write(self._rows, values)
        self._rows += len(arrays["ids"])
        self._requests_in_file += len(arrays["ids"])
        if "ops" in arrays:
            self._requests_in_file -= int(np.count_nonzero(arrays["ops"] == Op.INVALIDATE))
        self.files[-1].stop = self._rows
        if self.wanted and "times" in arrays and runs_backwards(arrays["times"]):
            self.files[-1].unordered = True  # The first requests are at the end.
        return ids

    def require_room(self, rows: int) -> None:
        if self._rows + rows > MAX_ROWS:
            raise TraceError(f"its counts come to more than {MAX_ROWS:,} requests; give a --limit")

    def add_spares(self, name: str, ids: Ids, values: Floats) -> None:
        """Second-best sizes or costs, for the keys that turn out to have no other."""
        spares = self._spares.get(name, np.empty(0))
        if len(spares) < len(self._keys):
            spares = np.append(spares, np.full(len(self._keys), np.nan))
        known = ~np.isnan(values)
        spares[ids[known]] = values[known]
        self._spares[name] = spares

    def add_blocks(self, ids: Ids, blocks: Sequence[str], lines: Sequence[int]) -> None:
        for number, cell, line in zip(ids.tolist(), blocks, lines, strict=True):
            block = cell.strip()
            if block and self._block_of.setdefault(number, block) != block:
                raise TraceError(
                    f"line {line}: the key is in another block here than earlier; "
                    "a key has one block (--column block= ignores the column)"
                )

    def finish(self, name: str) -> Trace:
        self.broken.check(self._sound_lines + self.left_out.total(), finished=True)
        if not self._rows:
            raise TraceError(
                "; ".join(["there are no requests", *Reading(left_out=+self.left_out).remarks()])
            )
        columns: dict[str, Any] = {n: self._columns.pop(n).array(self._rows) for n in list(self._columns)}
        keys = self._keys.texts()
        self._keys = KeyTable()
        blocks = self._blocks(keys)
        if (order := self._settle_times(columns)) is not None:
            for role in columns:
                columns[role][:] = columns[role][order]
            columns["ids"][:], used = number_by_appearance(columns["ids"])
            keys, blocks = chosen_keys(keys, used), None if blocks is None else blocks[used]
            self._spares = {role: _padded(spares, len(used))[used] for role, spares in self._spares.items()}
        if "costs" in columns and (borrowed := np.isnan(columns["costs"]) | self.copies_costs).any():
            columns["borrowed_costs"] = borrowed.view(np.uint8)
        for role in ("sizes", "costs"):
            if role in columns and not self._fill(role, columns, len(keys)):
                del columns[role]
                if role == "costs":
                    self.warnings.append("no row has the cost of a miss, so each miss is given a cost of 1")
        if self.source == "http" and "costs" in columns and not columns["costs"].any():
            self.warnings.append("every timing is 0, so each miss is given a cost of 1")
            del columns["costs"]
        return Trace(
            keys=keys,
            blocks=blocks,
            name=name,
            notes=tuple(dict.fromkeys(self.notes)),
            defaults=self.defaults,
            cost_unit=self.cost_unit if "costs" in columns else None,
            reading=self._reading(),
            **columns,
        )

    def _reading(self) -> Reading:
        return Reading(
            self.source,
            self.globs,
            dict(+self.left_out),
            self.broken.count,
            self.broken.first,
            tuple(dict.fromkeys(self.unused_columns)),
            tuple(dict.fromkeys(self.warnings)),
            self.why_no_times,
            self.except_globs,
        )

    def _blocks(self, keys: Sequence[str]) -> Ids | None:
        """None if each key is its own block, as in the recording of a proxy that was given no blocks."""
        if all(block == keys[number] for number, block in self._block_of.items()):
            return None
        return Numbering().of(self._block_of.get(number, number) for number in range(len(keys)))

    def _settle_times(self, columns: dict[str, Any]) -> Ids | None:
        """Leaves `times` in the columns only if all of the trace has them. Returns the order of the rows."""
        files = [file for file in self.files if file.stop > file.start]
        times, month_first = columns.pop("times", None), columns.pop("month_first", None)
        if month_first is not None and (times := settle_dates(times, month_first)) is None:
            self.why_no_times = _AMBIGUOUS_DATES
        if times is not None:
            unknown = [
                np.count_nonzero(np.isnan(times[f.start : f.stop])) / (f.stop - f.start) for f in files
            ]
            if max(unknown) < (0.5 if self.why_no_times else 1):
                if self.why_no_times:
                    self.notes.append(f"{np.count_nonzero(np.isnan(times)):,} unknown times filled in")
                columns["times"], self.why_no_times = times, ""
                return put_in_order(times, files, self.notes)
        if self.why_no_times:
            self.warnings.append(f"the times are not used: {self.why_no_times}")
        if len(files) > 1:
            self.warnings.append("without times, the files are replayed in the order given")
        return None

    def _fill(self, role: str, columns: dict[str, Any], keys: int) -> bool:
        """A blank takes its key's last known value, else the key's next one, else the median of all keys."""
        values, ids = columns[role], columns["ids"]
        blank = np.isnan(values)
        if not blank.any():
            return True
        first = first_known(values, ids, keys)
        if role in self._spares:
            first = np.where(np.isnan(first), _padded(self._spares.pop(role), keys), first)
        unknown = np.isnan(first)
        if unknown.all():
            return False
        if "ops" in columns:
            blank &= columns["ops"] != Op.INVALIDATE
        if filled := np.count_nonzero(blank):
            guessed = sum(np.count_nonzero(unknown[ids[piece]] & blank[piece]) for piece in pieces(len(ids)))
            self.notes.append(f"{filled:,} unknown {role} filled in ({guessed:,} with the median)")
        first[unknown] = np.nanmedian(first)
        fill_forward(values, ids, first)
        return True


def _padded(values: Floats, length: int) -> Floats:
    return np.append(values[:length], np.full(max(0, length - len(values)), np.nan))
