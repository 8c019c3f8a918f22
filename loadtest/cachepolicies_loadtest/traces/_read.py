"""From paths or a stream to a trace."""

import lzma
import os
import re
import sys
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import IO

import zstandard

from cachepolicies_loadtest.traces._builder import Builder
from cachepolicies_loadtest.traces._detect import detect_binary, detect_text
from cachepolicies_loadtest.traces._formats import lines
from cachepolicies_loadtest.traces._formats.access import access_log
from cachepolicies_loadtest.traces._formats.binary import RECORDS, read_records
from cachepolicies_loadtest.traces._formats.json_lines import read_json_lines
from cachepolicies_loadtest.traces._formats.log_format import from_log_format
from cachepolicies_loadtest.traces._formats.monitor import read_monitor_commands
from cachepolicies_loadtest.traces._formats.monitor_costs import read_monitor
from cachepolicies_loadtest.traces._formats.parquet import is_parquet, read_parquet
from cachepolicies_loadtest.traces._formats.patterns import read_template
from cachepolicies_loadtest.traces._formats.table import read_table
from cachepolicies_loadtest.traces._formats.templates import TEMPLATES
from cachepolicies_loadtest.traces._formats.w3c import read_w3c
from cachepolicies_loadtest.traces._options import ReadOptions
from cachepolicies_loadtest.traces._roles import SAMPLE_LINES
from cachepolicies_loadtest.traces._source import decompress, text_encoding, text_lines
from cachepolicies_loadtest.traces._trace import Trace, TraceError

Input = str | os.PathLike[str] | IO[bytes]


def _read_access_log(top: list[str], rest: Iterator[str], builder: Builder) -> None:
    given = builder.options.log_format
    template = access_log(top, builder.options.columns) if given is None else from_log_format(given)
    read_template(template, top, rest, builder)


# These are given the first lines apart from the rest, and tell the roles of their columns from them.
_WITH_COLUMNS: dict[str, Callable[[list[str], Iterator[str], Builder], None]] = {
    "csv": read_table,
    "access": _read_access_log,
    "w3c": read_w3c,
    "jsonl": read_json_lines,
    **{format: partial(read_template, template) for format, template in TEMPLATES.items()},
}
_FIXED = {
    "keys": lines.read_keys,
    "twitter": lines.read_twitter,
    "monitor": read_monitor,
    "monitor-commands": read_monitor_commands,
    "adaptsize": lines.read_adaptsize,
    "delayed-hits": lines.read_delayed_hits,
    "arc": lines.read_arc,
}
FORMATS = tuple(dict.fromkeys(("csv", *_FIXED, *RECORDS, *_WITH_COLUMNS, "parquet")))
_LINES_OF_TEXT = re.compile(rb"(?:[\t\r -~]*+\n){3,}+[\t\r -~]*+")


def read_trace(
    source: Input | Sequence[Input],
    format: str | None = None,
    *,
    limit: int | None = None,
    skip: int = 0,
    columns: Mapping[str, str | int] | None = None,
    decimal: str | None = None,
    time_unit: str | None = None,
    cost_unit: str | None = None,
    date_order: str | None = None,
    log_format: str | None = None,
    drop_query: bool = False,
    max_broken: float | None = None,
) -> Trace:
    """Reads a file, a binary stream or standard input (`"-"`), compressed or not, or a list of them.

    `format` is one of `FORMATS`, and is detected if None. `log_format` is an nginx `log_format` or an Apache
    `LogFormat`. Several files are merged in time order. `limit` requests are kept, after the first `skip`.

    `columns` maps key, host, query, time, op, status, size, cost, hit, count, block or level to a column: its
    name, its position from 1, or "" for none. `decimal` is "." or ",", and `date_order` is "dmy" or "mdy".
    `time_unit` and `cost_unit` are d, s, ms, us, ns or ticks. `drop_query` ends each key at its "?".

    Broken lines are skipped, up to `max_broken` per cent of them: by default 5, or a single line.

    Raises `TraceError`.
    """
    options = ReadOptions(
        columns={role: str(name) for role, name in (columns or {}).items()},
        decimal=decimal,
        time_unit=time_unit,
        cost_unit=cost_unit,
        date_order=date_order,
        log_format=log_format,
        drop_query=drop_query,
        max_broken=max_broken,
    )
    format = _checked_format(format, options)
    if skip < 0 or (limit is not None and limit < 1):
        raise TraceError("skip must be at least 0, and limit at least 1")
    sources = _listed(source)
    builder = Builder(options, None if limit is None else skip + limit)
    name_of_format: dict[str, str] = {}
    for one in sources:
        name = _name(one)
        builder.broken.file = name if len(sources) > 1 else ""
        with _explaining(name), ExitStack() as stack:
            if found := _read(_open(one, stack), name, format, builder):
                name_of_format.setdefault(found, name)
            elif len(sources) == 1:
                raise TraceError("the file is empty")
        if len(name_of_format) > 1:
            formats = " and ".join(f"{name} is {format}" for format, name in name_of_format.items())
            raise TraceError(f"the files must have one format, but {formats}")
    name = _name(sources[0]) + (f" and {len(sources) - 1:,} more" if len(sources) > 1 else "")
    with _explaining(name):
        return builder.finish(name).window(skip, limit)


def _listed(source: Input | Sequence[Input]) -> Sequence[Input]:
    sources = [source] if isinstance(source, str) or not isinstance(source, Sequence) else source
    if not sources:
        raise TraceError("give at least one file")
    paths = [Path(one).resolve() for one in sources if isinstance(one, str | os.PathLike)]
    if len(set(paths)) < len(paths):
        raise TraceError(f"{max(paths, key=paths.count).name} is given twice")
    return sources


def _name(source: Input) -> str:
    if source == "-":
        return "standard input"
    return (Path(source).name or str(source)) if isinstance(source, str | os.PathLike) else "stream"


def _open(source: Input, stack: ExitStack) -> IO[bytes]:
    if source == "-":
        if sys.stdin is None:
            raise TraceError("it is closed")
        return sys.stdin.buffer
    return stack.enter_context(Path(source).open("rb")) if isinstance(source, str | os.PathLike) else source


@contextmanager
def _explaining(name: str) -> Iterator[None]:
    try:
        yield
    except TraceError as error:
        raise TraceError(f"{name}: {error}") from None
    except EOFError:
        raise TraceError(f"{name}: truncated: the compressed data ends early") from None
    except (OSError, lzma.LZMAError, zlib.error, zstandard.ZstdError) as error:
        cause = getattr(error, "strerror", None) or f"the compressed data is damaged ({error})"
        raise TraceError(f"{getattr(error, 'filename', None) or name}: {cause}") from None


def _checked_format(format: str | None, options: ReadOptions) -> str | None:
    if options.log_format is not None:
        if format not in (None, "access"):
            raise TraceError(f"a log format describes an access log, not {format}")
        return "access"
    if format is None:
        return None
    for known in FORMATS:
        if known.lower() == format.lower():
            if options.columns and known in (*_FIXED, *RECORDS):
                raise TraceError(f"the {known} format has no columns to map")
            return known
    raise TraceError(f"unknown format {format!r}; the formats are {', '.join(FORMATS)}")


def _read(file: IO[bytes], name: str, format: str | None, builder: Builder) -> str | None:
    """Returns the format, or None for an empty file."""
    builder.start_file()
    head, stream = decompress(file)
    if not head:
        return None
    if format == "parquet" or (format is None and is_parquet(head)):
        read_parquet(_rewound(file, head) or stream, builder)
        return "parquet"
    if format in RECORDS and _LINES_OF_TEXT.fullmatch(head):
        raise TraceError(f"this is a text file, and {format} is a binary format; leave out --format")
    encoding = None if format in RECORDS else text_encoding(head)
    if encoding is None:
        if format not in (None, *RECORDS):
            raise TraceError(f"this is a binary file, and {format} is a text format")
        format = format or detect_binary(head, name)
        read_records(stream, format, builder)
        return format
    rest = text_lines(stream, encoding, builder.broken.add)
    top = list(islice(rest, SAMPLE_LINES))
    format = format or detect_text(top, name, builder.options.columns)
    if format in _FIXED:
        _FIXED[format](chain(top, rest), builder)
    else:
        _WITH_COLUMNS[format](top, rest, builder)
    return format


def _rewound(file: IO[bytes], head: bytes) -> IO[bytes] | None:
    """The file itself, if it can seek and `head` did not come from decompressing it."""
    if not file.seekable():
        return None
    position = file.tell()
    file.seek(0)
    plain = file.read(len(head)) == head
    file.seek(0 if plain else position)
    return file if plain else None
