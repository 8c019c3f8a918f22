"""Starts the proxy's parts in order, serves until a signal, and stops them in reverse."""

from __future__ import annotations

import asyncio
import contextlib
import gc
import ipaddress
import logging
import signal
import socket
import ssl
import sys
from collections.abc import Awaitable, Callable
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

from cachepolicies_redis._proxy.assembly import Proxy
from cachepolicies_redis._proxy.clients.certificate import ServedCertificate, load_context
from cachepolicies_redis._proxy.monitoring.endpoints import Endpoints, Monitoring
from cachepolicies_redis._proxy.protocol import resp
from cachepolicies_redis._proxy.settings import Address, Settings, StartupError, reason, tls_context

log = logging.getLogger("cachepolicies.proxy")

_BACKLOG = 4096
_RELOADED = {"credentials", "sentinel_password", "tls_cert", "tls_key", "tls_ca"}
_RELOADED |= {"upstream_ca", "upstream_cert", "upstream_key"}
_NO_PROMPT = ""  # for a passphrase, which would stop the event loop


def run(settings: Settings, read_again: Callable[[], Settings]) -> bool:
    """Returns whether it stopped cleanly. `read_again` is called at each SIGHUP."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = 2 * settings.max_clients + 256
        with contextlib.suppress(ValueError, OSError):
            limit = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, limit), hard))
    with asyncio.Runner(loop_factory=loop_factory()) as runner:
        return runner.run(_serve_until_signal(settings, read_again))


def loop_factory() -> Callable[[], asyncio.AbstractEventLoop] | None:
    if sys.platform != "win32":
        import uvloop

        return uvloop.new_event_loop
    return None


def calm_the_collector() -> None:
    """For a process that has started. The policy's own tables must not be walked by the collector either."""
    gc.freeze()
    gc.set_threshold(20_000, 20, 100)


def on_signal(number: int, callback: Callable[[], object]) -> None:
    loop = asyncio.get_running_loop()
    try:
        loop.add_signal_handler(number, callback)
    except NotImplementedError:  # on Windows
        signal.signal(number, lambda *_: loop.call_soon_threadsafe(callback))


async def _serve_until_signal(settings: Settings, read_again: Callable[[], Settings]) -> bool:
    stopping, hung_up = asyncio.Event(), asyncio.Event()
    on_signal(signal.SIGTERM, stopping.set)
    on_signal(signal.SIGINT, stopping.set)
    if hasattr(signal, "SIGHUP"):
        on_signal(signal.SIGHUP, hung_up.set)

    async def reload_at_hangups(proxy: Proxy, served: ServedCertificate | None) -> None:
        while await hung_up.wait():
            hung_up.clear()
            try:
                await _reload(proxy, served, read_again)
            except Exception as error:  # or every later SIGHUP would be ignored
                proxy.runtime.report_bug(error)

    async def until_signal(proxy: Proxy, served: ServedCertificate | None) -> None:
        proxy.runtime.spawn(reload_at_hangups(proxy, served))
        calm_the_collector()
        await stopping.wait()

    return await serve(settings, until_signal)


async def _reload(proxy: Proxy, served: ServedCertificate | None, read: Callable[[], Settings]) -> None:
    """Takes all the certificates and passwords, or else none. Only new connections use them."""
    old = proxy.settings
    try:
        new = read()
        if (new.tls_cert is None, new.tls_ca is None) != (old.tls_cert is None, old.tls_ca is None):
            raise StartupError("it takes a restart to add or remove --tls-cert or --tls-ca")
        if _upstream_of(new) != _upstream_of(old):
            raise StartupError("it takes a restart to change the address in --upstream")
        to_clients = None if served is None else load_context(new, _NO_PROMPT)
        if old.upstream.tls:
            files = new.upstream_ca, new.upstream_cert, new.upstream_key
            proxy.network.tls = tls_context(ssl.Purpose.SERVER_AUTH, *files, _NO_PROMPT)
    except StartupError as error:
        log.error("nothing was reloaded: %s", error)
        return
    if served is not None and to_clients is not None:
        served.latest = to_clients
    if resp.is_error(reply := await proxy.change_passwords(new)) and not resp.is_outage(reply):
        log.warning("Redis refuses the reloaded password, so the proxy's next connection will fail too")
    names = {field.name for field in fields(Settings)} - _RELOADED - {"upstream", "seeds"}
    if changed := sorted(name for name in names if getattr(new, name) != getattr(old, name)):
        log.warning("it takes a restart to change --%s", ", --".join(changed).replace("_", "-"))
    log.info("reloaded the certificates and passwords")


def _upstream_of(settings: Settings) -> object:
    return settings.embedded or set(settings.seeds or (settings.upstream,))


async def serve(
    settings: Settings, lifetime: Callable[[Proxy, ServedCertificate | None], Awaitable[object]]
) -> bool:
    """The port is open while `lifetime` runs."""
    loop = asyncio.get_running_loop()
    with contextlib.ExitStack() as cleanup:
        served = None if settings.tls_cert is None else ServedCertificate(settings)
        tls = None if served is None else served.context
        # Bound first, so that a taken port stops the start before anything is changed; opened last.
        port, address = bind(settings.listen, cleanup)
        if address in (settings.upstream, *settings.seeds):
            raise StartupError(f"--upstream is the proxy's own address, {address}; see --listen")
        metrics = None if settings.metrics is None else bind(settings.metrics, cleanup)
        proxy = Proxy(settings)
        cleanup.callback(proxy.close)
        await _start(proxy)
        monitoring = Monitoring(proxy.figures, proxy.router, proxy.access_rules)
        if metrics is not None:
            await serve_metrics(monitoring.endpoints, metrics, cleanup)
        _listen(port, address)
        accept: Callable[..., Any] = loop.create_server if address.path is None else loop.create_unix_server
        server = await accept(
            partial(proxy.clients.accept, proxy.write_back), sock=port, ssl=tls, backlog=_BACKLOG
        )
        monitoring.serving = True
        _warn_if_exposed(proxy, port)
        log.info(
            "listening on %s, with policy %s and Redis at %s", address, settings.policy, settings.upstream
        )

        await lifetime(proxy, served)
        monitoring.serving = False
        server.close()
        await proxy.clients.drain()
        return proxy.write_back is None or await proxy.write_back.stop()


async def serve_metrics(
    endpoints: Endpoints, port: tuple[socket.socket, Address], cleanup: contextlib.ExitStack
) -> None:
    _listen(*port)
    cleanup.callback((await asyncio.start_server(endpoints.handle, sock=port[0])).close)
    log.info("metrics on http://%s/metrics", port[1])


def _listen(bound: socket.socket, address: Address) -> None:
    """Two sockets may be bound to one port until either listens."""
    try:
        bound.listen(_BACKLOG)
    except OSError as error:
        raise StartupError(f"cannot listen on {address}: {reason(error)}") from None


def bind(address: Address, cleanup: contextlib.ExitStack) -> tuple[socket.socket, Address]:
    try:
        if sys.platform != "win32" and address.path is not None:
            bound = cleanup.enter_context(socket.socket(socket.AF_UNIX))
            path = Path(address.path)
            with socket.socket(socket.AF_UNIX) as probe:
                if path.is_socket() and probe.connect_ex(address.path):
                    path.unlink()  # left by a process that has died
            bound.bind(address.path)
            cleanup.callback(path.unlink, missing_ok=True)
            return bound, address
        choices = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM)
        family, kind, protocol, _, where = min(choices, key=lambda choice: choice[0] != socket.AF_INET)
        bound = cleanup.enter_context(socket.socket(family, kind, protocol))
        if sys.platform != "win32":
            bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        bound.bind(where)
        return bound, Address(address.host, bound.getsockname()[1])
    except (OSError, UnicodeError) as error:
        raise StartupError(f"cannot listen on {address}: {reason(error)}") from None


async def _start(proxy: Proxy) -> None:
    settings = proxy.settings
    reply = await proxy.start()
    if reply.startswith((b"-WRONGPASS", b"-DENIED")):
        raise StartupError(f"Redis at {settings.upstream} refused the proxy: {resp.error_text(reply)}")
    if b"certificate verify failed" in reply:
        raise StartupError(resp.error_text(reply).removeprefix("ERR proxy ").partition(";")[0])
    if resp.was_lost(reply):
        # A port that expects TLS, or a certificate, accepts the connection and gives no reason for ending it.
        remedy = "--upstream-cert" if settings.upstream.tls else "rediss://"
        loss = resp.error_text(reply).removeprefix("ERR proxy ").partition(";")[0]
        log.warning("%s before its first reply; does it need %s?", loss, remedy)
    if reply.startswith(b"-NOAUTH"):
        log.warning("Redis wants a password and --upstream has none: ACL changes will be seen by --max-age")
    if proxy.access_rules.upstream_up:
        await proxy.survey()
    else:
        proxy.access_rules.came_up.listeners.append(lambda: proxy.runtime.spawn(proxy.survey()))
    proxy.runtime.spawn(proxy.access_rules.watch(settings.heartbeat))
    admitted: asyncio.Future[bytes | None] = proxy.runtime.loop.create_future()
    if proxy.access_rules.upstream_up:
        proxy.access.admit(admitted.set_result)
        await admitted
    if proxy.recorder is not None:
        proxy.recorder.open()
    if settings.write_back and not settings.cluster and proxy.access_rules.upstream_up:
        await _refuse_a_cluster(proxy)
    if settings.write_back or settings.journal is not None:
        await proxy.start_write_back()
    if proxy.cache_aside is not None:
        await proxy.cache_aside.start()


async def _refuse_a_cluster(proxy: Proxy) -> None:
    """Writes would be acknowledged that no flush could deliver."""
    if b"mode\r\n$7\r\ncluster\r\n" in await proxy.router.ask(b"HELLO"):
        raise StartupError(
            f"Redis at {proxy.settings.upstream} is in a cluster; --write-back needs --cluster"
        )


def _warn_if_exposed(proxy: Proxy, port: socket.socket) -> None:
    local = proxy.settings.listen.path is not None or ipaddress.ip_address(port.getsockname()[0]).is_loopback
    if not local and proxy.access.open_to_all and proxy.settings.tls_ca is None:
        log.warning("Redis has no password, so anyone who can reach this port can use it")
