"""Real applications on Redis, directly and through the proxy, with every page checked against the direct one.

Each application is set up from its packages, with generated content, and serves on loopback alone.
"""

from __future__ import annotations

import shlex
import shutil
import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path
from tempfile import TemporaryDirectory

from run_all import NEEDS, program

from .advice import advice
from .application import Application
from .capture import capture
from .crowds import crowds
from .eviction import eviction
from .mediawiki import MediaWiki
from .top import top
from .wagtail_site import WagtailCacheops, WagtailPages
from .wordpress_pattern import WordPressPattern
from .workload import Workload

APPLICATIONS: dict[str, type[Application]] = {
    each.name: each for each in (MediaWiki, WagtailPages, WagtailCacheops, WordPressPattern)
}
MEASURES = {measure.__name__: measure for measure in (eviction, crowds, top, advice)}
REDIS_CLI = program("redis-cli", "redis-cli", "redis-tools", "redis")


def parse_arguments() -> Namespace:
    parser = ArgumentParser("python -m applications", description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", metavar="APPLICATION", help=f"any of {', '.join(APPLICATIONS)}; by default all")
    add("--measure", action="append", choices=MEASURES, help="can be repeated; by default all")
    add("--scale", type=float, default=1.0, help="the share of the views, pages and memory to use")
    add("--seed", type=int, default=1, help="chooses the views")
    add("--fill-wait", default="auto", metavar="auto|SECONDS", help="the proxy's flag; by default auto")
    add(
        "--proxy-flags",
        type=shlex.split,
        default=[],
        metavar="FLAGS",
        help="as in --proxy-flags='--policy lru'",
    )
    add("--keep", type=Path, metavar="FOLDER", help="set up in this folder, or reuse what is set up there")
    add("--capture", type=Path, metavar="FOLDER", help="write captures of the traffic, and measure nothing")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(APPLICATIONS):
        parser.error(f"there is no application {', '.join(sorted(unknown))}")
    if not 0 < arguments.scale <= 1:
        parser.error("--scale must be above 0 and at most 1")
    return arguments


def prepare(application: Application) -> None:
    """Sets the application up, unless an earlier run has."""
    folder = application.folder
    if (folder / "ready").exists():
        return
    if folder.exists():
        sys.exit(f"{folder} is not a finished set-up; remove it, or keep the applications elsewhere")
    folder.mkdir(parents=True)
    try:
        application.set_up()
    except BaseException:
        shutil.rmtree(folder)
        raise
    (folder / "ready").touch()


def run(name: str, folder: Path, arguments: Namespace) -> int:
    """Returns the number of pages that failed or differ."""
    needs = [*NEEDS["applications"][name], *([REDIS_CLI] if arguments.capture else [])]
    if lacking := [need for need in needs if not need.met]:
        for need in lacking:
            print(f"Skipped for lack of {need.what}: {name}.\n{need.remedy}\n")
        return 0
    prepare(application := APPLICATIONS[name](folder))
    if arguments.capture:
        capture(application, arguments.capture, arguments.seed)
        return 0
    workload = Workload(
        application, arguments.scale, arguments.seed, arguments.fill_wait, arguments.proxy_flags
    )
    return sum(MEASURES[measure](workload) for measure in arguments.measure or MEASURES)


def main() -> None:
    arguments = parse_arguments()
    with TemporaryDirectory(prefix="cachepolicies-applications-") as temporary:
        folder = (arguments.keep or Path(temporary)).resolve()
        faults = sum(run(name, folder, arguments) for name in arguments.names or APPLICATIONS)
    if faults:
        sys.exit(f"{faults:,} pages failed, or differ from the direct ones.")


if __name__ == "__main__":
    main()
