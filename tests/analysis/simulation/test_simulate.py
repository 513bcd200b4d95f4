import functools
import random
import tracemalloc

import pytest

from dirprio.analysis.simulation import queueing, sweep
from dirprio.analysis.simulation.design import Design, DiskArray
from dirprio.analysis.simulation.device_counters import Transfer
from dirprio.analysis.simulation.simulator import Simulator
from dirprio.analysis.traces.events import Columns, Event
from dirprio.cache.rules import Rule
from trace_samples import answer, recording, run, save

K = 1024


def numbers(folder, blocks):
    return save(folder, "".join(f"{number}\n" for number in blocks))


def simulate(trace, options):
    return answer("simulate", trace, "--jobs", "1", *options.split())


def played(events, size_bytes=8 * K, **design):
    """The simulator after some events, and the (is_write, offset, length) that reached the source."""
    simulator = Simulator(Design(size_bytes, 4 * K, **design))
    simulator.source.log = []
    simulator.feed(Columns.of(events))
    simulator.finish()
    return simulator, [(each.is_write, each.offset, each.length) for each in simulator.source.log]


def reading(offset, length, **fields):
    return Event("read", "f", offset, length, **fields)


def writing(offset, length, **fields):
    return Event("write", "f", offset, length, **fields)


def test_beladys_anomaly_and_the_order_of_rows(tmp_path):
    trace = numbers(tmp_path, [1, 2, 3, 4, 1, 2, 5, 1, 2, 3, 4, 5])
    options = ["--size", "3K,4K", "--block-size", "1K", "--policy", "fifo,lru,optimal"]
    rows = answer("simulate", trace, *options, "--jobs", "2")
    assert [row["misses"] for row in rows] == [9, 10, 7, 10, 8, 6]
    assert all(row["source_read_bytes"] == row["misses"] * K for row in rows)
    assert rows == answer("simulate", trace, *options, "--jobs", "1")


def test_optimal_matches_an_exhaustive_search(tmp_path):
    rng = random.Random(1)
    for _ in range(8):
        blocks = rng.choices(range(7), k=120)

        @functools.cache
        def most_hits(at, held, blocks=tuple(blocks)):
            if at == len(blocks):
                return 0
            if blocks[at] in held:
                return 1 + most_hits(at + 1, held)
            kept = [held - {victim} for victim in held] if len(held) == 3 else [held]
            return max(most_hits(at + 1, each | {blocks[at]}) for each in kept)

        (row,) = simulate(numbers(tmp_path, blocks), "--size 3K --block-size 1K --policy optimal")
        assert row["hits"] == most_hits(0, frozenset())


def test_bare_numbers_give_what_the_same_requests_give(tmp_path):
    blocks = random.Random(2).choices(range(40), k=500)
    table = save(tmp_path, "op,offset,size\n" + "".join(f"r,{n * K},{K}\n" for n in blocks), "table")
    options = "--size 1K,9K,1M --block-size 1K --policy lru,clock,fifo"
    assert simulate(numbers(tmp_path, blocks), options) == simulate(table, options)


@pytest.mark.parametrize("extra", ["", "delete,0,0,0\n"])
@pytest.mark.parametrize("column", ["device", "path"])
def test_the_uniform_simulator_agrees_with_the_general_one(tmp_path, monkeypatch, column, extra):
    rng = random.Random(6)
    columns = ["rrrrwwf", "01", range(0, 30 * K, 512), [0, 1, K, K, 3 * K]]
    rows = "".join(",".join(str(rng.choice(each)) for each in columns) + "\n" for _ in range(1500))
    trace = save(tmp_path, f"op,{column},offset,size\n{rows}{extra}{rows}")
    options = "--size 1K,25K,1M --block-size 1K --policy lru,clock,fifo,s3fifo"
    fast = simulate(trace, options)
    monkeypatch.setattr(sweep, "is_plain", lambda design: False)
    assert fast == simulate(trace, options)


def test_a_kept_rule_hits_by_the_share_that_fits(tmp_path):
    rng, files = random.Random(7), [("python", f"train/{number}", 64 * K) for number in range(200)]
    trace = recording(tmp_path / "trace", [each for _ in range(5) for each in rng.sample(files, 200)])
    hits = [
        simulate(trace, f"--size 6400K {rule}")[0]["hits"]
        for rule in ("--priority train", "--keep train", "--priority train --keep")
    ]
    assert hits[0] < 200 and hits[1:] == [400, 400]


def test_a_bypassing_process_is_served_but_changes_nothing(tmp_path):
    hot, old = ("app", "d/hot", K), ("app", "d/old", K)
    scan = [("a-backup-with-a-long-name", f"d/{name}", K) for name in ("old", "x", "y")]
    trace = recording(tmp_path / "trace", [old, hot, *scan, ("app", "d/new", K), hot])
    rules = ("--bypass d --process a-backup-with-a", "--bypass d --process other", "--bypass d")
    assert [simulate(trace, f"--size 2K {rule}")[0]["hits"] for rule in rules] == [2, 1, 0]


def test_case_1(tmp_path):
    files = [("cat", f"{folder}/{number}", 1 << 20) for folder in ("hot", "cold") for number in range(3)]
    trace = recording(tmp_path / "trace", files * 10, block_size_bytes=32 * K)
    read = [
        simulate(trace, f"--size 4M {rule}")[0]
        for rule in ("", "--priority hot/", "--priority /mnt/project/hot", "--priority /srv/project/hot")
    ]
    assert [row["source_read_bytes"] >> 20 for row in read] == [60, 33, 33, 33]
    assert read[0]["block_size_bytes"] == 32 * K
    assert "reaches no file" in run("simulate", trace, "--size", "4M", "--priority", "typo")[2]


def test_a_recording_pays_for_bookkeeping_as_its_mount_would(tmp_path):
    trace = recording(tmp_path / "trace", [("cat", str(number), 10) for number in range(10_000)] * 2)
    assert [row["hits"] for row in simulate(trace, "--size 1M,4M")] == [0, 10_000]


def test_a_read_is_clipped_and_each_run_of_misses_is_one_request():
    size = {"file_size_bytes": 13 * K}
    simulator, log = played(
        [reading(5 * K, 1, **size), reading(0, 99 * K, **size), reading(13 * K, K, **size)], 13 * K
    )
    assert log == [(False, 4 * K, 4 * K), (False, 0, 4 * K), (False, 8 * K, 5 * K)]
    assert (simulator.counts.hits, simulator.counts.misses) == (1, 4)


def test_write_through_admits_only_what_it_fills():
    _, log = played([writing(0, 5 * K), reading(0, 8 * K)])
    assert log == [(True, 0, 5 * K), (False, 4 * K, 4 * K)]


def test_truncation_and_deletion_discard_blocks():
    long, short = {"file_size_bytes": 8 * K}, {"file_size_bytes": K}
    events = [reading(0, 8 * K, **long), Event("truncate", "f", 0, 0, **short), reading(0, 8 * K, **short)]
    _, log = played([*events, Event("delete", "f", 0, 0), reading(0, K, **short)])
    assert log == [(False, 0, 8 * K), (False, 0, K)]


def test_a_renamed_file_comes_under_its_new_rule():
    scan = [Event("read", "g", 0, 40 * K, path="g")]
    events = [reading(0, K, path="new"), reading(0, K, path="hot/f"), *scan, reading(0, K, path="hot/f")]
    assert played(events, rules=(Rule(b"hot"),))[0].counts.hits == 2


def test_write_back_by_block_and_by_sector():
    events = [writing(K, K), writing(K, K), reading(K, K), reading(8 * K, 8 * K)]
    other = (False, 8 * K, 8 * K)
    assert played(events, write_back=True, write_miss="block")[1] == [
        (False, 0, 4 * K),
        other,
        (True, 0, 4 * K),
    ]
    assert played(events, write_back=True)[1] == [other, (True, K, K)]
    assert played([writing(K, K), reading(0, K)], write_back=True)[1] == [(False, 0, 4 * K), (True, K, K)]
    assert played([writing(100, 10)], write_back=True)[1] == [(False, 0, 4 * K), (True, 0, 512)]


def test_write_back_writes_at_fsync_and_never_for_a_deleted_file():
    write = writing(0, 100, file_size_bytes=100)
    events = [write, Event("fsync", "f", 0, 0), write, Event("delete", "f", 0, 0)]
    assert played(events, write_back=True)[1] == [(True, 0, 100)]


@pytest.mark.parametrize(
    "design", [{}, {"write_miss": "block"}, {"ways": 1}, {"size_bytes": K}, {"staging_bytes": 9 * K}]
)
def test_write_back_loses_no_sector(design):
    rng = random.Random(3)
    events = [
        rng.choice([reading, writing])(rng.randrange(400 * K), rng.randrange(1, 9 * K)) for _ in range(90)
    ]
    log = played(events, write_back=True, **design)[1]
    written = {
        at for is_write, offset, n in log if is_write for at in range(offset // 512, (offset + n) // 512)
    }
    wanted = {at // 512 for e in events if e.op == "write" for at in range(e.offset, e.offset + e.length, 64)}
    assert wanted <= written


def test_blocks_of_one_set_push_each_other_out(tmp_path):
    trace = numbers(tmp_path, [0, 4, 0, 4, 8, 0])
    hits = [simulate(trace, f"--size 4K --block-size 1K --ways {ways}")[0]["hits"] for ways in (1, 2, 4)]
    assert hits == [0, 2, 3]


def test_staging_stops_at_a_resident_block_and_at_the_end():
    size = {"file_size_bytes": 14 * K}
    _, log = played(
        [reading(8 * K, 1, **size), reading(0, 1, **size), reading(4 * K, 1, **size)],
        99 * K,
        staging_bytes=16 * K,
    )
    assert log == [(False, 8 * K, 6 * K), (False, 0, 8 * K)]


def test_a_disk_tier_takes_what_memory_misses(tmp_path):
    (row,) = simulate(numbers(tmp_path, [*range(10)] * 3), "--size 4K --block-size 1K --disk-size 10K")
    assert (row["hits"], row["disk_hits"], row["source_reads"]) == (0, 20, 10)
    assert row["response_seconds"] * 30 > row["source_seconds"]
    overwritten = played([reading(0, 40 * K), writing(0, 1), reading(0, 8 * K)], disk_size_bytes=99 * K)[1]
    assert overwritten[-1] == (False, 0, 4 * K)


def test_device_models(tmp_path):
    trace = numbers(tmp_path, [0, 1, 9, 0])
    (paper,) = simulate(trace, "--size 1M --block-size 2K --device database")
    assert (paper["source_seconds"], paper["uncached_seconds"]) == pytest.approx((3 * 0.0243, 4 * 0.0243))
    (disk,) = simulate(trace, "--size 1M --block-size 2K")
    assert disk["source_seconds"] == pytest.approx(2 * 0.0125 + 3 * 0.0001, rel=0.01)
    assert disk["energy_joules"] == pytest.approx(8 * disk["source_seconds"])
    assert "Estimates" in run("simulate", trace, "--size", "1M")[1]
    assert "no service times" in run("simulate", trace, "--size", "1M", "--device", "measured")[2]


def test_the_measured_device_recovers_both_costs(tmp_path):
    rows = "".join(f"r,{n << 20},{n * K},{5 + n / 10}\n" for n in range(1, 9))
    (row,) = simulate(save(tmp_path, "op,offset,size,latency_ms\n" + rows), "--size 1M --block-size 64K")
    assert row["estimated_with"] == "measured"
    assert row["source_seconds"] == pytest.approx(8 * (5 + 6.4) / 1000)


def test_a_lone_idle_disk_takes_seek_and_half_a_turn():
    rng = random.Random(4)
    requests = [[Transfer(False, "", rng.randrange(260_000) * K, K)] for _ in range(900)]
    result = queueing.run(requests, DiskArray(1, 10), has_buffer=False)
    assert result["service_seconds"] == pytest.approx(0.030 + 0.0083 + 0.001, rel=0.04)
    assert (result["rps_miss_ratio"], result["saturated"]) == (0, False)
    assert queueing.run(requests, DiskArray(1, 40), has_buffer=False)["saturated"]


def test_a_faster_buffer_frees_the_controller_but_cannot_outrun_the_platter():
    tracks = [[Transfer(False, "", number * 57 * 17 * K, 17 * K)] for number in range(200)]
    slow, fast = (
        queueing.run(tracks, DiskArray(1, 2, rate), has_buffer=True) for rate in (None, 4 * 1020 * K)
    )
    assert fast["controller_busy_ratio"] == pytest.approx(slow["controller_busy_ratio"] / 4, rel=0.03)
    assert fast["service_seconds"] == pytest.approx(slow["service_seconds"], rel=0.01)


def test_the_four_way_comparison(tmp_path):
    trace = numbers(tmp_path, random.Random(5).choices(range(4000), k=3000))
    ways = simulate(trace, "--size 4M --block-size 2K --queue --disks 6 --rate 20")[0]["queue"]
    assert ways["plain"]["rps_miss_ratio"] == pytest.approx(ways["plain"]["controller_busy_ratio"], abs=0.06)
    assert ways["buffer"]["rps_miss_ratio"] == 0
    assert 1 == ways["plain"]["speedup"] < ways["cache"]["speedup"] < ways["both"]["speedup"]
    assert 1 < ways["buffer"]["speedup"] < ways["both"]["speedup"]


def test_memory_does_not_grow_with_the_trace(tmp_path):
    peaks = []
    for rounds in (20, 200):
        trace = numbers(tmp_path, [*range(10_000, 11_000)] * rounds)
        tracemalloc.start()
        simulate(trace, "--size 1M")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.3 * peaks[0]


@pytest.mark.parametrize(
    "options",
    [
        "--size 0",
        "--size 1M,x",
        "--size 1M --policy mru",
        "--size 1M --write-miss block",
        "--size 1M --disks 2",
        "--size 1M --keep",
        "--size 1M --process tar",
        "--size 1M --priority a --bypass a",
        "--size 1M --unit time=sectors",
    ],
)
def test_wrong_usage(tmp_path, options):
    status, _, err = run("simulate", numbers(tmp_path, [1]), *options.split())
    assert (status, err.count("\n")) == (2, 1)
