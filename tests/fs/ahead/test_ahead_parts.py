"""The threads, the staging buffer, the history and what a listing proves."""

import threading

import pytest

from dirprio.fs.ahead.history import PAUSE_SECONDS, History
from dirprio.fs.ahead.latency import MIN_DEPTH, Latency
from dirprio.fs.ahead.staging import Staging
from dirprio.fs.ahead.workers import MAX_DEPTH, Urgency, Workers
from dirprio.fs.inodes.listing import Listing
from harness import eventually


def test_urgent_jobs_go_first_and_a_failed_one_stops_nothing():
    workers, gate, done = Workers(lambda: 1), threading.Event(), []
    workers.submit(Urgency.WARM, gate.wait)
    eventually(lambda: workers._running)
    workers.submit(Urgency.PLAN, lambda: open("/no/such/file"))  # noqa: SIM115
    for urgency in reversed(Urgency):
        workers.submit(urgency, lambda urgency=urgency: done.append(urgency))
    gate.set()
    eventually(lambda: done == list(Urgency))


def test_prefetching_yields_to_a_real_miss_and_never_passes_its_bound():
    workers, gate, started = Workers(lambda: 1000), threading.Event(), []
    with workers.yielding():
        for _ in range(3 * MAX_DEPTH):
            workers.submit(Urgency.PREFETCH, lambda: (started.append(threading.get_ident()), gate.wait()))
        eventually(lambda: len(started) >= MAX_DEPTH // 4)
        assert workers._threads == MAX_DEPTH // 4
    eventually(lambda: len(started) == MAX_DEPTH)
    gate.set()
    eventually(lambda: len(started) == 3 * MAX_DEPTH)
    assert len(set(started)) == MAX_DEPTH


@pytest.mark.parametrize(
    ("seconds", "is_near", "depth"),
    [(0.0001, True, MIN_DEPTH), (0.002, False, MIN_DEPTH), (0.01, False, 20), (5, False, MAX_DEPTH)],
)
def test_the_depth_follows_the_latency_and_ignores_a_stray_time(seconds, is_near, depth):
    latency = Latency()
    for sample in (seconds, seconds, 60, 0, seconds):
        latency.note(sample)
    assert (latency.is_near, latency.depth()) == (is_near, depth)


def test_staged_bytes_end_up_used_or_wasted_and_stay_within_the_buffer():
    now = [0.0]
    staging = Staging(100, lambda: now[0])
    for key in "ab":
        staging.fill(key, staging.reserve(key, 40), key.encode() * 40)
    assert staging.reserve("c", 40) is None
    assert staging.take("a", 30, 20) == b"a" * 10
    now[0] = 3
    staging.fill("c", staging.reserve("c", 40), b"short")
    assert staging.take("a", 0, 10) == staging.take("c", 0, 10) == b""
    now[0] = 60
    assert staging.status() == {
        "buffer_bytes": 0,
        "files": 2,
        "staged_bytes": 80,
        "used_bytes": 10,
        "wasted_bytes": 70,
    }


def test_the_history_knows_the_last_sessions_order_and_stays_bounded():
    history = History(max_names=100)
    for directory in "abac":
        history.visit(directory, 0)
    resumed = history.visit("a", PAUSE_SECONDS + 1)
    assert [usage.directory for usage in history.successors(resumed)] == ["b", "c"]
    for number in range(1000):
        history.note_name(history.visit("huge", 10), b"%d" % number)
    assert history.get("a") is None
    assert b"999" in history.get("huge").names and len(history.get("huge").names) <= 100


@pytest.mark.parametrize(
    "name",
    [
        b"a.h",
        b"A.H",
        b"makefile",
        b"a.h.",
        b"a.h ",
        b".snapshot",
        b".zfs",
        b"MAKEFI~1",
        "é".encode(),
        b"x" * 256,
        b"a\n",
    ],
)
def test_a_listing_does_not_rule_out_what_some_server_would_find(name):
    listing = Listing([(b"a.h", 1, 8), (b"Makefile", 2, 8)], 0)
    assert listing.rules_out(b"b.h") and listing.rules_out(b".gitignore")
    assert not listing.rules_out(name)
