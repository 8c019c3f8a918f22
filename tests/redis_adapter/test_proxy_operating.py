"""`--config`, passwords in files, SIGHUP, and the files in deploy/ that use them."""

import asyncio
import logging
import os
import shlex
import shutil
import signal
import subprocess
import sys
import tomllib
from pathlib import Path
from unittest.mock import Mock

import pytest
import redis
import typer
import yaml

from cachepolicies_redis._commands import proxy as command
from cachepolicies_redis._proxy import server as proxy_server
from cachepolicies_redis._proxy.settings import Address, Settings
from support.cluster import run
from support.servers import HOST, eventually, free_port

DEPLOY = Path(__file__).parents[2] / "deploy"
EVERY_FLAG = """
listen = 7000
upstream = ["rediss://app@a:1", "rediss://b:2"]
upstream-password-file = "password"
on-outage = "disconnect"
policy = "extra-slots"
policy-option = ["delay=5ms"]
max_memory = 1_000_000
max-age = 2
rent = 1e-9
include = "a b*"
exclude = ["x", "y"]
block-prefix = '[^:]+'
admission = false
prefetch = 2
reorder-window = 3
cache-aside = ["page:*"]
fill-wait = 0.5
redis-memory = "80%"
cache-aside-keys = 10
metrics = "127.0.0.1:7001"
record = "trace.csv"
record-limit = "1mb"
record-hash-keys = true
write-back = ["w*"]
journal = "journal"
max-dirty-age = 4
max-dirty = "2mb"
fsync = "always"
cluster = false
sentinel = "main"
sentinel-password = ""
sentinel-password-file = "password"
upstream-connections = 2
timeout = 6
heartbeat = 7
max-clients = 8
max-bulk = "3mb"
max-arguments = 9
cache-aside-except = ["page:lock:*"]
dry-run = true
client-buffer = "4mb"
tls-cert = "a.pem"
tls-key = "b.pem"
tls-ca = "c.pem"
upstream-ca = "d.pem"
upstream-cert = "e.pem"
upstream-key = "f.pem"
"""


@pytest.fixture
def configured(invoke, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("password").write_bytes(b"\xef\xbb\xbf s3cret \r\n")

    def run(text, *flags, **variables):
        Path("proxy.toml").write_text(text, encoding="utf-8")
        return invoke(["--config", "proxy.toml", *flags], **variables)

    return run


def test_every_flag_means_the_same_in_the_file(configured, invoke):
    table, words = tomllib.loads(EVERY_FLAG), []
    names = {option.opts[0] for option in typer.main.get_command(command.app).params}
    assert {"--" + key.replace("_", "-") for key in table} == names - {"--config"}
    for key, value in table.items():
        if not isinstance(value, bool):
            flag = "--" + key.replace("_", "-")
            words += [f"{flag}={each}" for each in (value if isinstance(value, list) else [value])]
    settings = configured("\ufeff" + EVERY_FLAG)
    assert settings == invoke([*words, "--no-admission", "--record-hash-keys", "--dry-run"])
    assert (settings.credentials, settings.sentinel_password) == ((b"app", b" s3cret "), " s3cret ")


def test_flags_and_variables_win_over_the_file(configured):
    text = 'upstream = "a:1"\ntimeout = 1\nheartbeat = 2\nmax-age = 3\nexclude = ["a"]\nno-admission = true'
    settings = configured(text, "--timeout=5", "--exclude=b", CACHEPOLICIES_HEARTBEAT="9")
    assert (settings.timeout, settings.heartbeat, settings.max_age) == (5, 9, 3)
    assert (settings.exclude, settings.admission) == (("b",), False)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        (
            "maxmemory = 1",
            "'maxmemory' is not the name of a flag that the file can set; did you mean 'max-memory'?",
        ),
        ('config = "other.toml"', "'config' is not the name"),
        ("[proxy]\ntimeout = 1", "'proxy' is a table"),
        ('timeout = "soon"', "proxy.toml: timeout: "),
        ("timeout = -1", "--timeout must be a positive"),
        ("prefetch = 1.5", "proxy.toml: prefetch: "),
        ("prefetch = 99", "32"),
        ('cluster = "no"', "cluster: it must be true or false"),
        ('policy = ["lru"]', "policy: it must be a string"),
        ('on-outage = "wait"', "'wait' is not one of"),
        ("max-age = 1\nmax_age = 2", "sets --max-age a second time"),
        ("upstream = redis://:hunter2@a", "is not valid TOML: Invalid value (at line 1"),
        ('upstream = "redis://:hunter2@a"\nupstream-password-file = "password"', "not in both"),
        ("block-prefix = 'a{99999999999999999999}'", "--block-prefix is not a regular expression"),
        pytest.param("include = " + "[" * 5000, "is not valid TOML", id="nested too deeply"),
        pytest.param("max-clients = " + "9" * 5000, "is not valid TOML", id="too many digits"),
        ('upstream = "a"\nupstream-password-file = "nowhere"', "cannot read nowhere"),
        ('upstream = "a"\nupstream-password-file = "proxy.toml"', "must hold one line"),
    ],
)
def test_a_mistake_in_the_file_is_named(configured, text, complaint):
    said = configured(text)
    assert complaint in said and "hunter2" not in said


@pytest.mark.skipif(not hasattr(signal, "SIGHUP"), reason="there is no SIGHUP")
def test_sighup_renews_certificates_and_the_password_and_drops_nobody(
    start_server, start_proxy, certify, tmp_path
):
    old, new = certify(f"IP:{HOST}"), certify(f"IP:{HOST}")
    pem, password, config, port = tmp_path / "pem", tmp_path / "password", tmp_path / "toml", free_port()
    shutil.copy(old, pem)
    password.write_text("first\n")
    files = [word for part in ("cert", "key", "ca-cert") for word in (f"--tls-{part}-file", old)]
    server = start_server("--tls-port", port, *files, "--tls-auth-clients", "no", kind="redis")
    server.need_7()
    run(server, "ACL SETUSER proxy on >first ~* +@all")
    config.write_text("max-dirty-age = 3600")
    flags = ["--upstream", f"rediss://proxy@{HOST}:{port}", "--upstream-password-file", password]
    flags += ["--upstream-ca", pem, "--tls-cert", pem, "--tls-ca", pem, "--config", config]
    proxy = start_proxy(*flags, "--write-back", "*", "--journal", tmp_path / "journal")

    def connect(served, shown):
        return proxy.client(ssl=True, ssl_ca_certs=served, ssl_certfile=shown, single_connection_client=True)

    def hang_up(line):
        count = proxy.log().count(line)
        os.kill(proxy.pid, signal.SIGHUP)
        eventually(lambda: proxy.log().count(line) > count)

    client = connect(old, old)
    client.set("k", "held")
    pem.write_text("half written")
    hang_up("ERROR cachepolicies proxy: nothing was reloaded: cannot load TLS files")
    assert connect(old, old).get("k") == b"held"

    shutil.copy(new, pem)
    password.write_text("second\n")
    config.write_text("max-dirty-age = 1")
    hang_up("reloaded the certificates")
    assert "Redis refuses the reloaded password" in proxy.log()
    assert "it takes a restart to change --max-dirty-age" in proxy.log()
    run(server, "ACL SETUSER proxy >second <first")
    run(server, "CONFIG", "SET", "tls-cert-file", str(new), "tls-key-file", str(new))
    assert client.get("k") == connect(new, new).get("k") == b"held"
    for served, shown in (old, new), (new, old):
        with pytest.raises(redis.ConnectionError):
            connect(served, shown).ping()
    assert (proxy.stop(), run(server, "GET k")) == (0, b"held")  # on a new connection to Redis
    assert "first" not in proxy.log() and "second" not in proxy.log()


@pytest.mark.skipif(not hasattr(signal, "SIGHUP"), reason="there is no SIGHUP")
def test_a_reload_that_fails_unexpectedly_does_not_stop_later_ones(redis_server, monkeypatch, caplog):
    settings = Settings(upstream=Address(HOST, redis_server.port), listen=Address(HOST, 0))
    handlers, readings = {}, []
    monkeypatch.setattr(proxy_server, "on_signal", handlers.__setitem__)
    monkeypatch.setattr(proxy_server, "gc", Mock())

    def read_again():
        readings.append(settings)
        handlers[signal.SIGHUP if len(readings) == 1 else signal.SIGTERM]()
        if len(readings) == 1:
            raise RuntimeError("unforeseen")
        return settings

    async def serve():
        asyncio.get_running_loop().call_soon(lambda: handlers[signal.SIGHUP]())
        async with asyncio.timeout(30):
            return await proxy_server._serve_until_signal(settings, read_again)

    with caplog.at_level(logging.INFO):
        assert asyncio.run(serve())
    assert "unforeseen" in caplog.text and "reloaded the certificates" in caplog.text


def test_the_systemd_unit_is_valid_and_so_is_its_configuration(configured, tmp_path):
    unit = (DEPLOY / "systemd/cachepolicies.service").read_text()
    (start,) = [line for line in unit.splitlines() if line.startswith("ExecStart=")]
    program, *words = shlex.split(start.removeprefix("ExecStart="))
    assert words == ["proxy", "--config", "/etc/cachepolicies/proxy.toml"]
    assert configured((DEPLOY / "systemd/proxy.toml").read_text()).on_outage == "disconnect"
    if not shutil.which("systemd-analyze"):
        pytest.skip("systemd-analyze is not installed")
    (tmp_path / "cachepolicies.service").write_text(unit.replace(program, sys.executable))
    check = subprocess.run(
        ["systemd-analyze", "verify", "./cachepolicies.service"], capture_output=True, text=True
    )
    assert check.returncode == 0 and "cachepolicies.service" not in check.stderr, check.stderr


def test_the_sidecar_has_the_files_and_ports_that_it_names(configured):
    config_map, deployment = yaml.safe_load_all((DEPLOY / "kubernetes/sidecar.yaml").read_text())
    pod = deployment["spec"]["template"]["spec"]
    (sidecar,) = pod["initContainers"]
    mounts = {mount["name"]: mount["mountPath"] for mount in sidecar["volumeMounts"]}
    assert mounts.keys() == {volume["name"] for volume in pod["volumes"]}
    assert sidecar["command"] == ["cachepolicies", "proxy", "--config", f"{mounts['config']}/proxy.toml"]
    text = config_map["data"]["proxy.toml"].replace(f"{mounts['password']}/", "")
    # The image's own variables would win over the file, so the pod must override them.
    settings = configured(text, **{each["name"]: each["value"] for each in sidecar["env"]})
    assert {"CACHEPOLICIES_LISTEN", "CACHEPOLICIES_METRICS"} <= {each["name"] for each in sidecar["env"]}
    assert (settings.listen, settings.on_outage) == (Address(HOST, 6380), "disconnect")
    assert settings.credentials and settings.metrics.port == sidecar["ports"][0]["containerPort"]
    assert pod["containers"][0]["env"][0]["value"] == f"redis://{settings.listen}"
