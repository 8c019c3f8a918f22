"""The one place where the core is told the time, so that a test can say what each fill took."""

import time

from cachepolicies._engine.meters import ManualClock


def read_clock(clock: ManualClock) -> float:
    clock.now = time.monotonic()
    return clock.now
