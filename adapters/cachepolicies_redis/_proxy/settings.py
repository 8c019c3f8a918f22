"""The proxy's configuration, and the parsing of addresses and sizes."""

from __future__ import annotations

import ipaddress
import os
import re
import ssl
import sys
from dataclasses import dataclass, field
from math import inf, nan
from pathlib import Path
from typing import Any, cast
from urllib.parse import unquote, unquote_to_bytes, urlsplit

from cachepolicies._policy_options import parse_options, settle_options
from cachepolicies.policies import DEFAULT_POLICY, Policy, lookup

Credentials = tuple[bytes, bytes]

# Many clients give a read one second. Even with a late timer, this keeps within the promised 0.8 s.
AUTO_FILL_WAIT = 0.78

_UNITS = {"": 1, "b": 1, "k": 10**3, "kb": 2**10, "m": 10**6, "mb": 2**20, "g": 10**9, "gb": 2**30}


class StartupError(Exception):
    """Why the proxy cannot start, in one line."""


@dataclass(frozen=True)
class Address:
    host: str
    port: int
    tls: bool = False
    path: str | None = None  # of a Unix socket

    @property
    def is_named(self) -> bool:
        """Whether its host is a name, and not a number."""
        try:
            ipaddress.ip_address(self.host)
        except ValueError:
            return bool(self.host)
        return False

    def __str__(self) -> str:
        if self.path is not None:
            return f"unix://{self.path}"
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True)
class MemoryTarget:
    """A size, or else a share of a server's maxmemory."""

    size: int = 0
    share: float = 0.0

    def of(self, maxmemory: int) -> int:
        return self.size or int(self.share * maxmemory)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The flags of `cachepolicies proxy`, which documents them."""

    upstream: Address
    seeds: tuple[Address, ...] = ()
    credentials: Credentials | None = field(default=None, repr=False)
    embedded: bool = False
    upstream_ca: Path | None = None
    upstream_cert: Path | None = None
    upstream_key: Path | None = None
    upstream_connections: int = 1
    timeout: float = 5.0
    heartbeat: float = 1.0
    on_outage: str = "error"

    listen: Address = Address("127.0.0.1", 6380)
    tls_cert: Path | None = None
    tls_key: Path | None = None
    tls_ca: Path | None = None
    max_clients: int = 10_000
    max_bulk: int = 512 * 2**20
    max_arguments: int = 2**20
    client_buffer: int = 32 * 2**20

    policy: str = DEFAULT_POLICY
    policy_option: tuple[str, ...] = ()
    max_memory: int = 256 * 2**20
    max_age: float = 300.0
    admission: bool = True
    rent: float | None = None
    include: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()
    block_prefix: str | None = None
    prefetch: int = 0
    reorder_window: int = 1024

    cache_aside: tuple[str, ...] = ()
    cache_aside_except: tuple[str, ...] = ()
    fill_wait: float = 0.0
    redis_memory: MemoryTarget | None = None
    dry_run: bool = False
    cache_aside_keys: int = 1_000_000

    metrics: Address | None = None
    record: Path | None = None
    record_limit: int = 256 * 2**20
    record_hash_keys: bool = False

    cluster: bool = False
    sentinel: str | None = None
    sentinel_password: str | None = field(default=None, repr=False)

    write_back: tuple[str, ...] = ()
    journal: Path | None = None
    max_dirty_age: float = 1.0
    max_dirty: int = 64 * 2**20
    fsync: str = "everysec"

    @property
    def client_backlog(self) -> int:
        """The most bytes of commands and replies that are held for one client."""
        return 32 * self.client_buffer + self.max_bulk


def policy_options(settings: Settings, capacity: int) -> tuple[dict[str, Any], str]:
    """The keywords for the policy, and anything that the user should be told about them."""
    name = settings.policy
    typed = parse_options(settings.policy_option, [name])[name]
    return settle_options(name, typed, capacity, in_bytes=True, in_seconds=True)


def make_policy(settings: Settings, capacity: int) -> Policy:
    chosen: Any = settings.policy
    if not isinstance(chosen, str):
        return cast(Policy, chosen(capacity, rent=settings.rent, seed=None))
    options, _ = policy_options(settings, capacity)
    return lookup(chosen).load()(capacity, rent=settings.rent, seed=None, **options)


def parse_size(text: str) -> int:
    """Bytes, with the units of redis.conf."""
    match = re.fullmatch(r"(\d{1,15}(?:\.\d+)?) ?([a-z]*)", text.strip().lower())
    if match is None or match[2] not in _UNITS:
        raise StartupError(f"{text!r} is not a size such as 4096, 512kb or 256mb")
    return int(float(match[1]) * _UNITS[match[2]])


def parse_memory_target(text: str) -> MemoryTarget:
    """A size, or a percentage."""
    share = re.fullmatch(r"(\d{1,3}(?:\.\d+)?) ?%", text.strip())
    target = MemoryTarget(share=float(share[1]) / 100) if share else MemoryTarget(size=parse_size(text))
    if not target.size and not 0 < target.share <= 1:
        raise StartupError(f"{text!r} is neither a size above 0 nor a percentage above 0 and up to 100")
    return target


def parse_fill_wait(text: str) -> float:
    """Seconds, or `auto`."""
    try:
        seconds = AUTO_FILL_WAIT if text.strip().lower() == "auto" else float(text)
    except ValueError:
        seconds = nan
    if not 0 <= seconds < inf:
        raise StartupError(f"--fill-wait must be 0 or more seconds, or auto, not {text}")
    return seconds


def _unix_socket(path: str) -> Address:
    if sys.platform == "win32":
        raise StartupError("Windows has no Unix sockets; give HOST:PORT")
    return Address("", 0, path=path)


def parse_address(text: str) -> Address:
    """HOST:PORT, PORT (on loopback) or the path of a Unix socket."""
    if text.startswith(("/", "./", "unix:")):
        return _unix_socket(text.removeprefix("unix:").removeprefix("//"))
    host, _, port = text.rpartition(":")
    if not (port.isascii() and port.isdigit() and int(port) < 2**16):
        raise StartupError(f"{text!r} is not HOST:PORT or the path of a Unix socket")
    return Address(host.strip("[]") or "127.0.0.1", int(port))


def parse_url(url: str) -> tuple[Address, Credentials | None]:
    """No error repeats the URL, which may hold a password."""
    try:
        parts = urlsplit(url if "://" in url else f"redis://{url}")
        port = parts.port or 6379
    except ValueError:
        raise StartupError("the upstream URL has a bad host or port; percent-encode any password") from None
    credentials = None
    if parts.username or parts.password:
        credentials = unquote_to_bytes(parts.username or "default"), unquote_to_bytes(parts.password or "")
    if parts.query or parts.fragment:
        raise StartupError("the upstream URL takes no options; percent-encode any ? or # in a password")
    if parts.scheme == "unix" and parts.path:
        return _unix_socket(unquote(parts.path)), credentials
    if parts.scheme not in ("redis", "rediss", "valkey", "valkeys") or not parts.hostname:
        raise StartupError("the upstream URL must be redis://HOST:PORT, rediss://HOST:PORT or unix://PATH")
    if parts.path not in ("", "/", "/0"):
        raise StartupError("the upstream URL names a database; each client chooses its own, with SELECT")
    return Address(parts.hostname, port, tls=parts.scheme in ("rediss", "valkeys")), credentials


def reason(error: BaseException) -> str:
    """An error in a few words."""
    if isinstance(error, OSError) and not isinstance(error, ssl.SSLError) and (error.errno or 0) > 0:
        return os.strerror(error.errno or 0)
    return str(getattr(error, "strerror", None) or error) or type(error).__name__


def tls_context(
    purpose: ssl.Purpose, ca: Path | None, cert: Path | None, key: Path | None, passphrase: str | None = None
) -> ssl.SSLContext:
    """With `ca`, the other side must show a certificate signed by it.

    With no `passphrase`, OpenSSL asks at the terminal for that of an encrypted key.
    """
    try:
        context = ssl.create_default_context(purpose, cafile=ca)
        if cert is not None:
            context.load_cert_chain(cert, key, password=passphrase)
    except OSError as error:
        files = ", ".join(str(path) for path in (ca, cert, key) if path)
        raise StartupError(f"cannot load TLS files ({files}): {reason(error)}") from None
    if ca is not None:
        context.verify_mode = ssl.CERT_REQUIRED
    return context
