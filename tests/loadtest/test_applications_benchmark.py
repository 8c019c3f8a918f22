"""The parts of the applications benchmark that need no application."""

import os
import subprocess
import sys
from pathlib import Path

import redis
import run_all
from applications.application import View
from applications.arms import direct
from applications.mediawiki import MediaWiki
from applications.tee import Log, tee

from cachepolicies_redis._local_server import HOST


def test_make_bench_finds_it():
    assert "applications" in run_all.available()


def test_it_skips_an_application_that_is_not_installed(tmp_path):
    environment = {**os.environ, "PATH": str(tmp_path), "PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-m", "applications", "wordpress-pattern"]
    printed = subprocess.check_output(command, env=environment, text=True)
    assert "Skipped for lack of PHP" in printed
    assert "apt install php-cli php-redis" in printed


def test_the_tee_passes_values_on_and_notes_only_their_lengths():
    log, value = Log(), b"a secret\r\n"
    with direct() as arm, tee(arm.port, log) as port, redis.Redis(HOST, port) as client:
        client.set("key", value, ex=60)
        assert client.mget("key", "absent") == [value, None]
        noted = [event[2:] for event in log.events[-2:]]
    assert noted == [[["SET", "key", 10, "EX", "60"], "+OK"], [["MGET", "key", "absent"], [10, None]]]


def test_two_pages_that_failed_do_not_match():
    assert not View(1.0).matches(View(1.0))
    assert View(1.0, "digest").matches(View(2.0, "digest"))


def test_mediawiki_pages_differ_by_their_text_and_not_by_their_time():
    def page(text, milliseconds):
        timing = f'<script>mw.config.set({{"wgBackendResponseTime":{milliseconds}}});</script>'
        return MediaWiki(Path()).stable(f"<!-- {milliseconds} -->\n<p>{text}</p>\n{timing}".encode())

    assert page("one", 10) == page("one", 20) != page("two", 20)
