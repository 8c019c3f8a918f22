"""What MONITOR costs the server, and how much of that is allowed."""

from __future__ import annotations

from dataclasses import dataclass

# Redis 7.0 formats each line, and escapes each byte in it by itself. Later servers take less.
_SECONDS_A_COMMAND = 2e-6
_SECONDS_A_BYTE = 75e-9
_FRAMING = 25  # bytes of a small command that are protocol, and not escaped

# As shares of a core.
SATURATION = 1.0  # It does not attach if it expects to take Redis past this.
# It detaches when Redis is seen past this. Clients that wait for replies slow down with Redis, so one that
# is being slowed is seen well short of a whole core.
MOST_BUSY = 0.4

MOST_UNREAD = 8 * 2**20  # bytes
LONGEST_LAG = 1.0  # seconds
_LONGEST_BURST = 0.15  # seconds of Redis's time, beyond the share
_LARGEST_SAMPLED = 4096  # bytes in the mean command; larger ones fill Redis's buffer before a sample can end


def cost_of(commands: float, size: float) -> float:
    """The seconds that Redis takes to show so many commands, whose arguments have so many bytes."""
    return _SECONDS_A_COMMAND * commands + _SECONDS_A_BYTE * size


@dataclass(frozen=True)
class Reading:
    """One reply to INFO."""

    at: float
    fields: dict[bytes, bytes]

    def __getitem__(self, name: str) -> float:
        try:
            return float(self.fields.get(name.encode(), b"0"))
        except ValueError:
            return 0.0

    @property
    def processor_seconds(self) -> float:
        thread = "_main_thread" if b"used_cpu_sys_main_thread" in self.fields else ""
        return self[f"used_cpu_sys{thread}"] + self[f"used_cpu_user{thread}"]


@dataclass(frozen=True)
class Load:
    """What a server did in a second, between two readings."""

    commands: float
    size: float
    busy: float  # the share of a core

    @classmethod
    def between(cls, before: Reading, after: Reading) -> Load:
        seconds = max(after.at - before.at, 1e-3)
        commands, size = (
            max(after[name] - before[name], 0.0) / seconds
            for name in ("total_commands_processed", "total_net_input_bytes")
        )
        return cls(commands, size, (after.processor_seconds - before.processor_seconds) / seconds)

    @property
    def cost_of_watching(self) -> float:
        return cost_of(self.commands, max(self.size - _FRAMING * self.commands, 0.0))

    @property
    def would_saturate(self) -> bool:
        return self.busy + self.cost_of_watching > SATURATION

    @property
    def may_be_sampled(self) -> bool:
        return not self.would_saturate or self.size <= _LARGEST_SAMPLED * self.commands

    def __str__(self) -> str:
        return (
            f"it takes {self.commands:,.0f} commands and {self.size / 1e6:,.1f} MB a second, which keep "
            f"{self.busy:.0%} of a core busy, and MONITOR would add about {self.cost_of_watching:.0%}"
        )


class Spending:
    """Notices a burst of large values in the stream itself, sooner than INFO could show it."""

    def __init__(self) -> None:
        self._debt = self._at = 0.0

    def is_excessive(self, seconds: float, now: float) -> bool:
        self._debt = max(self._debt - MOST_BUSY * max(now - self._at, 0.0), 0.0) + seconds
        self._at = now
        return self._debt > _LONGEST_BURST
