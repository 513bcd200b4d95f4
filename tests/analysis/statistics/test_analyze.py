import random
import re

import pytest

from dirprio.analysis.statistics.stack import LruStack
from trace_samples import SAMPLES, answer, recording, run, save


def test_the_figures_of_a_small_trace(tmp_path):
    rows = [
        "time,process,path,op,offset,size,latency_ms",
        "10,cat,a/x,read,0,1024,2",
        "11,cat,a/x,read,1024,1024,2",
        "12,ed,b/y,write,0,1024,8",
        "14,cat,a/x,read,0,1024,",
    ]
    found = answer("analyze", save(tmp_path, "\n".join(rows)), "--block-size", "1K")
    assert (found["read_write_ratio"], found["duration_seconds"], found["rereference_share"]) == (3, 4, 0.25)
    assert found["run_bytes"]["histogram"] == [{"from": 1024, "count": 2}, {"from": 2048, "count": 1}]
    assert (found["seek_bytes"], found["file_changes"], found["sequential_share"]) == (None, 2, 0.25)
    assert found["service_nanoseconds"]["mean"] == 4e6
    assert found["service_nanoseconds"]["median"] == pytest.approx(2e6, rel=0.06)
    assert found["working_set"]["bytes"] == 3072
    assert [window["mean_bytes"] for window in found["working_set"]["windows"]] == [1024, 2048, 3072]
    assert found["miss_ratio_curve"] == [{"size_bytes": 3072, "hits": 1, "miss_ratio": pytest.approx(2 / 3)}]
    assert [(each["path"], each["read_bytes"], each["footprint_bytes"]) for each in found["directories"]] == [
        ("a", 3072, 2048),
        ("b", 0, 1024),
    ]
    assert [(each["name"], each["writes"]) for each in found["processes"]] == [("cat", 0), ("ed", 1)]


def test_the_working_set_is_the_mean_of_whole_windows(tmp_path):
    blocks = random.Random(3).choices(range(30), k=77)
    found = answer("analyze", save(tmp_path, "".join(f"{n}\n" for n in blocks)), "--block-size", "1K")
    for power, window in enumerate(found["working_set"]["windows"]):
        sizes = [len(set(blocks[at : at + 2**power])) * 1024 for at in range(len(blocks) - 2**power + 1)]
        assert window == {"requests": 2**power, "mean_bytes": sum(sizes) // len(sizes)}
    assert power == 6


def test_seeks_go_either_way(tmp_path):
    found = answer("analyze", save(tmp_path, "5\n6\n11\n0\n"), "--block-size", "1K")
    assert found["seek_bytes"]["histogram"] == [{"from": 4096, "count": 1}, {"from": 8192, "count": 1}]
    assert found["seek_bytes"]["mean"] == (4 + 12) * 1024 / 2


def test_stack_distances_match_a_plain_list():
    rng, stack, recent = random.Random(1), LruStack(), []
    for _ in range(6000):
        key = int(1500 * rng.random() ** 2)
        expected = None
        if key in recent:
            expected = sum(each % 7 + 1 for each in recent[recent.index(key) :])
            recent.remove(key)
        recent.append(key)
        assert stack.use(key, key % 7 + 1) == expected


def test_the_curve_agrees_with_the_simulator_when_blocks_are_short(tmp_path):
    rng = random.Random(2)
    files = [("cc", f"d/{number}", rng.randrange(1, 4097)) for number in range(60)]
    trace = recording(tmp_path / "trace", rng.choices(files, k=800), block_size_bytes=4096)
    curve = answer("analyze", trace)["miss_ratio_curve"]
    sizes = ",".join(str(point["size_bytes"]) for point in curve)
    rows = answer("simulate", trace, "--size", sizes, "--jobs", "1")
    assert len(curve) > 20
    assert [row["hits"] for row in rows] == [point["hits"] for point in curve]


def test_the_page_stands_alone_and_names_stay_text(tmp_path):
    name = "<script>$x^$\x1b[2J\udcff"
    trace = recording(tmp_path / "<i>", [(name, f"{name}/f", 99_000)] * 3)
    status, out, _ = run("analyze", trace, "--html", tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert status == 0 and "\x1b" not in out + page
    assert "<script" not in page and "<i>" not in page and "&lt;script&gt;" in page
    addresses = re.findall(r'(?:src|href)="([^"]*)', page)
    assert len(addresses) == 3 and all(each.startswith("data:image/svg+xml") for each in addresses)


def test_the_page_never_replaces_the_trace(tmp_path):
    trace = save(tmp_path, SAMPLES["msr"])
    assert run("analyze", trace, "--html", trace)[0] == 1
    assert trace.read_text() == SAMPLES["msr"]


@pytest.mark.parametrize("command", ["analyze --html {}.html", "simulate --size 1M --queue"])
def test_a_trace_with_no_requests(tmp_path, command):
    trace = recording(tmp_path / "trace", [])
    status, out, err = run(*command.format(trace).split(), trace)
    assert status == 0 and out and "the recording is empty" in err
