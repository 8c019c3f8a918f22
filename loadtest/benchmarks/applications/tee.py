"""A relay on loopback that notes each command and the shape of its reply, but no value."""

from __future__ import annotations

import socket
import socketserver
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from queue import SimpleQueue
from threading import Thread
from typing import IO, Any

from cachepolicies_redis._local_server import HOST

LONGEST_ARGUMENT = 300
# Where each command has its values.
_VALUES = {
    **dict.fromkeys(("SET", "SETNX", "GETSET", "APPEND"), slice(2, 3)),
    **dict.fromkeys(("SETEX", "PSETEX"), slice(3, 4)),
    **dict.fromkeys(("MSET", "MSETNX"), slice(2, None, 2)),
    **dict.fromkeys(("HSET", "HMSET", "HSETNX"), slice(3, None, 2)),
}


def read_message(stream: IO[bytes], raw: bytearray) -> Any:
    """Reads one message of RESP2 or RESP3, and adds its bytes to `raw`.

    A nil is None, a bulk string is bytes, an aggregate is a flat list, and any other is the text of its line.
    """
    line = stream.readline()
    if not line.endswith(b"\r\n"):
        raise EOFError
    raw += line
    kind, rest = line[:1], line[1:-2]
    if kind == b"_" or (kind in b"$*" and rest == b"-1"):
        return None
    if kind in b"$=":
        raw += (data := stream.read(int(rest) + 2))
        return data[:-2]
    if kind in b"*~%":
        return [read_message(stream, raw) for _ in range(int(rest) * (2 if kind == b"%" else 1))]
    return line[:-2].decode(errors="replace")


def command_shape(command: list[bytes]) -> list[str | int]:
    """A value becomes its length, as does any argument that is long or is not text."""
    values = range(len(command))[_VALUES.get(command[0].decode().upper(), slice(0))]
    shape: list[str | int] = [len(argument) for argument in command]
    for at, argument in enumerate(command):
        if at not in values and len(argument) <= LONGEST_ARGUMENT:
            with suppress(UnicodeDecodeError):
                shape[at] = argument.decode()
    return shape


def reply_shape(reply: Any) -> Any:
    if isinstance(reply, list):
        return [reply_shape(each) for each in reply]
    return len(reply) if isinstance(reply, bytes) else reply


class Log:
    """Events, each of which begins with its time and the number of its connection."""

    def __init__(self) -> None:
        self.events: list[list[Any]] = []
        self.connections = count(1)
        self._started = time.perf_counter()

    def note(self, connection: int, *event: object) -> None:
        self.events.append([round(time.perf_counter() - self._started, 6), connection, *event])


def _relay(client: socket.socket, upstream: int, log: Log) -> None:
    number = next(log.connections)
    log.note(number, "open")
    asked: SimpleQueue[list[bytes]] = SimpleQueue()

    def pass_replies() -> None:
        with server.makefile("rb") as replies, suppress(EOFError, OSError):
            while True:
                reply = read_message(replies, raw := bytearray())
                log.note(number, command_shape(asked.get()), reply_shape(reply))
                client.sendall(raw)

    with socket.create_connection((HOST, upstream)) as server:
        for end in (client, server):
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        replying = Thread(target=pass_replies, daemon=True)
        replying.start()
        with client.makefile("rb") as commands, suppress(EOFError, OSError):
            while True:
                asked.put(read_message(commands, raw := bytearray()))
                server.sendall(raw)
        with suppress(OSError):
            server.shutdown(socket.SHUT_WR)
        replying.join()
    log.note(number, "close")


@contextmanager
def tee(upstream: int, log: Log) -> Iterator[int]:
    """Yields a port that leads to the Redis on `upstream`."""

    class Handler(socketserver.BaseRequestHandler):
        def handle(self) -> None:
            _relay(self.request, upstream, log)

    class Server(socketserver.ThreadingTCPServer):
        daemon_threads = True
        request_queue_size = 64

    with Server((HOST, 0), Handler) as server:
        Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield server.server_address[1]
        finally:
            server.shutdown()
