"""Split and broken frames, for the parser of commands and the scanner of replies."""

import random
import socket

import pytest

from cachepolicies_redis._proxy.protocol import resp
from cachepolicies_redis._proxy.protocol.inline import split_inline
from cachepolicies_redis._proxy.protocol.parser import Parser
from support.resp_client import RespClient, pack

WORDS = [b"", b"a", b"GET", b"\r\n", b"$3\r\n", b"*1\r\n", b"\x00\xff", b"x" * 300]
DAMAGE = [
    b"",
    b"\r",
    b"\n",
    b"\r\n",
    b"*",
    b"$",
    b"-",
    b"0",
    b"7",
    b"9" * 19,
    b" ",
    b'"',
    b"'",
    b"\\",
    b"\xff",
]
SCALARS = [b"+OK\r\n", b"-ERR x\r\n", b":-1\r\n", b"$-1\r\n", b"*-1\r\n", b"_\r\n", b",1.5\r\n", b"#t\r\n"]


def pieces(generator, data):
    longest = generator.choice([1, 3, 20, 1000])
    at = 0
    while at < len(data):
        yield data[at : (at := at + generator.randint(1, longest))]


def damaged(generator, data):
    for _ in range(generator.randint(1, 3)):
        at = generator.randrange(len(data) + 1)
        data = data[:at] + generator.choice(DAMAGE) + data[at + generator.randrange(3) :]
    return data


def parse(chunks, generator=None):
    """With a generator it sometimes lets input pile up, as a client that must wait does."""
    parser = Parser(1000, 100)
    parser.log_in()
    requests = []
    for chunk in chunks:
        parser.feed(chunk)
        while (generator is None or generator.random() < 0.7) and (request := parser.next_request()):
            requests.append(request)
    requests += iter(parser.next_request, None)
    assert all(request.raw == pack(*request.args) for request in requests)
    return [request.args for request in requests], parser.error


def commands(generator):
    return [generator.choices(WORDS, k=generator.randint(1, 12)) for _ in range(generator.randint(1, 4))]


def test_commands_are_the_same_however_they_are_split():
    generator = random.Random(1)
    for _ in range(300):
        sent = commands(generator)
        data = b"".join(pack(*args) for args in sent) + b'echo "a b"\r\n'
        assert parse(pieces(generator, data), generator) == ([*sent, [b"echo", b"a b"]], None)


def test_broken_input_gives_only_whole_commands_and_the_same_error_however_it_is_split():
    generator = random.Random(2)
    errors = set()
    for _ in range(1500):
        data = damaged(generator, b"".join(pack(*args) for args in commands(generator)))
        whole = parse([data])
        assert parse(pieces(generator, data), generator) == whole, data
        errors.add(whole[1])
    assert len(errors) > 8


@pytest.mark.parametrize(
    ("data", "complaint"),
    [
        (b"*101\r\n", b"invalid multibulk length"),
        (b"*1\r\n$1001\r\n", b"invalid bulk length"),
        (pack(*[b"x" * 1000] * 3)[:-1002], b"too big request"),
        (b"x" * 65537, b"too big inline request"),
        (b"*" + b"1" * 65536, b"too big mbulk count string"),
        (b"*1\r\n$" + b"1" * 65536, b"too big bulk count string"),
    ],
    ids=["arguments", "bulk", "total", "inline", "count", "length"],
)
def test_a_limit_is_enforced_before_the_rest_arrives(data, complaint):
    assert parse([data]) == ([], b"-ERR Protocol error: %b\r\n" % complaint)


def test_what_is_at_the_limits_is_taken():
    sent = [[b"x"] * 100, [b"x" * 1000] * 2]
    assert parse([pack(*args) for args in sent]) == (sent, None)


def test_inline_quotes_are_read_as_redis_reads_them(redis_server):
    generator = random.Random(3)
    letters = [b"a", b"x41", b"n", b" ", b"\t", b"\v", b'"', b'"', b"'", b"\\", b"\xfe"]
    for _ in range(300):
        line = b"RPUSH l first " + b"".join(generator.choices(letters, k=generator.randint(1, 8)))
        args = split_inline(line)
        with RespClient(redis_server) as client:
            client.socket.sendall(line + b"\r\n")
            assert (b"unbalanced" in client.read()) == (args is None), line
            if args is not None:
                assert resp.decode(client.call("LPOP l 99")) == args[2:], line


def test_broken_input_harms_no_other_client(any_server, proxy_for):
    proxy = proxy_for(any_server)
    bystander = proxy.raw()
    bystander.call("GET kept")
    generator = random.Random(4)
    for number in range(150):
        data = damaged(generator, pack("SET", "k", "v") + pack("GET", "k") + pack("MGET", "k", "j"))
        with RespClient(proxy) as client:
            client.socket.sendall(data)
            client.socket.shutdown(socket.SHUT_WR)
            assert bystander.call("INCR n") == resp.integer(number + 1)
            _, error = parse([data])
            assert error is None or b"-ERR Protocol error" in client.read_to_end(), data
    assert proxy.errors("protocol") > 30 and not proxy.errors("upstream_lost")


def random_reply(generator, depth=0):
    kind = generator.choice(b"+$$=!" if depth > 2 else b"+$=!*~%|")
    if kind in b"+":
        return generator.choice(SCALARS)
    if kind in b"$=!":
        return bytes([kind]) + resp.bulk(generator.choice(WORDS))[1:]
    count = generator.randrange(4)
    due = count if kind in b"*~" else 2 * count + (kind in b"|")
    return b"%c%d\r\n" % (kind, count) + b"".join(random_reply(generator, depth + 1) for _ in range(due))


def scan(chunks):
    scanner, frames = resp.Scanner(), []
    try:
        for chunk in chunks:
            scanner.feed(chunk)
            frames += iter(scanner.next_frame, None)
    except ValueError:
        return frames, None
    return frames, scanner.take_rest()


def test_replies_are_the_same_however_they_are_split():
    generator = random.Random(5)
    for _ in range(300):
        sent = [random_reply(generator) for _ in range(3)] + [b">1\r\n" + random_reply(generator)]
        assert scan(pieces(generator, b"".join(sent))) == (sent, b"")


def test_broken_replies_are_refused_or_kept_whole():
    generator = random.Random(6)
    refused = 0
    for _ in range(500):
        data = damaged(generator, random_reply(generator) + random_reply(generator))
        frames, rest = scan([data])
        assert scan(pieces(generator, data)) == (frames, rest), data
        assert rest is None or b"".join(frames) + rest == data
        refused += rest is None
    assert refused > 50
