"""Captures of real applications, replayed through the core. Their truth was measured outside Redis."""

import pytest

from cachepolicies_redis._proxy.cache_aside.core import figures
from support.captures import GLOBS, Replay


@pytest.mark.parametrize("application", GLOBS)
def test_the_time_lost_and_saved_is_what_the_application_saw_and_a_lone_visitor_is_not_held(application):
    replay = Replay(application, longest_wait=2.0)
    totals = figures.totals(replay.meter)
    assert totals["fill_seconds"] == pytest.approx(replay.truth["lost_seconds"], rel=0.25)
    assert totals["saved_seconds"] == pytest.approx(replay.truth["spared_seconds"], rel=0.25)
    assert replay.held == []


@pytest.mark.parametrize(
    ("application", "pages"), [("mediawiki", b"idhash"), ("wagtail-pages", b"cache_page")]
)
def test_the_pages_bear_their_recomputation_though_only_pointers_were_missed(application, pages):
    replay = Replay(application)
    dearest = figures.active_families(replay.meter)[0]
    assert pages in dearest.name and dearest.misses == 0
    assert dearest.fills == sum(view["recomputed"] for view in replay.views)
    assert dearest.fill_seconds == pytest.approx(replay.truth["recompute_seconds"], rel=0.1)


def test_mediawikis_crowds_wait_for_a_parse_and_the_parser_never_waits_for_itself():
    replay = Replay("mediawiki-crowds", longest_wait=0.8)
    held = [own for name, own in replay.held if b"idoptions" in name]
    assert held == [False] * sum(crowd["recomputed"] - 1 for crowd in replay.crowds)


def test_wagtails_threads_are_found_to_share_their_connections():
    replay = Replay("wagtail-pages-crowds", longest_wait=0.8)
    (headers,) = [each for each in figures.active_families(replay.meter) if b"cache_header" in each.name]
    assert headers.credit[False] > 0 and headers.credit[True] > 0 and headers.is_followed
