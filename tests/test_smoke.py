"""A short tour that uses every library in setup.cfg. `bin/test --lowest` runs it at their lowest versions."""

import base64
import configparser
import importlib.metadata
import json
import os
import re
import shutil
from pathlib import Path

import pytest
import zstandard
from packaging.requirements import Requirement
from packaging.version import Version

from contents import assert_holds, noise
from harness import dirprio, eventually

DATA = noise(300_000)


def quietly(*arguments):
    """A command's output. A library's warning would show on standard error."""
    done = dirprio(*arguments)
    assert not re.search("Warning|Traceback", done.stderr), done.stderr
    return done.stdout


@pytest.mark.skipif("DIRPRIO_TEST_LOWEST" not in os.environ, reason="only under bin/test --lowest")
def test_the_lowest_versions_are_the_ones_installed():
    setup = configparser.ConfigParser()
    setup.read(Path(__file__).parents[1] / "setup.cfg")
    for requirement in map(Requirement, setup["options"]["install_requires"].split()):
        (lowest,) = (Version(limit.version) for limit in requirement.specifier if limit.operator == ">=")
        assert Version(importlib.metadata.version(requirement.name)) == lowest


def test_a_mount_is_written_follows_its_source_and_reports(mount, driver, source, tmp_path):
    """The fixture then checks that the daemon's log is clean."""
    mounted = mount("--driver", driver, "--disk-cache", tmp_path / "tier", "--disk-size", "16M")
    folder = mounted.path / "folder"
    folder.mkdir()
    quietly("add", folder, "--exclude", "*.o")
    for name in ("file", "unchanged", "excluded.o"):
        (folder / name).write_bytes(DATA)
        assert_holds(source / "folder" / name, DATA)
    quietly("warm", folder)
    (source / "folder/file").write_bytes(DATA[::-1])
    eventually(lambda: (folder / "file").read_bytes() == DATA[::-1])
    (source / "watched/inner").mkdir(parents=True)
    eventually(lambda: list(mounted.path.glob("watched/*")))
    watches = mounted.status()["watch"]["directories"]
    shutil.rmtree(source / "watched")
    eventually(lambda: mounted.status()["watch"]["directories"] < watches)

    status = json.loads(quietly("status", mounted.path, "--json"))
    assert len(DATA) <= status["rules"][0]["resident_bytes"] < 3 * len(DATA)
    assert str(folder) in quietly("status", mounted.path)
    assert re.search(r"^dirprio_\w+_total\{.*\} [1-9]", quietly("metrics", mounted.path), re.MULTILINE)


def test_a_compressed_trace_is_drawn_and_simulated(tmp_path):
    trace, report = tmp_path / "trace.zst", tmp_path / "report.html"
    trace.write_bytes(zstandard.compress(b"".join(b"%d\n" % (number % 50) for number in range(1000))))
    quietly("analyze", trace, "--html", report)
    plots = re.findall(r'src="data:image/svg\+xml;base64,([^"]+)"', report.read_text())
    assert plots and all(b"<svg" in base64.b64decode(plot) for plot in plots)
    assert json.loads(quietly("simulate", trace, "--size", "1M", "--queue", "--json"))


@pytest.mark.parametrize("shell", ["bash", "zsh", "fish"])
def test_completion_is_generated(shell):
    assert "unmount" in quietly("completion", shell)
