import os
import random
import subprocess

import pytest

from dirprio.analysis.advice import sampling
from dirprio.analysis.traces.events import Columns, Event
from trace_samples import answer, recording, run, save

K = 1024


def build_beside_a_neighbour():
    """Each compilation reads its source and most of the headers, while a neighbour loops over its files."""
    rng = random.Random(1)
    folders = ["include/linux"] * 6 + ["include/uapi", "arch/x86/include/asm", "arch/x86/include/asm"]
    headers = [f"{rng.choice(folders)}/{number}.h" for number in range(90)]
    reads = []
    for unit in range(12):
        for place, path in enumerate([f"mm/{unit}.c", *(each for each in headers if rng.random() < 0.9)]):
            reads.append(("cc1", path, 8 * K))
            if place % 16 == 0:
                reads.append(("looper", f"data/{place // 16 % 5}", 200 * K))
    return reads


def source_bytes(trace, *directories):
    rules = [word for directory in directories for word in ("--priority", directory)]
    return answer("simulate", trace, "--size", "1000K", *rules)[0]["source_read_bytes"]


@pytest.mark.parametrize("options", [[], ["--for", "cc1"]])
def test_it_finds_the_headers(tmp_path, options):
    trace = recording(tmp_path / "trace", build_beside_a_neighbour())
    found = answer("advise", trace, "--size", "1000K", *options)
    paths = [rule["path"] for rule in found["rules"]]
    assert paths == ["/mnt/project/include", "/mnt/project/arch/x86/include/asm"]
    assert (
        found["with_rules"]["all_source_read_bytes"]
        == source_bytes(trace, *paths)
        < source_bytes(trace, "include")
    )
    assert found["without_rules"]["all_source_read_bytes"] == source_bytes(trace)
    assert all(rule["saved_bytes"] > 0 for rule in found["rules"])


def test_a_tree_that_happens_to_fit_is_narrowed_to_what_is_reused(tmp_path):
    reads = [("make", "tree/Makefile", 1)]
    for unit in range(4):
        reads += [("cc1", "tree/include/h", 128 * K), ("cc1", "tree/arch/include/h", 64 * K)]
        reads += [("cc1", f"tree/mm/{unit}.c", 16 * K), ("looper", "loop/f", 4096 * K)]
    reads.append(reads[0])
    found = answer("advise", recording(tmp_path / "trace", reads), "--size", "512K", "--device", "database")
    assert [rule["trace_path"] for rule in found["rules"]] == ["tree/include", "tree/arch/include"]


def test_the_chosen_process_decides(tmp_path):
    reads = [(process, f"{process}/{number}", 64 * K) for process in "ab" for number in range(6)]
    trace = recording(tmp_path / "trace", reads * 5)
    for process in "ab":
        found = answer("advise", trace, "--size", "512K", "--for", process)
        assert [rule["trace_path"] for rule in found["rules"]] == [process]
        assert found["saved_bytes"] == 4 * 6 * 64 * K
    assert "its readers are a, b" in run("advise", trace, "--size", "1M", "--for", "c")[2]


def test_a_process_that_would_lose_is_named(tmp_path):
    large, small = ("big", "big/f", 512 * K), ("small", "small/f", 128 * K)
    reads = ([large, ("scan", "scan/f", 1024 * K)] + [small] * 4) * 9
    out = run("advise", recording(tmp_path / "trace", reads), "--size", "576K", "--for", "big")[1]
    assert (
        "small would read 2.8 MiB instead of 1.1 MiB" in out
    )  # room for one of its two blocks: 5 misses, not 2


def test_files_beside_a_large_subdirectory_get_a_direct_rule(tmp_path):
    bulk = [("p", f"top/bulk/{number}", 64 * K) for number in range(45)]
    reads = [each for at in range(0, 45, 9) for each in [("p", "top/index", 128 * K), *bulk[at : at + 9]]]
    trace = recording(tmp_path / "trace", reads)
    (rule,) = answer("advise", trace, "--size", "256K")["rules"]
    assert rule["command"] == "dirprio add /mnt/project/top --no-recursive"
    (rule,) = answer("advise", trace, "--size", "256K", "--pin")["rules"]
    assert rule["command"] == "dirprio pin /srv/project/top --max 256K --exclude '*/'"


@pytest.mark.parametrize("size", ["64K", "1G"])
def test_it_says_when_no_rule_would_help(tmp_path, size):
    trace = recording(tmp_path / "trace", [("p", f"{folder}/f", 256 * K) for folder in "ab"] * 5)
    assert answer("advise", trace, "--size", size, "--apply")["rules"] == []
    assert "No rule would help" in run("advise", trace, "--size", size)[1]


def epochs(folder, files=200, count=5):
    rng, reads = random.Random(2), [("python", f"{folder}{n % 7}/{n}", 64 * K) for n in range(files)]
    return [each for _ in range(count) for each in rng.sample(reads, files)]


@pytest.mark.parametrize("folder", ["train/", ""])
def test_a_dataset_that_does_not_fit_is_kept(tmp_path, folder):
    found = answer("advise", recording(tmp_path / "trace", epochs(folder)), "--size", "6400K")
    assert found["with_rules"]["source_reads"] <= 1.02 * (200 + 4 * 100)
    assert [rule["command"] for rule in found["rules"]] == [
        f"dirprio add /mnt/project/{folder}"[:-1] + " --keep"
    ]


def test_a_backup_among_the_hot_files_is_bypassed(tmp_path):
    reads = [
        each
        for n in range(1000)
        for each in [("tar", f"home/{n}", 64 * K), ("app", f"home/{999 - n % 20}", 64 * K)]
    ]
    trace = recording(tmp_path / "trace", reads)
    found = answer("advise", trace, "--size", "1536K")
    assert [rule["command"] for rule in found["rules"]] == [
        "dirprio add /mnt/project/home --bypass --process tar"
    ]
    assert found["with_rules"]["source_read_bytes_by_process"]["app"] == 20 * 64 * K
    assert not any(rule["bypass"] for rule in answer("advise", trace, "--size", "1536K", "--pin")["rules"])


def test_s3fifo_needs_no_rule_against_a_scan(tmp_path):
    hot = [("p", f"hot/{number}", 64 * K) for number in range(10)]
    reads = hot * 3 + [each for n in range(10) for each in [*hot, ("p", f"cold/{n}", 2048 * K)]]
    trace = recording(tmp_path / "trace", reads)
    rules = [answer("advise", trace, "--size", "2M", "--policy", each)["rules"] for each in ("lru", "s3fifo")]
    assert [len(each) for each in rules] == [1, 0]


@pytest.mark.parametrize(
    ("size", "smaller", "larger"), [("1G", 4096, None), ("4M", None, None), ("64K", None, 4096)]
)
def test_it_says_when_another_size_is_better(tmp_path, size, smaller, larger):
    trace = recording(tmp_path / "trace", [("p", f"d/{n}", 64 * K) for n in range(60)] * 9)
    found = answer("advise", trace, "--size", size, "--device", "ssd")
    sizes = [found[key] and found[key]["size_bytes"] // K for key in ("smaller_cache", "larger_cache")]
    assert sizes == [smaller, larger]
    assert ("with --size 4M, misses read 3.8 MiB" in run("advise", trace, "--size", size)[1]) == any(sizes)


def test_a_long_trace_is_searched_to_its_end_and_the_figures_are_exact(tmp_path, monkeypatch):
    calm = [("p", f"small/{number % 4}", K) for number in range(20_000)]
    late = [each for n in range(100) for each in [("p", "hot/f", 128 * K), ("p", f"cold/{n}", 512 * K)]]
    monkeypatch.setattr(sampling, "SAMPLE_WORK", 1000)
    found = answer("advise", recording(tmp_path / "trace", calm + late), "--size", "512K")
    assert found["sampled"] and [rule["trace_path"] for rule in found["rules"]] == ["hot"]
    assert found["saved_bytes"] == 99 * 128 * K


def test_a_sample_of_the_blocks_gives_the_advice_of_the_whole(tmp_path, monkeypatch):
    hot = [("p", f"hot/{number}", 300 * K) for number in range(150)]
    reads = [each for n in range(4) for each in hot + [("p", f"cold/{n}/{m}", 999 * K) for m in range(60)]]
    trace = recording(tmp_path / "trace", reads)
    whole = answer("advise", trace, "--size", "64M")
    monkeypatch.setattr(sampling, "SAMPLE_WORK", 2500)
    sampled = answer("advise", trace, "--size", "64M")
    assert (whole.pop("sampled"), sampled.pop("sampled")) == (False, True)
    assert whole == sampled and whole["rules"]


def test_a_shrunken_file_keeps_exactly_its_share():
    shrinker, size = sampling._Shrinker(5, K), 100 * K
    reads = [Event("read", "f", at, 700, path="d/f", file_size_bytes=size) for at in range(0, size, 700)]
    kept = [event for event, _ in shrinker.shrink(Columns.of(reads))]
    assert [event.offset for event in kept[1:]] == [event.offset + event.length for event in kept[:-1]]
    assert (kept[0].offset, kept[-1].offset + kept[-1].length, kept[0].file_size_bytes) == (0, 20 * K, 20 * K)


def test_the_printed_line_survives_a_shell(tmp_path):
    name = "it's $(false) \n\x1b[1m" + os.fsdecode(b"\xff")
    trace = recording(tmp_path / "trace", [("p", f"{name}/f", K), ("p", "cold/f", 512 * K)] * 5)
    line = run("advise", trace, "--size", "128K")[1].splitlines()[0]
    echoed = subprocess.run(
        ["bash", "-c", 'dirprio() { printf %s "$2"; }; ' + line], capture_output=True, check=True
    )
    assert line.isprintable() and os.fsdecode(echoed.stdout) == f"/mnt/project/{name}"
    status, _, err = run("advise", trace, "--size", "128K", "--apply")
    assert status == 1 and "no rule was set" in err


def test_a_block_trace_has_no_directories(tmp_path):
    status, _, err = run("advise", save(tmp_path, "1\n2\n"), "--size", "1M")
    assert status == 1 and "names no files" in err
