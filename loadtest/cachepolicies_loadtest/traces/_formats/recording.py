"""What the first lines of `proxy --record` say about the table below them."""

import re
from collections.abc import Sequence
from urllib.parse import unquote

from cachepolicies_loadtest.traces._builder import Builder
from cachepolicies_loadtest.traces._trace import TraceError

_SIGNATURE = re.compile(r"#\s*cachepolicies recording v?(\d{1,9})")
_CACHE_ASIDE, _WITH_EXCEPTIONS = 3, 4


def _listed(top: Sequence[str], flag: str) -> list[str]:
    lines = [line.split() for line in top[1:3]]
    return [unquote(glob) for words in lines if words[:2] == ["#", flag] for glob in words[2:]]


def note_recording(top: Sequence[str], builder: Builder) -> None:
    if (signature := _SIGNATURE.match(top[0])) is None:
        return
    version = int(signature[1])
    if version > _WITH_EXCEPTIONS:
        raise TraceError(f"line 1: a recording of version {version} needs a newer cachepolicies")
    builder.cost_unit = builder.cost_unit or "s"
    if version >= _CACHE_ASIDE:
        builder.source = "cache-aside"
        builder.notes.append("a proxy's recording of cache-aside reads")
        builder.add_globs(_listed(top, "cache-aside"), _listed(top, "cache-aside-except"))
        return
    builder.source = "near-cache"
    builder.notes.append("a proxy's recording")
    builder.defaults["writes"] = "back"
    if version == 1:
        builder.copies_costs = True
    else:
        builder.defaults["admission"] = True  # Version 1 lacks the writes of keys that were not cached.
