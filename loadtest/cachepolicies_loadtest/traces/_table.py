"""Delimited tables with a header, among them the proxy's recordings."""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice

from numpy.typing import ArrayLike

from cachepolicies_loadtest.traces._builder import Builder
from cachepolicies_loadtest.traces._cells import NumberColumn, TimeColumn, parse_levels, parse_ops
from cachepolicies_loadtest.traces._header import BYTE_UNITS, MAX_PREAMBLE, Header, find_header, is_content
from cachepolicies_loadtest.traces._trace import TraceError

RECORDING_VERSION = 2
RECORDING_NOTE = "a proxy's recording"
_RECORDING = re.compile(r"#\s*cachepolicies recording v?(\d+)")


def read_table(lines: Iterator[str], builder: Builder) -> None:
    options = builder.options
    top = list(islice(lines, 2 * MAX_PREAMBLE))
    header = find_header(top, options.columns)
    if header is None:
        raise no_key_column(top, options.columns.get("key"))
    if recording := _RECORDING.match(top[0]):
        if int(recording[1]) > RECORDING_VERSION:
            raise TraceError(f"line 1: a recording of version {recording[1]} needs a newer cachepolicies")
        builder.notes.append(RECORDING_NOTE)
        builder.defaults["writes"] = "back"
        if int(recording[1]) == 1:
            builder.copies_costs = True
        else:
            builder.defaults["admission"] = True  # Version 1 lacks the writes of keys that were not cached.
    builder.notes += [f"{role} = {header.names[place]}" for role, place in header.positions.items()]

    has = header.positions.__contains__
    times = TimeColumn(options.time_unit or (header.unit("time") if has("time") else None), options.decimal)
    sizes = NumberColumn("size", options.decimal, doubt_points=header.delimiter == ";")
    costs = NumberColumn("cost", options.decimal)
    for batch in builder.batches(_rows(chain(top[header.line :], lines), header)):
        numbers = [number for number, _ in batch]
        cells = {role: [row[place] for _, row in batch] for role, place in header.positions.items()}
        keys = [key.strip() for key in cells["key"]]
        if "" in keys:
            raise TraceError(f"line {numbers[keys.index('')]}: the key is empty")
        columns: dict[str, ArrayLike] = {}
        if has("op"):
            columns["ops"] = parse_ops(cells["op"], numbers, write_flag=header.flags_writes())
        if has("time"):
            columns["times"] = times.parse(cells["time"], numbers)
        if has("size"):
            columns["sizes"] = sizes.parse(cells["size"], numbers) * BYTE_UNITS.get(
                header.unit("size") or "", 1
            )
        if has("cost"):
            columns["costs"] = costs.parse(cells["cost"], numbers)
        if has("level"):
            columns["levels"] = parse_levels(cells["level"], numbers)
        ids = builder.add(keys, **columns)
        if has("block"):
            builder.add_blocks(ids, cells["block"], numbers)
    if times.unit not in (None, "s"):
        builder.notes.append(f"times in {times.unit}")
    elif times.may_be_days:
        builder.notes.append("times taken as seconds (--time-unit d if they are a spreadsheet's dates)")


def no_key_column(lines: Sequence[str], wanted: str | None) -> TraceError:
    for number, line in enumerate(lines, 1):
        if is_content(line):
            return TraceError(
                f"line {number}: no header with a {repr(wanted) if wanted else 'key'} column in "
                f"{line.strip()[:100]!r} or below it. Name the column with --column key=NAME, or by position "
                "(key=2) if there is no header; if each whole line is a key, use --format keys"
            )
    return TraceError("there are no requests")


def _rows(lines: Iterator[str], header: Header) -> Iterator[tuple[int, list[str]]]:
    """Each row of data with the number of its first line."""
    if header.delimiter == " ":
        lines = (line.strip() for line in lines)
    reader = csv.reader(lines, delimiter=header.delimiter, skipinitialspace=True, strict=True)
    names = list(header.names)
    width = len(names)
    named_width = max(place for place, name in enumerate(names, 1) if name)
    needed = max(named_width, max(header.positions.values()) + 1)
    key = header.positions["key"]
    key_name = names[key]
    last_line = header.line
    try:
        for row in reader:
            number, last_line = last_line + 1, header.line + reader.line_num
            if len(row) != width or width == 1 or not row[key].strip():
                if not is_content(header.delimiter.join(row)) or (width > 1 and row[0].startswith("#")):
                    continue
                if len(row) < needed or any(cell.strip() for cell in row[width:]):
                    cause = "is it truncated?" if len(row) < width else "is a delimiter left unquoted?"
                    raise TraceError(f"line {number} has {len(row)} fields, not {width}; {cause}")
            elif row[key] == key_name and [cell.strip() for cell in row] == names:
                continue  # Logs joined end to end repeat their header.
            yield number, row
    except csv.Error as error:
        raise TraceError(f"line {last_line + 1}: truncated or badly quoted ({error})") from None
