"""The hash slot of a key."""

from __future__ import annotations

from binascii import crc_hqx

SLOTS = 16384


def slot_of(name: bytes) -> int:
    start = name.find(b"{") + 1
    if start and (end := name.find(b"}", start)) > start:
        name = name[start:end]
    return crc_hqx(name, 0) % SLOTS
