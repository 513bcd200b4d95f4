import os
import random
import subprocess

import pytest

from dirprio.analysis.advice import search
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
    reads = [("p", "top/index", 128 * K), *(("p", f"top/bulk/{number}", 64 * K) for number in range(9))]
    (rule,) = answer("advise", recording(tmp_path / "trace", reads * 5), "--size", "256K")["rules"]
    assert rule["command"] == "dirprio add /mnt/project/top --no-recursive"


@pytest.mark.parametrize("size", ["64K", "1G"])
def test_it_says_when_no_rule_would_help(tmp_path, size):
    trace = recording(tmp_path / "trace", [("p", f"{folder}/f", 256 * K) for folder in "ab"] * 5)
    assert answer("advise", trace, "--size", size, "--apply")["rules"] == []
    assert "No rule would help" in run("advise", trace, "--size", size)[1]


def test_figures_come_from_the_whole_of_a_long_trace(tmp_path, monkeypatch):
    trace = recording(tmp_path / "trace", [("p", "hot/f", K), ("p", "cold/f", 128 * K)] * 2500)
    monkeypatch.setattr(search, "SEARCH_EVENTS", 100)
    assert answer("advise", trace, "--size", "128K")["saved_bytes"] == 2499 * K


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
