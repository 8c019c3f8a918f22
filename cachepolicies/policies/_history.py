"""What the default policy remembers of keys that have left: eight bytes each, and never the key."""

from __future__ import annotations

from array import array

NOTE_BITS = 18
_SLOTS_PER_ENTRY = 3
_LEAST_SLOTS = 4096
_TICK_BITS = 30
_TICK_MASK = (1 << _TICK_BITS) - 1
_NOTE_MASK = (1 << NOTE_BITS) - 1
_CHECK_SHIFT = _TICK_BITS + NOTE_BITS
_CHECK_MASK = (1 << 63 - _CHECK_SHIFT) - 1


class History:
    """A direct-mapped table, in which a newer record overwrites an older one.

    A record packs some bits of the key's hash, the policy's note of it, and the tick of its last request. A
    false match or a wrapped tick only misjudges one entry. The table is allocated when first needed, and
    has three to six slots for each entry of the fullest cache seen.
    """

    def __init__(self) -> None:
        self._records = array("q", [0])
        self.slots = 1
        self.age = 0  # of the record that `recall` last found

    def remember(self, key_hash: int, note: int, tick: int, entries: int) -> None:
        """`note` has `NOTE_BITS` bits, and is not 0."""
        if self.slots < _SLOTS_PER_ENTRY * entries or self.slots < _LEAST_SLOTS:
            self._grow(max(_SLOTS_PER_ENTRY * entries, _LEAST_SLOTS))
        mixed = _mix(key_hash)
        record = (mixed & _CHECK_MASK) << _CHECK_SHIFT | note << _TICK_BITS | (tick & _TICK_MASK)
        self._records[(mixed >> 19) & (self.slots - 1)] = record

    def recall(self, key_hash: int, tick: int) -> int:
        """Take out the key's record, and return its note; 0 if there is none."""
        mixed = _mix(key_hash)
        slot = (mixed >> 19) & (self.slots - 1)
        record = self._records[slot]
        if record >> _CHECK_SHIFT != mixed & _CHECK_MASK:
            return 0
        self._records[slot] = 0
        self.age = (tick - record) & _TICK_MASK
        return (record >> _TICK_BITS) & _NOTE_MASK

    def _grow(self, wanted: int) -> None:
        copies = 1
        while self.slots * copies < wanted:
            copies *= 2
        # Repeating the table leaves each record wherever the longer index may look for it.
        self._records = array("q", bytes(self._records)) * copies
        self.slots *= copies


def _mix(key_hash: int) -> int:
    """Spread a hash, often a small integer, over 50 bits. No product overflows 63 bits when compiled."""
    mixed = ((key_hash ^ (key_hash >> 31)) & 0x7FFFFFFF) * 0x5BD1E995
    return (((mixed ^ (mixed >> 29)) & 0x7FFFFFFF) * 0x61C88647) >> 12
