"""The keys that commands have claimed: from when one is offered until Redis has answered it."""

from __future__ import annotations

from collections.abc import Callable, Sequence


class KeysInUse:
    """By key alone, in every database, since a connection of a client's own may be in any."""

    def __init__(self) -> None:
        self.everything = 0
        self.keys: dict[bytes, int] = {}
        # The keys that a write has waited for since they were last free, and who waits now.
        self.contested: dict[bytes, list[Callable[[], object]]] = {}
        # The claims of writes that are on their way to Redis, and so end within a round trip.
        self._brief: dict[bytes, int] = {}

    def claim_everything(self) -> Callable[[object], None]:
        """Returns what ends the claim."""
        self.everything += 1
        return _once(self._return_everything)

    def claim(self, keys: Sequence[bytes], *, brief: bool) -> Callable[[object], None]:
        tables = (self.keys, self._brief) if brief else (self.keys,)
        for table in tables:
            for key in keys:
                table[key] = table.get(key, 0) + 1

        def give_back() -> None:
            for table in tables:
                for key in keys:
                    if table[key] == 1:
                        del table[key]
                    else:
                        table[key] -= 1
            for key in keys:
                if (waiting := self.contested.pop(key, None)) is not None:
                    if key in self.keys:
                        self.contested[key] = []
                    for callback in waiting:
                        callback()

        return _once(give_back)

    def is_brief(self, key: bytes) -> bool:
        return self.keys.get(key, 0) == self._brief.get(key, 0)

    def when_any_ends(self, key: bytes, callback: Callable[[], object]) -> None:
        self.contested.setdefault(key, []).append(callback)

    def _return_everything(self) -> None:
        self.everything -= 1


def _once(action: Callable[[], None]) -> Callable[[object], None]:
    """A request whose client leaves may be reported done twice."""
    pending = [action]
    return lambda reply: pending.pop()() if pending else None
