"""The root of the command line. It needs only the standard library, and loads one subcommand on demand."""

from __future__ import annotations

import argparse
import io
import json
import os
import platform
import shutil
import sys
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.metadata import EntryPoint, entry_points
from typing import Any

from cachepolicies import policies
from cachepolicies._build import COMPILED
from cachepolicies._version import __version__

_GROUP = "cachepolicies.commands"
# Known here so that --help imports nothing, and a missing dependency can name its extra.
_COMMANDS = {
    "policies": ("list the policies and their guarantees", ""),
    "watch": ("see what a Redis's misses cost, without standing in its path", "redis"),
    "proxy": ("run a caching proxy in front of Redis", "redis"),
    "journal": ("inspect a write-back journal, or drain it to Redis", "redis"),
    "top": ("show what each family of cache-aside keys costs and saves", "redis"),
    "compare": ("replay a trace and show what each policy would cost", "loadtest"),
    "loadtest": ("compare policies in the proxy under Locust load", "loadtest"),
}


def main(arguments: Sequence[str] | None = None) -> None:
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    commands = {point.name: point for point in entry_points(group=_GROUP)}
    parser = _parser(list(dict.fromkeys([*_COMMANDS, *commands])))
    if not arguments:
        parser.print_help()
        return
    name = parser.parse_args(arguments[:1]).command
    if name == "policies":
        with _tolerant_output():
            _list_policies(arguments[1:])
    elif name in commands:
        _run(commands[name], arguments[1:])
    else:
        parser.error(f"{name} is not registered: install the package with pip")


def _parser(names: list[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="cachepolicies",
        description="Caches that minimise what misses cost.",
        epilog="Run `cachepolicies COMMAND --help` for a command's options.",
    )
    build = "compiled" if COMPILED else "uncompiled"
    version = f"cachepolicies {__version__} ({build}, Python {platform.python_version()})"
    parser.add_argument("--version", action="version", version=version)
    subcommands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name in names:
        subcommands.add_parser(name, help=_COMMANDS.get(name, ("", ""))[0])
    return parser


def _run(command: EntryPoint, arguments: list[str]) -> None:
    try:
        command.load()(args=arguments, prog_name=f"cachepolicies {command.name}")
    except KeyboardInterrupt:  # during the import, before the command can handle it
        sys.exit(130)
    except ModuleNotFoundError as error:
        missing = (error.name or "").partition(".")[0]
        if command.name not in _COMMANDS or not missing or missing.startswith("cachepolicies"):
            raise
        extra = _COMMANDS[command.name][1]
        sys.exit(f"cachepolicies {command.name} needs {missing}: pip install 'cachepolicies[{extra}]'")


@contextmanager
def _tolerant_output() -> Iterator[None]:
    """For an encoding that lacks the bounds' symbols, and a reader such as `head` that leaves early."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        yield
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the flush at exit fails too
        sys.exit(1)


def _list_policies(arguments: list[str]) -> None:
    from cachepolicies.offline import algorithms

    parser = argparse.ArgumentParser(prog="cachepolicies policies", description=_COMMANDS["policies"][0])
    parser.add_argument("--json", action="store_true", help="print a JSON list")
    as_json = parser.parse_args(arguments).json
    rows: list[dict[str, Any]] = [
        {
            "name": info.name,
            "kind": "online",
            "proxy": info.practical,
            "default": info.name == policies.DEFAULT_POLICY,
            "source": info.source,
            "guarantee": info.guarantee,
            "cost_per_request": info.cost_per_request,
            "limit": info.limit,
            "options": info.options,
        }
        for info in policies.available()
    ]
    rows += [
        {
            "name": algorithm.name,
            "kind": "offline",
            "proxy": False,
            "default": False,
            "source": algorithm.source,
            "guarantee": algorithm.guarantee,
            "cost_per_request": algorithm.cost_per_request,
            "limit": algorithm.limit,
            "options": algorithm.options,
        }
        for algorithm in algorithms()
    ]
    if as_json:
        print(json.dumps(rows, indent=2))
        return
    headings = {
        ("online", True): "Online: caches, decorators, the proxy and compare",
        ("online", False): "Online, but too slow for the proxy: caches and compare",
        ("offline", False): "Offline: they see the whole trace, so compare only",
    }
    indent = " " * (max(len(str(row["name"])) for row in rows) + 4)
    width = max(shutil.get_terminal_size().columns, len(indent) + 30)
    for group, heading in headings.items():
        print(heading)
        for row in rows:
            if (row["kind"], row["proxy"]) == group:
                text = "Source: {source}. Guarantee: {guarantee}. Cost: {cost_per_request}.".format_map(row)
                if row["limit"]:
                    text += f" Limit: {row['limit']}."
                if row["options"]:
                    text += f" Options: {', '.join(row['options'])}."
                if row["default"]:
                    text = f"The default. {text}"
                name = f"  {row['name']}".ljust(len(indent))
                print(textwrap.fill(text, width, initial_indent=name, subsequent_indent=indent))
        print()
    terms = (
        "A c-competitive policy, or a c-approximate offline algorithm, costs at most c times the best "
        "schedule in hindsight. Cost is the time for a request, with k entries cached and m requests in all. "
        "Set an option with --policy-option NAME=VALUE."
    )
    print(textwrap.fill(terms, width))
