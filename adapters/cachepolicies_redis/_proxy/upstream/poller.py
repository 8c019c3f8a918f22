"""When to ask about the topology: at each heartbeat, and sooner when something suggests a change."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from contextlib import suppress

_MIN_PAUSE_SECONDS = 0.05
_PAUSE_SECONDS_A_SERVER = 0.02


class Poller:
    def __init__(self, heartbeat: float) -> None:
        self.pause = min(_MIN_PAUSE_SECONDS, heartbeat)  # at least, between polls
        self._heartbeat = heartbeat
        self._doubt = asyncio.Event()

    def doubt(self) -> None:
        self._doubt.set()

    def spare(self, servers: int) -> None:
        """A poll of more servers costs more, so doubt brings fewer."""
        self.pause = min(max(_MIN_PAUSE_SECONDS, servers * _PAUSE_SECONDS_A_SERVER), self._heartbeat)

    async def run(self, poll: Callable[[], object]) -> None:
        while True:
            self._doubt.clear()
            poll()
            await asyncio.sleep(self.pause)
            with suppress(TimeoutError):
                async with asyncio.timeout(self._heartbeat - self.pause):
                    await self._doubt.wait()
