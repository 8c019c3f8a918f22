"""`make bench` in a fresh clone."""

import os
import re
import subprocess
import sys

import run_all
from applications.__main__ import APPLICATIONS


def test_it_says_what_it_skipped_and_how_to_get_it(tmp_path):
    environment = {**os.environ, "PATH": str(tmp_path), "CACHEPOLICIES_TRACES": ""}
    environment["PYTHONPATH"] = os.pathsep.join(sys.path)
    command = [sys.executable, "-m", "run_all", "policies", "proxy"]
    printed = subprocess.check_output(command, env=environment, text=True)
    assert "Skipped for lack of the public traces: policies.\nPut web07.trace.xz" in printed
    assert "twemproxy: proxy speed, proxy hit_ratios, proxy latency" in printed
    assert "apt install nutcracker" in printed


def test_no_part_of_a_benchmark_is_left_out():
    needs = dict(run_all.NEEDS)
    assert set(needs.pop("applications")) == set(APPLICATIONS)
    for name, parts in needs.items():
        source = (run_all.FOLDER / f"{name}.py").read_text(encoding="utf-8")
        listed = re.search(r"for part in \((.+?)\)", source, re.S)
        assert set(parts) == (set(re.findall(r"\w+", listed[1])) if "" not in parts else {""})


def test_each_benchmark_that_loads_traces_or_drives_redis_says_so():
    files = [path for path in run_all.FOLDER.glob("*.py") if path.stem in run_all.available()]
    sources = {path.stem: path.read_text(encoding="utf-8") for path in files}
    borrowed = re.compile(
        r"^from (policies import .*\b(load|folder)|proxy import .*\b(drive|twemproxy))\b", re.M
    )
    assert {name for name, source in sources.items() if borrowed.search(source)} <= set(run_all.NEEDS)
