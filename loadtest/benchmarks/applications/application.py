"""What the measures need of an application, and how one of its pages is viewed.

One running application serves every arm. Each request names the port of its Redis in a header, so that the
arms differ in nothing else. The application reports what it recomputed in headers of its reply.
"""

from __future__ import annotations

import hashlib
import re
import socket
import subprocess
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from threading import Barrier

from proxy import listening

from cachepolicies_redis._local_server import HOST, LocalServer, free_port

TEMPLATES = Path(__file__).with_name("templates")
CROWD = 8
_PAGE_TIMEOUT_SECONDS = 60
_SET_UP_TIMEOUT_SECONDS = 900


@dataclass(frozen=True)
class View:
    """One page as one visitor got it. A page that failed has no digest."""

    seconds: float
    digest: str | None = None
    recomputed: int = 0
    recompute_seconds: float = 0.0
    queries: int = 0

    def matches(self, direct: View) -> bool:
        return self.digest is not None and self.digest == direct.digest


class Application(ABC):
    """An application with generated content, which lives in a folder under the given one."""

    name: str
    title: str
    folder_name: str
    unit: str  # what `View.recomputed` counts
    globs: Sequence[str]
    views: int
    memory: int
    pages = 300
    shares_a_process = False

    def __init__(self, parent: Path) -> None:
        self.folder = parent / self.folder_name

    @abstractmethod
    def set_up(self) -> None:
        """Fills the empty folder with the application's database."""

    @abstractmethod
    def command(self, port: int) -> list[str]:
        """The command that serves the application on this loopback port."""

    @abstractmethod
    def path(self, page: int) -> str:
        """The page's part of the URL."""

    def stable(self, body: bytes) -> bytes:
        """The page without the parts that differ from one correct view to the next."""
        return body

    def run(self, *command: str | Path) -> None:
        """Runs one step of the set-up, and shows its output only if it fails."""
        done = subprocess.run(
            command, cwd=self.folder, capture_output=True, text=True, timeout=_SET_UP_TIMEOUT_SECONDS
        )
        if done.returncode:
            raise RuntimeError(f"{self.title} could not be set up:\n{done.stdout}{done.stderr}")


def php_server(port: int, root: Path, folder: Path) -> list[str]:
    """PHP's own server, which takes one request at a time. Its processes share the compiled code."""
    (compiled := folder / "opcache").mkdir(exist_ok=True)
    settings = {
        "opcache.file_cache": compiled,
        "allow_url_fopen": 0,
        "error_log": folder / "errors.log",
    }
    options = [f"-d{name}={value}" for name, value in settings.items()]
    return ["php", *options, "-S", f"{HOST}:{port}", "-t", str(root)]


@dataclass(frozen=True)
class Site:
    """A running application, with a port for each visitor that it can serve at once."""

    application: Application
    ports: Sequence[int]

    def view(self, page: int, redis_port: int, visitor: int = 0) -> View:
        """Reads until the server hangs up, so that work which follows the page is timed too."""
        request = (
            f"GET {self.application.path(page)} HTTP/1.0\r\n"
            f"Host: localhost\r\nX-Redis-Port: {redis_port}\r\n\r\n"
        )
        started = time.perf_counter()
        try:
            with socket.create_connection((HOST, self.ports[visitor]), _PAGE_TIMEOUT_SECONDS) as server:
                server.sendall(request.encode())
                reply = b"".join(iter(lambda: server.recv(1 << 20), b""))
        except OSError:
            reply = b""
        seconds = time.perf_counter() - started
        head, _, body = reply.partition(b"\r\n\r\n")
        sound = re.match(rb"HTTP/\S+ 200", head) and b"</html>" in body
        report = dict(re.findall(rb"\nX-([\w-]+): (\S+)", head))
        return View(
            seconds,
            hashlib.sha256(self.application.stable(body)).hexdigest() if sound else None,
            int(report.get(b"Recomputed", 0)),
            float(report.get(b"Recompute-Seconds", 0)),
            int(report.get(b"Queries", 0)),
        )

    def crowd(self, page: int, redis_port: int) -> list[View]:
        """Every visitor asks for the page at the same moment."""
        start = Barrier(len(self.ports))

        def visit(visitor: int) -> View:
            start.wait()
            return self.view(page, redis_port, visitor)

        with ThreadPoolExecutor(len(self.ports)) as pool:
            return list(pool.map(visit, range(len(self.ports))))


@contextmanager
def serving(application: Application, visitors: int = 1) -> Iterator[Site]:
    """Starts the application, and has it load its code against a Redis that no arm uses."""
    with ExitStack() as running:
        ports = [free_port() for _ in range(1 if application.shares_a_process else visitors)]
        for port in ports:
            running.enter_context(listening(application.command(port), port))
        site = Site(application, [ports[visitor % len(ports)] for visitor in range(visitors)])
        for visitor in range(len(ports)):
            with LocalServer() as scratch:
                for page in (0, 0, 1):
                    if site.view(page, scratch.port, visitor).digest is None:
                        raise RuntimeError(
                            f"{application.title} serves no pages; run with --keep, and see its errors.log"
                        )
        yield site
