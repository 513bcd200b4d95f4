"""The demo, from the checkout and from a wheel, and the examples."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from dirprio import mounts
from harness import DIRPRIO, eventually

CHECKOUT = Path(__file__).parents[2]


@pytest.fixture
def scratch(place, monkeypatch):
    """The temporary directory of what the test runs, which must leave it empty."""
    monkeypatch.setenv("TMPDIR", str(place))
    yield place
    assert list(place.iterdir()) == []


def output_of(*command, **popen):
    done = subprocess.run(command, capture_output=True, text=True, **popen)
    assert (done.returncode, done.stderr) == (0, ""), done
    return done.stdout


def check_demo(output, driver):
    assert f"{driver} driver" in output
    assert re.search(r"Read from the source +60 MiB +33 MiB +45.0 % less", output), output
    assert re.search(r"The paper: disk I/Os +8,251 +4,991 +39.5 % less", output)


def test_the_demo_on_fusepy(scratch, state_home):
    check_demo(output_of(*DIRPRIO, "demo", "--driver", "fusepy"), "fusepy")
    assert not [path for path in state_home.rglob("*") if path.is_file()]


def test_an_installed_wheel_runs_the_demo(scratch, tmp_path):
    copy, installed = tmp_path / "copy", tmp_path / "installed"
    shutil.copytree(CHECKOUT / "dirprio", copy / "dirprio", ignore=shutil.ignore_patterns("__pycache__"))
    sources = {str(path.relative_to(copy)) for path in copy.rglob("*") if path.is_file()}
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(CHECKOUT / name, copy)
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--no-isolation"], cwd=copy, check=True)
    (wheel,) = copy.glob("dist/*.whl")
    with zipfile.ZipFile(wheel) as archive:
        assert {name for name in archive.namelist() if name.startswith("dirprio/")} == sources
    pip = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-index",
        "--no-deps",
        "--no-compile",
        "--target",
        installed,
    ]
    subprocess.run([*pip, wheel], check=True)
    environment = {**os.environ, "PYTHONPATH": str(installed)}
    check_demo(output_of(installed / "bin/dirprio", "demo", cwd="/", env=environment), "kernel")


def test_a_demo_that_is_stopped_cleans_up(scratch):
    def mounted():
        return [entry for entry in mounts.dirprio_mounts() if entry.mountpoint.startswith(str(scratch))]

    with subprocess.Popen([*DIRPRIO, "demo"], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as demo:
        eventually(mounted, 30)
        demo.terminate()
        assert demo.communicate()[1] == b""
    assert not mounted()


def test_protected_headers_are_read_once_in_a_build(scratch):
    output = output_of(sys.executable, CHECKOUT / "examples/protect_headers.py")
    plain_kib, protected_kib = map(int, re.findall(r"(\d+) KiB", output))
    assert 0 < protected_kib < plain_kib / 4


def test_a_kept_dataset_hits_as_often_as_it_fits_and_its_index_never_misses(scratch):
    output = output_of(sys.executable, CHECKOUT / "examples/hot_dataset.py")
    without, kept = (
        re.findall(r"0 misses in index, (\d+)% hits", part) for part in output.split("with --keep")
    )
    assert output.count("57% of the rest fits") == 2 and kept == ["0", "57", "57"], output
    assert len(without) == 3 and max(map(int, without)) < 30, output


def test_a_bypassed_backup_leaves_the_working_files_cached(scratch, tmp_path):
    (tmp_path / "dirprio").write_text(f'#!/bin/sh\nexec {shlex.join(DIRPRIO)} "$@"\n')
    (tmp_path / "dirprio").chmod(0o755)
    environment = {**os.environ, "PATH": f"{tmp_path}:{os.environ['PATH']}"}
    output = output_of(CHECKOUT / "examples/exclude_backup.sh", env=environment)
    assert re.findall(r"(\d+%) +1 +\S+/work", output) == ["0%", "100%"], output
