"""The flags that say how to reach Redis, which the proxy and `watch` have in common."""

from pathlib import Path
from typing import Annotated, Any

import typer

from cachepolicies_redis._commands.proxy_settings import flag_of


def option(name: str, metavar: str | None, text: str, **limits: Any) -> Any:
    """A flag that a variable can give too."""
    return typer.Option(
        flag_of(name), envvar=f"CACHEPOLICIES_{name.upper()}", metavar=metavar, help=text, **limits
    )


PasswordFile = Annotated[Path | None, option("upstream_password_file", "FILE", "Holds Redis's password.")]
Cluster = Annotated[bool, option("cluster", None, "The upstream is a Redis Cluster.")]
Sentinel = Annotated[
    str | None, option("sentinel", "NAME", "The upstream is a Sentinel that watches this service.")
]
SentinelPassword = Annotated[
    str | None, option("sentinel_password", "PASSWORD", "Of the sentinels themselves.")
]
SentinelPasswordFile = Annotated[
    Path | None, option("sentinel_password_file", "FILE", "Holds that password.")
]
UpstreamCa = Annotated[
    Path | None, option("upstream_ca", "FILE", "Trust this CA for rediss://, not the system's.")
]
UpstreamCert = Annotated[Path | None, option("upstream_cert", "FILE", "Show Redis this certificate.")]
UpstreamKey = Annotated[Path | None, option("upstream_key", "FILE", "Its key.")]
