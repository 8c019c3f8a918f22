"""Redis's clock, in which expiry times are reckoned."""

from __future__ import annotations

from time import time

from cachepolicies_redis._proxy.protocol import resp
from cachepolicies_redis._proxy.upstream.router import Router


class RedisClock:
    def __init__(self) -> None:
        self._ahead_seconds = 0.0

    def now_ms(self) -> int:
        return int((time() + self._ahead_seconds) * 1000)

    async def adjust(self, router: Router) -> None:
        """Moves only as far as the reply proves necessary, so that a slow one does no harm."""
        asked = time()
        reply = await router.ask(b"TIME")
        if not resp.is_error(reply):
            seconds, microseconds = map(int, resp.decode(reply))
            reading = seconds + microseconds / 1e6
            self._ahead_seconds = min(max(self._ahead_seconds, reading - time()), reading - asked)
