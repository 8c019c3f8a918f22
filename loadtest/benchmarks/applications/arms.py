"""The ways of giving an application its Redis. A new arm is a context manager here that yields an `Arm`."""

from __future__ import annotations

import json
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import psutil
import redis
from proxy import proxy
from watch import watching

from cachepolicies_redis._local_server import HOST, LocalServer

from .application import Application

# Under --redis-memory, Redis's own limit is this many times that target.
HEADROOM = 1.25


@dataclass(frozen=True)
class Arm:
    """The application connects to `port`, and `server` is a connection to the Redis itself.

    `figures` gives what `top` or `watch` prints as JSON, in an arm that has it. It stops a watch.
    """

    label: str
    port: int
    server: Any
    figures: Callable[[], Any] | None = None

    def used_memory(self) -> int:
        return int(self.server.info("memory")["used_memory"])


Start = Callable[[], AbstractContextManager[Arm]]


def ask(*arguments: str) -> Any:
    """What a `cachepolicies` command prints as JSON."""
    command = [sys.executable, "-m", "cachepolicies", *arguments, "--json"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    if done.returncode:
        raise RuntimeError(f"`cachepolicies {arguments[0]}` failed: {done.stderr}")
    return json.loads(done.stdout)


@contextmanager
def direct(memory: int = 0, policy: str = "allkeys-lru") -> Iterator[Arm]:
    """Redis alone. With a memory of 0 it has no limit."""
    # Redis 7 keeps a histogram of some 25 kB for each command in use, which would weigh in so small a server.
    options = ["--maxmemory", str(memory), "--maxmemory-policy", policy, "--latency-tracking", "no"]
    with LocalServer(options) as server, redis.Redis(HOST, server.port, protocol=2) as client:
        yield Arm(f"Redis, {policy if memory else 'unlimited'}", server.port, client)


def _key_flags(application: Application, memory: int) -> list[str]:
    flags = [word for glob in application.globs for word in ("--cache-aside", glob)]
    return [*flags, "--redis-memory", str(memory)] if memory else flags


@contextmanager
def watched(application: Application, memory: int = 0) -> Iterator[Arm]:
    """`watch` beside a Redis of its own. With a memory it governs that, and otherwise it is told no globs."""
    flags = _key_flags(application, memory) if memory else ["--seconds", "3600"]
    with direct(round(memory * HEADROOM)) as server, watching(server.port, *flags) as watch:
        if not watch.is_attached:
            raise RuntimeError(f"watch did not start with {' '.join(flags)}")
        yield Arm("watch", server.port, server.server, watch.result)


@contextmanager
def proxied(application: Application, flags: Sequence[str], memory: int = 0) -> Iterator[Arm]:
    """The proxy before a Redis of its own, which it keeps under `memory` unless that is 0."""
    flags = ["--on-outage", "disconnect", *flags, *_key_flags(application, memory)]
    with direct(round(memory * HEADROOM)) as behind, ExitStack() as running:
        try:
            front = running.enter_context(proxy(behind.port, *flags))
        except RuntimeError:
            raise RuntimeError(f"the proxy did not start with {' '.join(flags)}") from None
        url = f"redis://{HOST}:{front.port}"
        yield Arm("the proxy", front.port, behind.server, lambda: ask("top", url))
        # It is asked to stop, so that it finishes its recording.
        process = psutil.Process(front.pid)
        process.terminate()
        process.wait(30)


def measuring(application: Application, *flags: str) -> AbstractContextManager[Arm]:
    """The proxy as the guide starts it: it measures, and changes nothing."""
    return proxied(application, ["--exclude", "*", *flags])
