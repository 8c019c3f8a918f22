"""Opens connections to one server and logs them in, with a backoff while it cannot be reached."""

from __future__ import annotations

import asyncio
import logging
import random
import socket
import ssl
from collections.abc import Callable
from functools import cached_property
from typing import cast

from cachepolicies_redis._proxy.protocol import resp
from cachepolicies_redis._proxy.protocol.request import ask
from cachepolicies_redis._proxy.runtime import Runtime
from cachepolicies_redis._proxy.settings import Address, Credentials, Settings, reason, tls_context
from cachepolicies_redis._proxy.upstream.connection import Connection, Listener

log = logging.getLogger("cachepolicies.proxy")

_FIRST_BACKOFF = 0.02
_LAST_BACKOFF = 0.5


def keep_alive(transport: asyncio.BaseTransport) -> None:
    """Has the kernel notice a vanished peer within a few minutes, where nothing else would."""
    stream = transport.get_extra_info("socket")
    if stream is not None and stream.family != getattr(socket, "AF_UNIX", None):
        try:
            stream.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            for option, value in (("TCP_KEEPIDLE", 60), ("TCP_KEEPINTVL", 20), ("TCP_KEEPCNT", 3)):
                if hasattr(socket, option):
                    stream.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), value)
        except OSError:
            pass  # it has closed already


class Network:
    """What the connections to every server have in common: the timeout, TLS, and the watch for silence."""

    def __init__(self, runtime: Runtime, settings: Settings) -> None:
        self.runtime = runtime
        self.timeout = settings.timeout
        self.connections: set[Connection] = set()
        self._tls_files = settings.upstream_ca, settings.upstream_cert, settings.upstream_key

    @cached_property
    def tls(self) -> ssl.SSLContext:
        return tls_context(ssl.Purpose.SERVER_AUTH, *self._tls_files)

    def check(self, seconds: float) -> None:
        """Called every `seconds`."""
        for connection in list(self.connections):
            connection.check(seconds, self.timeout)


class Dialer:
    def __init__(self, network: Network, address: Address) -> None:
        self.address = address
        self.runtime = network.runtime
        self.on_failure: Callable[[], object] | None = None
        self.closed = False
        self._network = network
        self._backoff = 0.0
        self._retry_at = 0.0
        self._refusal = b""

    def new_connection(self, listener: Listener) -> Connection:
        """It takes requests at once, and holds them until `connect` and its `begin`."""
        return Connection(self.runtime, self.address, listener, self._network.connections)

    def close(self) -> None:
        self.closed = True
        self.on_failure = None

    async def connect(
        self, connection: Connection, credentials: Credentials | None, db: int, protocol: int
    ) -> bytes:
        """Opens `connection` and logs in, or else ends it. Returns the reply to HELLO, if that was needed."""
        if self.closed:
            connection.close()
        elif self.runtime.loop.time() < self._retry_at:
            connection.end(self._refusal, self._refusal)
        if connection.failure is None:
            await self._dial(connection)
        steps = {}
        if credentials is not None:
            steps["auth"] = ask(connection.send_early, b"AUTH", *credentials)
        if protocol == 3:
            steps["hello"] = ask(connection.send_early, b"HELLO", b"3")
        if db:
            steps["select"] = ask(connection.send_early, b"SELECT", b"%d" % db)
        for step in steps.values():
            if resp.is_error(reply := await step):
                # A server that lacks AUTH repeats its arguments, and the error may be logged.
                reply = reply.partition(b", with args beginning")[0].rstrip() + b"\r\n"
                connection.end(reply, reply)
        return await steps["hello"] if protocol == 3 else b""

    async def _dial(self, connection: Connection) -> None:
        loop, address = self.runtime.loop, self.address
        protocol = cast(asyncio.Protocol, connection)
        try:
            async with asyncio.timeout(self._network.timeout):
                if address.path is not None:
                    await loop.create_unix_connection(lambda: protocol, address.path)
                else:
                    tls = self._network.tls if address.tls else None
                    opened = await loop.create_connection(
                        lambda: protocol, address.host, address.port, ssl=tls
                    )
                    keep_alive(opened[0])
        except (OSError, ValueError) as error:
            silent = isinstance(error, TimeoutError) and error.errno is None
            silence = f"no {'TLS ' if address.tls else ''}connection in {self._network.timeout:g} s"
            connection.fail(silence if silent else reason(error))
        else:
            if self._backoff:
                log.info("connected to Redis at %s again", address)
            self._backoff = 0.0

    def report(self, connection: Connection) -> None:
        """Hears that a connection has ended."""
        if connection.fault is None:
            return
        if not connection.begun and connection.failure is not None:
            self._refusal = connection.failure
            if not self._backoff:
                log.warning("%s", resp.error_text(self._refusal).removeprefix("ERR proxy ").partition(";")[0])
            if self.runtime.loop.time() >= self._retry_at:
                self._backoff = min(2 * self._backoff or _FIRST_BACKOFF, _LAST_BACKOFF)
                self._retry_at = self.runtime.loop.time() + self._backoff * random.uniform(0.5, 1)
        if self.on_failure is not None:
            self.on_failure()
