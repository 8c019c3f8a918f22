"""`cachepolicies top`."""

import json
import time
from math import inf
from pathlib import Path
from typing import Annotated, Any

import redis
import typer
from redis.backoff import NoBackoff
from redis.retry import Retry
from rich.console import Console
from rich.live import Live

from cachepolicies_redis._commands.top_table import LINES_BESIDE_THE_FAMILIES, printable, render
from cachepolicies_redis._proxy.settings import StartupError, parse_url

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)

_TIMEOUT_SECONDS = 10.0


@app.command(context_settings={"max_content_width": 110})
def top(
    url: Annotated[
        str,
        typer.Argument(
            metavar="[URL]",
            envvar="CACHEPOLICIES_URL",
            help="The proxy, as redis://[USER:PASSWORD@]HOST:PORT, rediss://... or unix://PATH.",
        ),
    ] = "redis://127.0.0.1:6380",
    as_json: Annotated[bool, typer.Option("--json", help="Print the figures once, as JSON.")] = False,
    interval: Annotated[float, typer.Option(metavar="SECONDS", help="Between refreshes.")] = 2.0,
    tls_ca: Annotated[Path | None, typer.Option(metavar="FILE", help="Trust this CA for rediss://.")] = None,
    tls_cert: Annotated[Path | None, typer.Option(metavar="FILE", help="Show this certificate.")] = None,
    tls_key: Annotated[Path | None, typer.Option(metavar="FILE", help="Its key.")] = None,
) -> None:
    """Show what each family of cache-aside keys costs and saves."""
    console = Console()
    try:
        if not 0 < interval < inf:
            raise StartupError(f"--interval must be a positive number of seconds, not {interval}")
        with _connect(url, ssl_ca_certs=tls_ca, ssl_certfile=tls_cert, ssl_keyfile=tls_key) as client:
            figures = _fetch(client)
            if as_json:
                typer.echo(json.dumps(figures))
            elif console.is_terminal:
                _watch(client, console, figures, interval)
            else:
                Console(width=max(console.width, 160)).print(render(figures, None))
    except KeyboardInterrupt:
        pass
    except (StartupError, redis.RedisError, OSError) as error:
        typer.echo(f"cachepolicies top: {printable(str(error))}", err=True)
        raise typer.Exit(1) from None


def _connect(url: str, **tls_files: Path | None) -> redis.Redis:
    try:
        address, credentials = parse_url(url)
    except StartupError as error:
        raise StartupError(str(error).replace("the upstream URL", "the URL")) from None
    user, password = credentials or (None, None)
    options: dict[str, Any] = {"username": user, "password": password, "socket_timeout": _TIMEOUT_SECONDS}
    if address.tls:
        options |= {"ssl": True, **{name: str(path) for name, path in tls_files.items() if path}}
    retry = Retry(NoBackoff(), 1)
    return redis.Redis(address.host, address.port, unix_socket_path=address.path, retry=retry, **options)


def _fetch(client: redis.Redis) -> dict[str, Any]:
    try:
        reply = client.execute_command("CACHEPOLICIES", "TOP")  # type: ignore[no-untyped-call]
    except redis.ResponseError as error:
        if str(error).startswith("unknown"):
            raise StartupError(
                "that is not a proxy which knows `top`; give the address of its --listen"
            ) from None
        raise
    figures: dict[str, Any] = json.loads(reply)
    return figures


def _watch(client: redis.Redis, console: Console, figures: dict[str, Any], interval: float) -> None:
    with Live(console=console, auto_refresh=False) as live:
        while True:
            live.update(render(figures, max(console.height - LINES_BESIDE_THE_FAMILIES, 3)), refresh=True)
            time.sleep(interval)
            figures = _fetch(client)
