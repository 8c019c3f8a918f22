"""Checks the proxy's flags, and makes its settings of them."""

import codecs
import re
from collections.abc import Callable
from dataclasses import fields
from math import inf
from pathlib import Path
from typing import Any

from cachepolicies import policies
from cachepolicies_redis._proxy.protocol.patterns import BlockNames
from cachepolicies_redis._proxy.settings import (
    Address,
    Credentials,
    Settings,
    StartupError,
    parse_address,
    parse_fill_wait,
    parse_memory_target,
    parse_size,
    parse_url,
    reason,
)

_PARSERS: dict[str, Callable[[str], object]] = {
    **dict.fromkeys(("max_memory", "max_bulk", "client_buffer", "record_limit", "max_dirty"), parse_size),
    **dict.fromkeys(("listen", "metrics"), parse_address),
    "redis_memory": parse_memory_target,
}
_NOT_FLAGS = ("seeds", "credentials", "embedded")
_LEAST_BULK = 32
_LONGEST_PASSWORD = 16 * 1024  # Redis takes no longer argument before a login.
_SECONDS = ("timeout", "heartbeat", "max_age", "max_dirty_age")
_LISTS = ("include", "exclude", "write_back", "cache_aside", "cache_aside_except", "policy_option")
_NEEDS = {
    "tls_key": "tls_cert",
    "tls_ca": "tls_cert",
    "upstream_key": "upstream_cert",
    "record_hash_keys": "record",
    "sentinel_password": "sentinel",
    "sentinel_password_file": "sentinel",
    "upstream_password_file": "upstream",
    "sentinel": "upstream",
    "cluster": "upstream",
    "write_back": "journal",
    "fill_wait": "cache_aside",
    "cache_aside_except": "cache_aside",
    "redis_memory": "cache_aside",
    "dry_run": "redis_memory",
}


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def settings_of(given: dict[str, Any]) -> Settings:
    """A flag that is not given has its default. It reads the files that hold passwords."""
    defaults = {field.name: field.default for field in fields(Settings) if field.name not in _NOT_FLAGS}
    flags: dict[str, Any] = {**defaults, **given}
    flags["fill_wait"] = parse_fill_wait(str(flags["fill_wait"]))
    _check(flags)
    for name in ("metrics", "redis_memory"):
        flags[name] = flags[name] or None
    for name, parse in _PARSERS.items():
        try:
            flags[name] = parse(flags[name]) if isinstance(flags[name], str) else flags[name]
        except StartupError as error:
            raise StartupError(f"{flag_of(name)}: {error}") from None
    if flags["max_bulk"] < _LEAST_BULK:
        raise StartupError(
            f"--max-bulk must be at least {_LEAST_BULK} bytes, as it limits commands' names too"
        )
    for name in _LISTS:
        flags[name] = tuple(flags[name] or ())
    urls = [parse_url(url) for url in flags.pop("upstream") or ()]
    if len(urls) > 1 and not flags["cluster"] and flags["sentinel"] is None:
        raise StartupError("several --upstream need --cluster or --sentinel")
    login = upstream_login(urls[0][1] if urls else None, flags.pop("upstream_password_file"))
    flags["sentinel_password"] = sentinels_password(
        flags["sentinel_password"], flags.pop("sentinel_password_file")
    )
    if not urls:
        return Settings(upstream=Address("", 0), embedded=True, **flags)
    seeds = tuple(address for address, _ in urls)
    if (flags["upstream_ca"] or flags["upstream_cert"]) and not seeds[0].tls:
        raise StartupError("--upstream-ca and --upstream-cert need a rediss:// upstream")
    return Settings(upstream=seeds[0], seeds=seeds, credentials=login, **flags)


def _check(flags: dict[str, Any]) -> None:
    for name, needed in _NEEDS.items():
        if flags[name] and not flags[needed]:
            raise StartupError(f"{flag_of(name)} needs {flag_of(needed)}")
    if flags["cluster"] and flags["sentinel"] is not None:
        raise StartupError("choose --cluster or --sentinel, not both")
    for name in _SECONDS:
        if not 0 < flags[name] < inf:
            raise StartupError(f"{flag_of(name)} must be a positive number of seconds, not {flags[name]}")
    if not 0 <= (flags["rent"] or 0) < inf:
        raise StartupError(f"--rent must be a price that is not negative, not {flags['rent']}")
    try:
        BlockNames(flags["block_prefix"])
        policy = policies.lookup(flags["policy"])
    except (re.error, OverflowError, RecursionError) as error:
        raise StartupError(f"--block-prefix is not a regular expression: {error}") from None
    except ValueError as error:
        raise StartupError(str(error)) from None
    if not policy.practical:
        raise StartupError(f"the policy {policy.name} is too slow for the proxy; try it with `compare`")


def upstream_login(in_url: Credentials | None, file: Path | None) -> Credentials | None:
    """The user comes from the URL in any case."""
    if file is None:
        return in_url
    user, password = in_url or (b"default", b"")
    if password:
        raise StartupError("give the password in --upstream or in --upstream-password-file, not in both")
    return user, _read_password("--upstream-password-file", file)


def sentinels_password(given: str | None, file: Path | None) -> str | None:
    if file is None:
        return given
    if given:
        raise StartupError("choose --sentinel-password or --sentinel-password-file, not both")
    return _read_password("--sentinel-password-file", file).decode(errors="surrogateescape")


def _read_password(flag: str, path: Path) -> bytes:
    """Less the marks that an editor puts before and after it."""
    try:
        with path.open("rb") as file:
            text = file.read(_LONGEST_PASSWORD + 1)
    except OSError as error:
        raise StartupError(f"{flag}: cannot read {path}: {reason(error)}") from None
    if text.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        raise StartupError(f"{flag}: {path} is in UTF-16; save it as UTF-8")
    lines = [line for line in text.removeprefix(codecs.BOM_UTF8).splitlines() if line.strip()]
    if len(lines) != 1 or len(text) > _LONGEST_PASSWORD:
        raise StartupError(f"{flag}: {path} must hold one line, the password")
    return lines[0]
