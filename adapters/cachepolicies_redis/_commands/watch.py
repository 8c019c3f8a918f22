"""`cachepolicies watch`."""

import asyncio
import contextlib
import json
import logging
import os
import re
import signal
import sys
from collections.abc import Callable, Iterator
from math import inf
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import quote

import typer
from prometheus_client import CollectorRegistry, ProcessCollector
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar

from cachepolicies import policies
from cachepolicies._policy_options import HELP as POLICY_OPTION_HELP
from cachepolicies_redis._commands import options
from cachepolicies_redis._commands.proxy import start_logging, try_the_policy
from cachepolicies_redis._commands.proxy_settings import flag_of, settings_of
from cachepolicies_redis._commands.top_table import LINES_BESIDE_THE_FAMILIES, render
from cachepolicies_redis._commands.watch_answer import answer
from cachepolicies_redis._proxy import server
from cachepolicies_redis._proxy.monitoring.endpoints import Endpoints
from cachepolicies_redis._proxy.settings import Settings, StartupError
from cachepolicies_redis._watch.findings import kinds_of
from cachepolicies_redis._watch.service import Watch

log = logging.getLogger("cachepolicies.watch")
app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)

_DEFAULT_SECONDS = 60.0
_REFRESH_SECONDS = 1.0
_FAMILIES_AT_THE_END = 15
_HOW_TO_CONNECT = (
    "upstream_password_file",
    "upstream_ca",
    "upstream_cert",
    "upstream_key",
    "cluster",
    "sentinel",
    "sentinel_password_file",
)


def _flag(name: str, metavar: str | None, text: str, **limits: Any) -> Any:
    """It reads no variable, so that those of a proxy's service cannot make a watch delete or overwrite."""
    return typer.Option(flag_of(name), metavar=metavar, help=text, **limits)


@app.command(context_settings={"max_content_width": 110})
def watch(
    upstream: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[URL]",
            envvar="CACHEPOLICIES_UPSTREAM",
            help="Redis, as redis://[USER:PASSWORD@]HOST:PORT, rediss://... or unix://PATH. By default it is "
            "redis://127.0.0.1:6379. Give several for more cluster nodes or sentinels.",
        ),
    ] = None,
    seconds: Annotated[
        float | None,
        _flag("seconds", "N", "Stop after this long: by default 60, or never with --redis-memory."),
    ] = None,
    as_json: Annotated[bool, _flag("json", None, "Print only the result, as JSON.")] = False,
    cache_aside: Annotated[
        list[str] | None, _flag("cache_aside", "GLOB", "Watch only these keys. Repeatable.")
    ] = None,
    cache_aside_except: Annotated[
        list[str] | None, _flag("cache_aside_except", "GLOB", "Take these keys out of those. Repeatable.")
    ] = None,
    record: Annotated[Path | None, _flag("record", "FILE", "Write a trace for `compare`.")] = None,
    record_limit: Annotated[str, _flag("record_limit", "SIZE", "Stop recording at this size.")] = "256mb",
    record_hash_keys: Annotated[bool, _flag("record_hash_keys", None, "Record hashes for keys.")] = False,
    redis_memory: Annotated[
        str | None,
        _flag(
            "redis_memory",
            "SIZE|PERCENT",
            "Keep each primary under this, or this share of its maxmemory, by deleting --cache-aside keys.",
        ),
    ] = None,
    dry_run: Annotated[
        bool, _flag("dry_run", None, "Show what --redis-memory would delete, and delete nothing.")
    ] = False,
    policy: Annotated[
        str, _flag("policy", "NAME", "See `cachepolicies policies`.")
    ] = policies.DEFAULT_POLICY,
    policy_option: Annotated[
        list[str] | None, _flag("policy_option", "NAME=VALUE", POLICY_OPTION_HELP)
    ] = None,
    cache_aside_keys: Annotated[
        int, _flag("cache_aside_keys", "N", "The most keys that are tracked.", min=1)
    ] = Settings.cache_aside_keys,
    metrics: Annotated[
        str | None, _flag("metrics", "ADDRESS", "Serve /metrics, /healthz and /readyz, as on 127.0.0.1:9122.")
    ] = None,
    upstream_password_file: options.PasswordFile = None,
    upstream_ca: options.UpstreamCa = None,
    upstream_cert: options.UpstreamCert = None,
    upstream_key: options.UpstreamKey = None,
    cluster: options.Cluster = False,
    sentinel: options.Sentinel = None,
    sentinel_password: options.SentinelPassword = None,
    sentinel_password_file: options.SentinelPasswordFile = None,
) -> None:
    """See what a Redis's misses cost, through MONITOR. It only reads, unless --redis-memory is given."""
    flags = {name: value for name, value in locals().items() if name not in ("seconds", "as_json")}
    start_logging("watch")
    try:
        if seconds is not None and not 0 < seconds < inf:
            raise StartupError(f"--seconds must be a positive number, not {seconds}")
        if cache_aside_except and not (cache_aside or redis_memory):
            flags["cache_aside"] = ["*"]
        urls = upstream or ["redis://127.0.0.1:6379"]
        # An application's URL may name its database, but MONITOR shows all.
        if redis_memory and any(url != _without_database(url) and not url.endswith("/0") for url in urls):
            raise StartupError("the URL names a database, but --redis-memory deletes from all; leave it out")
        settings = settings_of(flags | {"upstream": list(map(_without_database, urls))})
        try_the_policy(settings)
        with asyncio.Runner(loop_factory=server.loop_factory()) as runner:
            limit = seconds or (inf if redis_memory else _DEFAULT_SECONDS)
            table, watched = runner.run(_run(settings, limit, shows_progress=not as_json))
    except StartupError as error:
        typer.echo(f"cachepolicies watch: {str(error).replace('--upstream ', 'the URL ')}", err=True)
        raise typer.Exit(1) from None
    if not redis_memory:
        table["answer"] = answer(table, kinds_of(watched.meter, watched.habits), *_way_in(settings, flags))
    if as_json:
        typer.echo(json.dumps(table))
    else:
        _print(table, is_secret=bool(settings.credentials and not upstream_password_file))


def _without_database(url: str) -> str:
    return url if url.startswith("unix:") else re.sub(r"(?<!/)/\d+$", "", url)


def _way_in(settings: Settings, flags: dict[str, Any]) -> tuple[str, list[str]]:
    """The URL without its password, and the flags that go with it."""
    address, user = settings.upstream, (settings.credentials or (b"default",))[0]
    scheme, _, place = str(address).rpartition("://")
    login = "" if user == b"default" else quote(user, safe="") + "@"
    words = []
    for name in filter(flags.get, _HOW_TO_CONNECT):
        words += [flag_of(name)] if flags[name] is True else [flag_of(name), str(flags[name])]
    return f"{scheme or ('rediss' if address.tls else 'redis')}://{login}{place}", words


async def _run(settings: Settings, seconds: float, *, shows_progress: bool) -> tuple[dict[str, Any], Watch]:
    loop, stopping = asyncio.get_running_loop(), asyncio.Event()
    with contextlib.ExitStack() as cleanup:
        watched = Watch(settings)
        cleanup.callback(watched.close)
        if sys.platform != "win32":
            server.on_signal(signal.SIGTSTP, lambda: _suspend(watched))
        port = None if settings.metrics is None else server.bind(settings.metrics, cleanup)
        await watched.start()  # Until now, Ctrl-C simply ends the process.
        for number in (signal.SIGINT, signal.SIGTERM):
            server.on_signal(number, stopping.set)
        if port is not None:
            registry = CollectorRegistry()
            registry.register(watched)
            ProcessCollector(registry=registry)
            await server.serve_metrics(Endpoints(registry, watched.why_not_ready), port, cleanup)
        log.info("watching Redis at %s%s", settings.upstream, f" for {seconds:g} s" * (seconds < inf))
        server.calm_the_collector()
        ends_at = loop.time() + seconds
        with _display(seconds, shows_progress and Console().is_terminal) as show:
            while not stopping.is_set() and (left := ends_at - loop.time()) > 0:
                show(watched.table)
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(stopping.wait(), min(left, _REFRESH_SECONDS))
            await watched.finish()
        return watched.table(), watched


def _suspend(watched: Watch) -> None:
    """At Ctrl-Z it detaches first, since Redis would keep all that a stopped process does not read."""

    def stop() -> None:
        if sys.platform != "win32":
            os.kill(os.getpid(), signal.SIGSTOP)
        watched.set_suspended(False)

    watched.set_suspended(True)
    asyncio.get_running_loop().call_later(0.01, stop)  # once the sockets have closed


@contextlib.contextmanager
def _display(seconds: float, is_live: bool) -> Iterator[Callable[[Callable[[], dict[str, Any]]], object]]:
    """Another thread draws, so that a terminal which is held up does not hold up the reading of MONITOR."""
    tables: list[dict[str, Any]] = []
    console = Console()

    def draw() -> RenderableType:
        if not tables:
            return ""
        table = tables[0]
        bar: list[RenderableType] = [ProgressBar(seconds, table["seconds"]), ""] if seconds < inf else []
        return Group(*bar, render(table, max((console.height - LINES_BESIDE_THE_FAMILIES) // 2, 3)))

    def show(table: Callable[[], dict[str, Any]]) -> None:
        if is_live:
            tables[:] = [table()]

    with contextlib.ExitStack() as showing:
        if is_live:
            live = Live(
                console=console, get_renderable=draw, transient=True, redirect_stderr=sys.stderr.isatty()
            )
            showing.enter_context(live)
            for handler in logging.root.handlers:  # so that the log's lines appear above the table
                if isinstance(handler, logging.StreamHandler) and (stream := handler.setStream(sys.stderr)):
                    showing.callback(handler.setStream, stream)
        yield show


def _print(table: dict[str, Any], *, is_secret: bool) -> None:
    console = Console()
    (console if console.is_terminal else Console(width=160)).print(render(table, _FAMILIES_AT_THE_END), "")
    if (found := table.get("answer")) is None:
        return
    for sentence in found["sentences"]:
        console.print(sentence, markup=False, highlight=False, emoji=False, soft_wrap=not console.is_terminal)
    if found["next_command"]:
        typer.echo(f"\n  {found['next_command']}\n")
        if is_secret:
            typer.echo("The password is left out. Put it in the URL, or in --upstream-password-file.")
