"""Tables as people save them read like clean ones, or are refused with the line and the cause."""

import bz2
import gzip
import lzma
from pathlib import Path

import pytest
import zstandard

from cachepolicies_loadtest import replay
from cachepolicies_loadtest.traces import Op, Request, TraceError, read_trace
from support.logs import read

CLEAN = """\
time,key,op,size,cost,block
1700000000,007,read,1024,0.5,x
1700000001,7,write,20,1500.25,y
1700000003,café,read,300,2,x
1700000003,007,read,1024,0.5,x
"""
EXPECTED = [
    Request("007", Op.READ, 1024, 0.5, 0, 1700000000),
    Request("7", Op.WRITE, 20, 1500.25, 1, 1700000001),
    Request("café", Op.READ, 300, 2, 0, 1700000003),
    Request("007", Op.READ, 1024, 0.5, 0, 1700000003),
]
HEADER, BODY = CLEAN.split("\n", 1)
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
COMPRESSORS = [gzip.compress, lzma.compress, bz2.compress, zstandard.compress]


SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "semicolons and decimal commas": SEMICOLONS,
    "points between thousands": SEMICOLONS.replace("1500,25", "1.500,25"),
    "commas between thousands": CLEAN.replace("1500.25", '"1,500.25"'),
    "quoted decimal commas": CLEAN.replace("0.5", '"0,5"').replace("1500.25", '"1500,25"'),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "  "),
    "padding": CLEAN.replace(",", " , "),
    "title": f"Key report, March\n\n{CLEAN}",
    "comment that names columns": f"# key,size\n{CLEAN}",
    "title as wide as the table": f"Path,/var/log,,,,\n{CLEAN}",
    "commented header": f"# {CLEAN}",
    "separator line": f"sep=;\n{SEMICOLONS}",
    "blank rows and comments": CLEAN.replace("y\n", "y\n\n,,,,,\n# restarted\n"),
    "repeated header": CLEAN.replace("y\n", f"y\n{HEADER}\n"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "letter case": f"{HEADER.upper()}\n{BODY.replace('read', 'Read').replace('write', 'WRITE')}",
    "other names": f"Timestamp,Object ID,Method,Size (bytes),latency_ms,blockId\n{BODY}",
    "other operations": CLEAN.replace("read", "28").replace("write", "0x2A"),
    "write flag": CLEAN.replace(",op,", ",is_write,").replace("read", "0").replace(",write,", ",1,"),
    "epoch milliseconds": CLEAN.replace("0,007", "0000,007")
    .replace("1,7", "1000,7")
    .replace("03,", "03000,"),
    "ISO times": CLEAN.replace("1700000000", "2023-11-14T22:13:20Z")
    .replace("1700000001", "2023-11-14 22:13:21")
    .replace("1700000003", "2023-11-14T23:13:23+01:00"),
    **{compress.__module__: compress(CLEAN.encode()) for compress in COMPRESSORS},
    "two zstd frames": zstandard.compress(CLEAN[:40].encode()) + zstandard.compress(CLEAN[40:].encode()),
}


@pytest.mark.parametrize("form", SAME)
def test_reads_like_the_clean_file(form):
    assert list(read(SAME[form])) == EXPECTED


def test_keys_in_a_legacy_code_page_stay_distinct():
    assert read("key\né\nè\né\n".encode("cp1252")).ids.tolist() == [0, 1, 0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "the file is empty"),
        (gzip.compress(b""), "the file is empty"),
        ("\n\n# nothing\n", "no requests"),
        (f"{HEADER}\n", "no requests"),
        ("key\n", "no requests"),
        ("key,op\na,delete\n", "no requests"),
        (CLEAN.encode("utf-16")[:-1], "truncated or damaged"),
        (CLEAN + "1700000004,7,read,1,1,z\n", "line 6: the key is in another block"),
        ("key;size\na;1.024\n", "line 2: the size '1.024' may have a decimal mark or a thousands"),
        ("key;cost\na;1,250\n", "line 2: the cost '1,250' may have"),
        ("id,url\n1,a\n", "choose the key with --column"),
        ("key,size,size\na,1,2\n", "choose the size with --column"),
        ("user,ms\nann,3\nid,4\nbob,5\n", "line 1: no header with a key column"),
        ("1,a,200\n2,b,200\n", "line 1: no header with a key column"),
        ("Report\nkey\na\n", "line 1: 'Report' looks like a title"),
        ('[{"key":"a"},{"key":"b"}]', "one JSON document"),
        (b"PK\x03\x04rest", "spreadsheet"),
        ("# cachepolicies recording 5\nkey\na\n", "needs a newer cachepolicies"),
    ],
)
def test_refusals_name_the_cause(content, message):
    with pytest.raises(TraceError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("read,300,2,x", "read", "it has 3 fields, not 6; is it truncated"),
        ("café", "a,b", "it has 7 fields"),
        ("café", '"café', "it is truncated or badly quoted"),
        ("café", "\0", "it holds a NUL"),
        ("café", "", "the key is empty"),
        ("300", "big", "the size 'big' is not a number"),
        ("300", "-2", "the size '-2' is negative"),
        ("300", "1e308", "the size '1e308' is above"),
        ("café,read", "café,frob", "the op 'frob' is no known operation"),
        ("2,x", '"2,5",x', "the cost '2,5' is not a number with '.'"),
    ],
)
def test_a_broken_row_is_skipped_and_shown_or_refused_on_request(old, new, cause):
    content = CLEAN.replace(old, new)
    trace = read(content)
    assert list(trace) == [*EXPECTED[:2], EXPECTED[3]]
    assert trace.reading.broken_lines == 1
    assert trace.reading.first_broken.startswith(f"line 4: {cause}")
    with pytest.raises(TraceError, match=f"line 4: {cause}.* 1 of 4 lines is broken"):
        read(content, max_broken=0)


def test_more_than_a_twentieth_of_broken_lines_is_refused():
    def log(broken):
        return "key,size\n" + "a,1\nb,x\nc\n" * (broken // 2) + "a,1\n" * (200 - broken * 3 // 2)

    assert read(log(10)).reading.broken_lines == 10
    with pytest.raises(TraceError, match=r"line 3: the size 'x'.* 12 of 200 lines are broken.* allows 5%"):
        read(log(12))
    assert read(log(12), max_broken=6).requests == 188


def test_a_log_that_is_mostly_broken_is_refused_before_its_end():
    with pytest.raises(TraceError, match="of the first"):
        read("key,size\n" + "a,1\n" * 1_000 + "a,x\n" * 50_000)


@pytest.mark.parametrize("unknown", ["NaN", "-1", "-1.0", "-", "", "null"])
def test_what_stands_for_unknown(unknown):
    trace = read(f"key,size,cost\na,7,0.5\na,{unknown},{unknown}\n")
    assert (trace.sizes.tolist(), trace.costs.tolist(), trace.reading.broken_lines) == ([7, 7], [0.5, 0.5], 0)


@pytest.mark.parametrize(
    ("name", "hit", "miss"),
    [
        ("cache_status", "HIT", "MISS"),
        ("whatever", "TCP_MEM_HIT", "TCP_MISS"),
        ("X-Cache", "RefreshHit from cloudfront", "Miss from cloudfront"),
        ("upstream_cache_status", "STALE", "EXPIRED"),
        ("Cache-Status", "Edge; hit", "Edge; fwd=stale"),
        ("handling", "hit", "hit-for-pass"),
        ("cache_hit", "1", "0"),
        ("is_miss", "false", "true"),
        ("op", "hit", "miss"),
    ],
)
def test_a_hit_gives_no_miss_cost(name, hit, miss):
    trace = read(f"key,latency,{name}\na,1,{hit}\na,80,{miss}\na,2,{hit}\na,90,{miss}\n")
    assert trace.costs.tolist() == [80, 80, 80, 90]


@pytest.mark.parametrize(
    ("name", "cell", "seconds"),
    [
        ("request_time", "0.25", 0.25),
        ("upstream_response_time", '"0.05, 0.15 : 0.05"', 0.25),
        ("time_taken", "250", 0.25),
        ("time-taken", "0.25", 0.25),
        ("ttfb", "250", 0.25),
        ("Query_time", "0.25", 0.25),
        ("durationUs", "250000", 0.25),
        ("Response time (in ms)", "250", 0.25),
        ("upstream_ms", "250", 0.25),
        ("latency", "250ms", 0.25),
        ("latency", "250", None),
    ],
)
def test_the_usual_names_of_a_latency_and_their_units(name, cell, seconds):
    trace = read(f"key,{name}\na,{cell}\n")
    assert (trace.seconds_per_cost and trace.costs[0] * trace.seconds_per_cost) == pytest.approx(seconds)
    assert read(f"key,{name}\na,{cell}\n", cost_unit="ns").cost_unit == "ns"


def test_a_name_counts_only_if_the_values_suit_it():
    trace = read("request,key,action,request_time,status,notes\n1,a,view,1700000000,open,x\n")
    assert [(row.key, row.time) for row in trace] == [("a", 1700000000)]
    assert trace.reading.unused_columns == ("request", "action", "status", "notes")


@pytest.mark.parametrize("columns", [{}, {"key": 3}])
def test_a_commented_header_may_have_a_legend(columns):
    trace = read("# time (us), op [Write=1, Read=2], item, size (KB)\n5,2,x,1\n6,1,y,2\n", columns=columns)
    assert [row[:3] for row in trace] == [("x", Op.READ, 1024), ("y", Op.WRITE, 2048)]


def test_columns_that_are_aligned_with_spaces_and_tabs():
    rows = "1   /a,b \t 10\n22  /c     20\n3   /d;e   30\n"
    assert read(f"time url size\n{rows}").keys == ["/a,b", "/c", "/d;e"]
    assert read(rows, columns={"key": 2, "size": 3}).sizes.tolist() == [10, 20, 30]


def test_a_cell_may_span_lines():
    trace = read('key,size\n"a\nb",1\nab,2\nc,x\n')
    assert (trace.keys, trace.reading.first_broken[:6]) == (["a\nb", "ab"], "line 5")


@pytest.mark.parametrize("compress", COMPRESSORS)
def test_every_truncation_of_a_compressed_file_is_an_error(compress):
    packed = compress(CLEAN.encode())
    for length in range(4, len(packed)):
        with pytest.raises(TraceError):
            read(packed[:length])


def test_the_decimal_mark_can_be_given():
    assert read("key;size\na;1.024\n", decimal=",").sizes.tolist() == [1024]
    assert read("key;size\na;1.024\n", decimal=".").sizes.tolist() == [1.024]


def test_columns_can_be_mapped_or_ignored():
    trace = read("id,Who,took,size\n1,a,3,x\n2,a,4,y\n", columns={"key": "who", "cost": 3, "size": ""})
    assert [(row.key, row.cost) for row in trace] == [("a", 3), ("a", 4)]
    assert trace.sizes is None
    assert [row.key for row in read("1,a,200\n2,b,200\n", columns={"key": 2})] == ["a", "b"]
    with pytest.raises(TraceError, match="no column 'took' for the cost among 'key'"):
        read("key\na\n", columns={"cost": "took"})


def test_units_in_names_are_applied():
    (row,) = read("key,time_ms,size_kb\na,1500,2\n")
    assert (row.time, row.size) == (1.5, 2048)


def test_spreadsheet_dates_are_pointed_out():
    content = "time,key\n45720.25,a\n45720.5,a\n"
    assert "--time-unit d" in read(content).describe()
    first, second = read(content, time_unit="d").times
    assert second - first == 6 * 3600


def test_a_blank_takes_the_last_value_of_its_key_then_the_next_then_the_median():
    trace = read("key,cost\na,\nb,9\na,2\nc,\na,4\na,\nd,3\n")
    assert trace.costs.tolist() == [2, 9, 2, 3, 4, 4, 3]
    assert "3 unknown costs filled in (1 with the median)" in trace.describe()


def test_rows_out_of_time_order_keep_their_place():
    trace = read("time,key\n1,a\n3,b\n2,c\n4,d\n")
    assert [(row.key, row.time) for row in trace] == [("a", 1), ("b", 3), ("c", 3), ("d", 4)]
    assert "1 rows out of time order" in trace.describe()


def test_skip_and_limit_count_requests_and_stop_before_a_fault():
    content = "key,op\na,get\na,del\nb,get\nb,del\nc,set\nd,get\nbroken\n"
    trace = read(content, skip=1, limit=2)
    assert [(row.key, row.op) for row in trace] == [("b", Op.READ), ("b", Op.INVALIDATE), ("c", Op.WRITE)]
    assert trace.keys == ["b", "c"]
    with pytest.raises(TraceError, match="cannot skip 4 requests: there are only 4"):
        read(CLEAN, skip=4)


def test_a_fault_is_placed_by_line_past_the_first_batch():
    assert read("key,cost\n" + "a,1\n" * 20_000 + "a,x\n").reading.first_broken.startswith("line 20002: ")


def test_a_version_1_recording_is_read():
    trace = read(
        "# cachepolicies recording 1\ntime,op,key,size,cost,block\n"
        "1.5,read,a,,,\n1.6,read,a,90,0.002,\n1.7,invalidate,a,,,\n1.8,write,b,70,,\n"
    )
    assert [row.op for row in trace] == [Op.READ, Op.READ, Op.INVALIDATE, Op.WRITE]
    assert (trace.requests, trace.sizes.tolist(), trace.blocks) == (3, [90, 90, 90, 70], None)
    assert trace.defaults == {"writes": "back"}


@pytest.mark.parametrize("columns", [{"key": 2}, {"key": 2, "cost": "Latency"}])
def test_a_header_is_no_request_when_the_key_is_given_by_position(columns):
    trace = read("id,url,latency\n1,a,5\n2,b,7\n", columns=columns)
    assert [(row.key, row.cost) for row in trace] == [("a", 5), ("b", 7)]


def test_rows_that_hold_a_column_name_are_no_header():
    trace = read("a,write\npage,read\nb,read\n", columns={"key": 1, "op": 2})
    assert [row.key for row in trace] == ["a", "page", "b"]
    assert len(read("url,kind\n/a,view\n/page,action\n")) == 2


def test_a_version_2_recording_is_read_and_replayed_with_admission():
    trace = read_trace(Path(__file__).with_name("samples") / "recording-v2.csv")
    assert [trace.count(op) for op in Op] == [9, 0, 5]
    assert (trace.keys[0], trace.sizes[0], trace.costs[1]) == ("session:1", 342, 0.000164)
    # The session's third value is not kept, as the two before it changed before they had two hits.
    assert replay(trace, "lru", "1mb").hits == 3
    assert replay(trace, "lru", "1mb", admission=False).hits == 4


@pytest.mark.parametrize(
    "content", ["key,size\na,1\nb,2\nann,3,4\n", '{"key":"a"}\n{"key":"b"}\n{"key": "ann']
)
def test_a_broken_row_is_shown_without_its_key(content):
    reading = read(content).reading
    assert (reading.broken_lines, "ann" in reading.first_broken) == (1, False)


def test_a_key_or_a_repeating_id_is_the_whole_key_beside_parts_of_a_url():
    assert read("key,query\n/a,1\n/a,2\n").keys == ["/a"]
    assert read("id,request_uri\n1,/a\n1,/b\n2,/a\n").keys == ["1", "2"]
    assert read("id,request_uri\n1,/a\n2,/b\n3,/a\n").keys == ["/a", "/b"]


def test_a_log_of_nothing_but_hits_says_that_it_has_no_costs():
    trace = read("key,latency,hit\na,5,1\na,6,1\n")
    assert (trace.costs, "no row has the cost of a miss" in trace.warnings()[0]) == (None, True)
