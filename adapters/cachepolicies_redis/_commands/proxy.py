"""`cachepolicies proxy`."""

import contextlib
import logging
import signal
import sys
import time
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal

import typer

from cachepolicies import policies
from cachepolicies._policy_options import HELP as POLICY_OPTION_HELP
from cachepolicies_redis._commands import options
from cachepolicies_redis._commands.config_file import with_config
from cachepolicies_redis._commands.options import option
from cachepolicies_redis._commands.proxy_settings import settings_of
from cachepolicies_redis._local_server import LocalServer, LocalServerError
from cachepolicies_redis._proxy import server
from cachepolicies_redis._proxy.cache.prefetch import MAX_SIBLINGS
from cachepolicies_redis._proxy.settings import Address, Settings, StartupError, make_policy, policy_options

log = logging.getLogger("cachepolicies.proxy")
app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)


@app.command(context_settings={"max_content_width": 110})
def proxy(
    context: typer.Context,
    config: Annotated[
        Path | None, option("config", "FILE", "Flags in TOML. The command line and variables win over it.")
    ] = None,
    listen: Annotated[
        str, option("listen", "ADDRESS", "HOST:PORT, or the path of a Unix socket.")
    ] = "127.0.0.1:6380",
    upstream: Annotated[
        list[str] | None,
        option(
            "upstream",
            "URL",
            "redis://[USER:PASSWORD@]HOST:PORT, rediss://... or unix://PATH. Without it the proxy starts a "
            "Redis of its own. Repeat it for more cluster nodes or sentinels.",
        ),
    ] = None,
    upstream_password_file: options.PasswordFile = None,
    on_outage: Annotated[
        Literal["error", "disconnect"],
        option(
            "on_outage",
            None,
            "What a client gets when Redis cannot be reached. Choose disconnect, which clients know how to "
            "recover from.",
        ),
    ] = "error",
    policy: Annotated[
        str, option("policy", "NAME", "See `cachepolicies policies`.")
    ] = policies.DEFAULT_POLICY,
    policy_option: Annotated[
        list[str] | None, option("policy_option", "NAME=VALUE", POLICY_OPTION_HELP)
    ] = None,
    max_memory: Annotated[str, option("max_memory", "SIZE", "Of the cache, with its overhead.")] = "256mb",
    max_age: Annotated[
        float, option("max_age", "SECONDS", "No entry is served for longer.")
    ] = Settings.max_age,
    rent: Annotated[
        float | None,
        option("rent", "PRICE", "Seconds of fetching that holding a byte for a second is worth."),
    ] = None,
    include: Annotated[
        list[str] | None, option("include", "GLOB", "Cache only these keys. Repeatable.")
    ] = None,
    exclude: Annotated[list[str] | None, option("exclude", "GLOB", "Never cache these. Repeatable.")] = None,
    block_prefix: Annotated[
        str | None,
        option("block_prefix", "REGEX", "Matches the block at the start of a key that has no {hash tag}."),
    ] = None,
    admission: Annotated[
        bool,
        typer.Option(
            "--admission/--no-admission",
            envvar="CACHEPOLICIES_ADMISSION",
            help="Keep only the replies that are likely to be read again, or keep all.",
        ),
    ] = Settings.admission,
    prefetch: Annotated[
        int,
        option("prefetch", "N", "Fetch up to N usual siblings with a miss.", min=0, max=MAX_SIBLINGS),
    ] = Settings.prefetch,
    reorder_window: Annotated[
        int,
        option("reorder_window", "N", "A hit overtakes fewer than N commands of its pipeline.", min=1),
    ] = Settings.reorder_window,
    cache_aside: Annotated[
        list[str] | None,
        option(
            "cache_aside", "GLOB", "Keys that the application fills after a miss. Measure them. Repeatable."
        ),
    ] = None,
    cache_aside_except: Annotated[
        list[str] | None, option("cache_aside_except", "GLOB", "Take these keys out of those. Repeatable.")
    ] = None,
    fill_wait: Annotated[
        str,
        option(
            "fill_wait",
            "SECONDS|auto",
            "The longest that a read waits for another client's fill. With auto, it is at most 0.8.",
        ),
    ] = str(Settings.fill_wait),
    redis_memory: Annotated[
        str | None,
        option(
            "redis_memory",
            "SIZE|PERCENT",
            "Keep each primary under this, or this share of its maxmemory, by deleting cache-aside keys.",
        ),
    ] = None,
    dry_run: Annotated[
        bool, option("dry_run", None, "Show what --redis-memory would delete, and delete nothing.")
    ] = False,
    cache_aside_keys: Annotated[
        int, option("cache_aside_keys", "N", "The most cache-aside keys that are tracked.", min=1)
    ] = Settings.cache_aside_keys,
    metrics: Annotated[
        str | None,
        option("metrics", "ADDRESS", "Serve /metrics, /healthz and /readyz, as on 127.0.0.1:9121."),
    ] = None,
    record: Annotated[Path | None, option("record", "FILE", "Write a trace for `compare`.")] = None,
    record_limit: Annotated[str, option("record_limit", "SIZE", "Stop recording at this size.")] = "256mb",
    record_hash_keys: Annotated[bool, option("record_hash_keys", None, "Record hashes for keys.")] = False,
    write_back: Annotated[
        list[str] | None,
        option("write_back", "GLOB", "Acknowledge plain writes to these keys, and send later. Repeatable."),
    ] = None,
    journal: Annotated[Path | None, option("journal", "DIR", "Holds writes until Redis has them.")] = None,
    max_dirty_age: Annotated[
        float, option("max_dirty_age", "SECONDS", "Send a write to Redis after this long.")
    ] = Settings.max_dirty_age,
    max_dirty: Annotated[str, option("max_dirty", "SIZE", "Refuse writes past this backlog.")] = "64mb",
    fsync: Annotated[
        Literal["everysec", "always"], option("fsync", None, "When the journal reaches the disk.")
    ] = "everysec",
    cluster: options.Cluster = False,
    sentinel: options.Sentinel = None,
    sentinel_password: options.SentinelPassword = None,
    sentinel_password_file: options.SentinelPasswordFile = None,
    upstream_connections: Annotated[
        int,
        option(
            "upstream_connections",
            "N",
            "Shared connections for each login, database and protocol. More keep a slow miss from "
            "delaying others.",
            min=1,
            max=256,
        ),
    ] = Settings.upstream_connections,
    timeout: Annotated[
        float, option("timeout", "SECONDS", "Give up on a Redis that is silent for this long.")
    ] = Settings.timeout,
    heartbeat: Annotated[
        float, option("heartbeat", "SECONDS", "Between checks of idle connections and of ACLs.")
    ] = Settings.heartbeat,
    max_clients: Annotated[int, option("max_clients", "N", "Connections.", min=1)] = Settings.max_clients,
    max_bulk: Annotated[str, option("max_bulk", "SIZE", "Of one argument.")] = "512mb",
    max_arguments: Annotated[
        int, option("max_arguments", "N", "Of one command.", min=1, max=2**31 - 1)
    ] = Settings.max_arguments,
    client_buffer: Annotated[
        str,
        option(
            "client_buffer",
            "SIZE",
            "A client that sends without reading is disconnected once the proxy holds 32 times this for it, "
            "plus --max-bulk.",
        ),
    ] = "32mb",
    tls_cert: Annotated[Path | None, option("tls_cert", "FILE", "Serve TLS with this certificate.")] = None,
    tls_key: Annotated[Path | None, option("tls_key", "FILE", "Its key.")] = None,
    tls_ca: Annotated[
        Path | None, option("tls_ca", "FILE", "Require client certificates from this CA.")
    ] = None,
    upstream_ca: options.UpstreamCa = None,
    upstream_cert: options.UpstreamCert = None,
    upstream_key: options.UpstreamKey = None,
) -> None:
    """Run a caching proxy in front of Redis."""
    flags = {name: value for name, value in locals().items() if name not in ("context", "config")}

    def read_settings() -> Settings:
        return settings_of(with_config(context, flags, config))

    start_logging("proxy")
    # Until the event loop takes the signal over, it must still stop a Redis that the proxy has started.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    if hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        settings = read_settings()
        try_the_policy(settings)
        with contextlib.ExitStack() as cleanup:
            if settings.embedded:
                settings = _with_own_redis(settings, cleanup)
            stopped_cleanly = server.run(settings, read_settings)
    except (StartupError, LocalServerError) as error:
        log.error("%s", error)
        raise typer.Exit(1) from None
    raise typer.Exit(0 if stopped_cleanly else 1)


def start_logging(command: str) -> None:
    layout = f"%(asctime)s.%(msecs)03dZ %(levelname)s cachepolicies {command}: %(message)s"
    formatter = logging.Formatter(layout, "%Y-%m-%dT%H:%M:%S")
    formatter.converter = time.gmtime
    handler = logging.StreamHandler()
    handler.setFormatter(formatter)
    logging.basicConfig(level=logging.INFO, handlers=[handler])


def try_the_policy(settings: Settings) -> None:
    try:
        make_policy(settings, settings.max_memory)
    except ValueError as error:
        raise StartupError(str(error)) from None
    if note := policy_options(settings, settings.max_memory)[1]:
        log.warning("%s", note)


def _with_own_redis(settings: Settings, cleanup: contextlib.ExitStack) -> Settings:
    local = cleanup.enter_context(LocalServer())
    address = Address(local.host, local.port)
    log.info("no --upstream, so started %s on %s; its data ends with the proxy", local.executable, address)
    return replace(settings, upstream=address, seeds=(address,))
