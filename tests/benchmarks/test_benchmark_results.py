"""The statistics, the verdicts and the figures page, on made-up samples."""

import json
from pathlib import Path

import pytest

from dirprio import DirprioError
from examples.benchmarks import page, results, tables
from examples.benchmarks.__main__ import PAGE, choose_contestants, command_line, main, make_parser
from examples.benchmarks.benchmark import Target, turns
from examples.benchmarks.cases import BENCHMARKS
from examples.benchmarks.rig.contestants import PROGRAMS

SAMPLE = Path(__file__).with_name("result-version-1.json")
SUMMARY = results.summarize(
    {
        "plain": [{"time": 10, "reads": 0}, {"time": 90, "reads": 0}, {"time": 20, "reads": 0}],
        "dirprio": [{"time": 5, "reads": 2}],
        "dirprio-lru": [{"time": 25, "reads": 8}],
        "fusepy": [{"time": 30, "reads": 2}],
        "fusepy-lru": [{"time": 40, "reads": 8}],
    }
)


def test_an_outlier_shows_in_the_spread_and_not_in_the_median():
    assert SUMMARY["plain"]["time"] == {"median": 20, "min": 10, "max": 90}


def test_percentiles_go_by_nearest_rank():
    values = list(range(200, 0, -1))
    assert [results.percentile(values, percent) for percent in (50, 99, 100)] == [100, 198, 200]
    assert results.percentile([7], 99) == 7


@pytest.mark.parametrize(
    ("terms", "value", "met", "with_fusepy"),
    [
        ({"against": "plain", "at_most": 0.25}, 0.25, True, 1.5),
        ({"against": "plain", "at_most": 0.24}, 0.25, False, 1.5),
        ({"against": "plain", "at_least": 0.3}, 0.25, False, 1.5),
        ({"against": "dirprio-lru", "at_least": 0.1, "at_most": 0.3}, 0.2, True, 0.75),
        ({"against_metric": "reads", "at_most": 3}, 2.5, True, 15),
        ({"at_most": 0}, 5, False, 30),
        ({"against": "plain"}, 0.25, None, 1.5),
        ({"contestant": "fusepy", "against": "plain", "at_most": 1}, 1.5, False, None),
        ({"against": "vmtouch", "at_most": 5}, None, None, None),
        ({"against": "plain", "against_metric": "reads", "at_most": 5}, None, None, None),
    ],
)
def test_verdicts(terms, value, met, with_fusepy):
    verdict = results.judge(Target("label", "time", **terms), SUMMARY)
    assert (verdict["value"], verdict["met"], verdict["fusepy_value"]) == (value, met, with_fusepy)


def test_each_run_has_everyone_and_starts_one_later():
    assert "".join(name for _, name in turns("abc", 3)) == "abcbcacab"


def test_numbers_never_take_an_exponent():
    shown = [tables.number(value) for value in (0, 0.00001234, 0.01234, 99.96, 1234567.8)]
    assert shown == ["0", "0.0000123", "0.0123", "100", "1,234,568"]


@pytest.mark.parametrize("benchmark", BENCHMARKS.values(), ids=BENCHMARKS)
def test_a_benchmark_is_judged_on_contestants_that_run_and_has_its_place_on_the_page(benchmark):
    for target in benchmark.targets:
        assert {target.contestant, target.against} - {None} <= set(benchmark.contestants)
        assert {target.metric, target.against_metric} - {None} <= set(benchmark.metrics)
    assert {name.partition("-")[0] for name in benchmark.contestants} <= set(PROGRAMS)
    assert f"<!-- results: {benchmark.name} -->" in PAGE.read_text()


SMALL_PAGE = """\
<!-- targets -->
| Benchmark | Figure | Target | Measured | | With fusepy |
|---|---|---|---|---|---|
| [write](#writing) | another's row | | 1 | | |
| [case1](#case-1-a-loop) | stale | | 1 | | |
<!-- end -->
<!-- hardware -->
<!-- end -->
### Case 1: a loop
<!-- results: case1 -->
stale
<!-- end -->
commentary
### Writing
<!-- results: write -->
kept
<!-- end -->
"""


def test_report_replaces_only_its_own_section_and_rows(tmp_path):
    path = tmp_path / "page.md"
    path.write_text(SMALL_PAGE)
    assert main(["report", str(SAMPLE), "--page", str(path)]) == 0
    text = path.read_text()
    assert text.endswith(SMALL_PAGE.partition("stale\n")[2]) and "stale" not in text
    assert "20 (10 to 90)" in page.marked(text, "results: case1")
    *own, other = page.marked(text, "targets").splitlines()[2:]
    assert "another's row" in other and all(row.startswith("| [case1](#case-1-a-loop) |") for row in own)
    assert "**missed**" in "".join(own) and "missed" not in page.marked(text, "results: case1")
    assert (tmp_path / "figures" / "case1.png").read_bytes().startswith(b"\x89PNG")


def test_the_hardware_is_stated_once_for_each_machine():
    result = results.load(SAMPLE)
    text = page.publish(SMALL_PAGE, result, "plot.png")
    assert page.publish(text, result, "plot.png") == text and text.count(result["hardware"]) == 1
    for name in ("write", "case1"):
        text = page.publish(text, result | {"name": name, "hardware": "an abacus"}, "plot.png")
    assert page.marked(text, "hardware") == f"{result['hardware']}.\n\n`case1`, `write` ran on an abacus."
    text = page.publish(text, result, "plot.png")
    assert page.marked(text, "hardware").endswith("\n`write` ran on an abacus.") and text.count("abacus") == 1


def test_every_row_of_the_real_page_links_to_a_section():
    before = PAGE.read_text()
    after = page.publish(before, results.load(SAMPLE), "plot.png")  # refuses a row whose heading is gone
    others = [
        [row for row in text.splitlines() if row.startswith("| [") and "[case1]" not in row]
        for text in (before, after)
    ]
    assert others[0] == others[1] != []


def test_a_renamed_section_is_noticed():
    with pytest.raises(DirprioError, match="links to #writing"):
        page.publish(SMALL_PAGE.replace("### Writing", "### Writes"), results.load(SAMPLE), "plot.png")


def test_a_marker_without_its_end_does_not_swallow_the_next_section():
    with pytest.raises(DirprioError, match="add the lines <!-- results: case1 -->"):
        page.publish(SMALL_PAGE.replace("stale\n<!-- end -->", ""), results.load(SAMPLE), "plot.png")


@pytest.mark.parametrize("content", ["", "[]", json.dumps({"version": 2})])
def test_other_files_are_not_taken_for_results(tmp_path, content):
    (tmp_path / "x.json").write_text(content)
    with pytest.raises(DirprioError, match="not a benchmark result"):
        results.load(tmp_path / "x.json")


def test_a_misspelt_contestant_is_refused_with_the_choices():
    assert choose_contestants(BENCHMARKS["write"], ["rclone", "plain"], strict=True) == ["plain", "rclone"]
    with pytest.raises(DirprioError, match="choose from plain, bindfs"):
        choose_contestants(BENCHMARKS["write"], ["bindsf"], strict=True)


def test_the_stated_command_has_the_options_that_matter_to_that_benchmark():
    args = make_parser().parse_args(["all", "--target", "short", "--runs", "5", "--work", "/somewhere"])
    assert command_line(BENCHMARKS["case2"], args) == "examples/benchmarks/run case2 --runs 5 --target short"
    assert command_line(BENCHMARKS["case1"], args) == "examples/benchmarks/run case1 --runs 5"
