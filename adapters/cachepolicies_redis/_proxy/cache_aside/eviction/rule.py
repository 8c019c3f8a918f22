"""The one rule for which keys may be deleted. Every other part of eviction asks it."""

from __future__ import annotations

import re
from enum import Enum
from typing import NamedTuple

from cachepolicies_redis._proxy.cache_aside.core.families import Families
from cachepolicies_redis._proxy.cache_aside.core.keys import SMALL_VALUE, value_size
from cachepolicies_redis._proxy.cache_aside.core.ledger import Index, TrackedKey
from cachepolicies_redis._proxy.protocol.patterns import compile_globs, has_literal_text

HEAD_BYTES = 32  # of a string: enough for any number that Redis counts with
_NUMBER = re.compile(rb"-?[0-9]+(?:\.[0-9]+)?")


class Kept(Enum):
    """Why keys stay, in words that follow their number."""

    UNMATCHED = "are outside --cache-aside"
    NOT_PLAIN = "are neither plain strings nor hashes"
    LOCK_OR_COUNTER = "look like locks or counters"
    NO_TTL = "have no TTL, which Redis's volatile policy protects"
    NOT_RECOMPUTED = "are of families that have not been seen recomputed"
    SMALL = "are too small to tell from locks"
    IN_USE = "are being written, or are in transactions"
    HIDDEN = "could not be examined"


class Facts(NamedTuple):
    """What is known of a key in Redis. The defaults are those of a plain cached value."""

    size: int
    kind: bytes = b"string"
    lasts: bool = False  # It has no TTL, and Redis's policy is one that would therefore keep it.
    head: bytes | None = b""  # None if the login may not read it


class Rule:
    def __init__(self, globs: tuple[str, ...], index: Index, families: Families) -> None:
        self._is_named = compile_globs(filter(has_literal_text, globs))
        self._index = index
        self._families = families

    def why_kept(self, db: int, name: bytes, facts: Facts, notes: TrackedKey | None) -> Kept | None:
        """None if the key may be deleted. `notes` is its record, if it has one."""
        size, head = facts.size, facts.head
        if not self._index.covers(name):
            return Kept.UNMATCHED
        if facts.kind not in (b"string", b"hash") or (head or b"").startswith(b"HYLL"):
            return Kept.NOT_PLAIN
        may_be_number = size <= HEAD_BYTES and (head is None or _NUMBER.fullmatch(head) is not None)
        if may_be_number or (notes is not None and notes.pinned):
            return Kept.LOCK_OR_COUNTER
        if facts.lasts:
            return Kept.NO_TTL
        is_small, is_named = size <= SMALL_VALUE, self._is_named(name)
        if is_named and not is_small:
            return None
        if notes is not None and notes.recomputed and not size <= SMALL_VALUE < value_size(notes):
            return None
        if not self._families.is_recomputed(db, name):
            return Kept.SMALL if is_named else Kept.NOT_RECOMPUTED
        return Kept.SMALL if is_small and self._families.of(name, db).has_locks else None
