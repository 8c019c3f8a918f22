"""`make bench`: runs the named benchmarks or all of them, and says what it had to skip."""

import os
import shutil
import subprocess
import sys
from collections.abc import Iterator, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from policies import FILES

FOLDER = Path(__file__).parent
MEDIAWIKI_ROOT = Path("/usr/share/mediawiki")


class Need(NamedTuple):
    what: str
    met: bool
    remedy: str


def traces() -> Need:
    folder = os.environ.get("CACHEPOLICIES_TRACES")
    files = [*(file for file, _ in FILES.values()), "reference-misses.csv"]
    absent = [file for file in files if not (folder and Path(folder, file).exists())]
    remedy = (
        f"Put {', '.join(absent)} in {folder or 'a folder, and name it in CACHEPOLICIES_TRACES'}. "
        "CONTRIBUTING.md says where each comes from."
    )
    return Need("the public traces", not absent, remedy)


def program(what: str, executable: str, debian: str, homebrew: str) -> Need:
    remedy = f"Install it with `apt install {debian}` or `brew install {homebrew}`."
    return Need(what, shutil.which(executable) is not None, remedy)


def php(*extensions: str) -> Need:
    loaded = subprocess.getoutput("php -m").split() if shutil.which("php") else []
    packages = " ".join(f"php-{extension}" for extension in ("cli", *extensions))
    remedy = f"Install it with `apt install {packages}`."
    return Need(f"PHP with {', '.join(extensions)}", set(extensions) <= set(loaded), remedy)


def python_package(name: str, module: str) -> Need:
    return Need(name, find_spec(module) is not None, f"Install it with `pip install {name}`.")


TRACES = traces()
MEDIAWIKI = Need(
    "MediaWiki", (MEDIAWIKI_ROOT / "index.php").exists(), "Install it with `apt install mediawiki`."
)
WAGTAIL = python_package("wagtail", "wagtail")
TWEMPROXY = program("twemproxy", "nutcracker", "nutcracker", "nutcracker")
DRIVER = program("redis-benchmark", "redis-benchmark", "redis-tools", "redis")
# The parts of each benchmark that needs more than pip installs. The part "" is the whole benchmark.
NEEDS: dict[str, dict[str, Sequence[Need]]] = {
    "applications": {
        "mediawiki": [MEDIAWIKI, php("redis", "sqlite3", "intl")],
        "wagtail-pages": [WAGTAIL, python_package("django-redis", "django_redis")],
        "wagtail-cacheops": [WAGTAIL, python_package("django-cacheops", "cacheops")],
        "wordpress-pattern": [php("redis", "sqlite3")],
    },
    "blocks": {"": [TRACES]},
    "cache_aside": {"demo": [], "traces": [TRACES], "crowd": [], "hits": [DRIVER], "memory": []},
    "eviction": {part: [] for part in ("millions", "noeviction", "restart")},
    "optimum": {"": [TRACES]},
    "policies": {"": [TRACES]},
    "proxy": {
        **dict.fromkeys(("speed", "hit_ratios", "latency"), (DRIVER, TWEMPROXY)),
        **dict.fromkeys(("memory", "idle"), (DRIVER,)),
    },
    "proxy_harm": {**dict.fromkeys(("commands", "admission", "eviction"), (TRACES,)), "million": []},
    "watch": {"pace": [], "harm": [DRIVER]},
}


def available() -> list[str]:
    programs = [path for path in FOLDER.glob("*.py") if '"__main__"' in path.read_text(encoding="utf-8")]
    programs += [path.parent for path in FOLDER.glob("*/__main__.py")]
    return sorted(path.stem for path in programs if path.stem != Path(__file__).stem)


def plan(names: Sequence[str]) -> Iterator[tuple[list[str], list[Need]]]:
    """Each command to run, with what it needs and lacks."""
    for name in names:
        for part, needs in NEEDS.get(name, {"": []}).items():
            yield [name, *part.split()], [need for need in needs if not need.met]


def main() -> None:
    names = sys.argv[1:] or available()
    if unknown := set(names) - set(available()):
        sys.exit(f"there is no benchmark {', '.join(sorted(unknown))}; choose from {', '.join(available())}")
    skipped: dict[Need, list[str]] = {}
    failed = []
    for command, lacking in plan(names):
        title = " ".join(command)
        for need in lacking:
            skipped.setdefault(need, []).append(title)
        if not lacking:
            print(f"\n## {title}\n", flush=True)
            if subprocess.run([sys.executable, "-m", *command], check=False).returncode:
                failed.append(title)
    for need, titles in skipped.items():
        print(f"\nSkipped for lack of {need.what}: {', '.join(titles)}.\n{need.remedy}")
    if failed:
        sys.exit(f"\nThese benchmarks failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
