import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[3]


def table_rows(script, *options):
    done = subprocess.run(
        [sys.executable, ROOT / "examples" / script, *options], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return [line for line in done.stdout.splitlines() if line.startswith("| ")][1:]


@pytest.mark.parametrize("paper", ["workstation", "messiah", "messiah_parameters"])
def test_the_docs_hold_the_figures_that_the_script_gives(paper):
    rows = table_rows("papers.py", "--only", paper)
    documented = (ROOT / "docs" / "papers.md").read_text().splitlines()
    assert len(rows) > 5 and [row for row in rows if row not in documented] == []


def test_the_database_workload_keeps_its_published_mix():
    rows = table_rows("papers.py", "--only", "database", "--quick")
    ours = {row.split(" | ")[0]: row.split(" | ")[2].split()[0] for row in rows}
    assert int(ours["| Workload: writes"]) == pytest.approx(62, abs=2)
    assert int(ours["| 4K blocks: write hits"]) == pytest.approx(89, abs=2)


def test_the_speed_benchmark_runs():
    rows = table_rows("simulator_speed.py", "--references", "160", "--runs", "1")
    assert [row.split(" | ")[1] for row in rows[:2]] == ["160", "1,600"]


def test_the_advice_benchmark_finds_the_headers():
    rows = table_rows("advise_speed.py", "--events", "400", "--runs", "1")
    assert [row.split(" | ")[0] for row in rows] == ["| 400", "| 4,000"] and "include" in rows[1]
