"""How bin/setup.sh gets Debian packages, against stand-ins for apt."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

from children import needs_root

SETUP = (Path(__file__).parents[2] / "bin/setup.sh").read_text()


@pytest.fixture
def tools(tmp_path):
    """A PATH with git, but no fusermount3 and no libfuse, on a release that has renamed libfuse2."""
    scripts = {"git": "", "ldconfig": "", "apt-cache": "echo libfuse2t64", "apt-get": 'echo "$*" >> calls'}
    for name, body in scripts.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    tmp_path.chmod(0o755)
    return tmp_path


def need(tools, packages, **popen):
    command = [shutil.which("bash"), "-euc", f"root=.\n{SETUP}\nneed_packages {packages}"]
    return subprocess.run(command, capture_output=True, text=True, cwd=tools, env={"PATH": "."}, **popen)


def test_nothing_is_done_when_nothing_is_missing(tools):
    done = need(tools, "git")
    assert (done.returncode, done.stderr, (tools / "calls").exists()) == (0, "", False)


@needs_root
def test_root_installs_only_what_is_missing(tools):
    done = need(tools, "fuse3 git libfuse2")
    assert (done.returncode, done.stdout) == (0, "")
    update, install = (tools / "calls").read_text().splitlines()
    assert update.startswith("update")
    assert install.startswith("install -y")
    assert install.endswith(" fuse3 libfuse2t64")


def test_anyone_else_is_given_the_command(tools):
    done = need(tools, "fuse3 git libfuse2", user=65534 if os.geteuid() == 0 else None)
    assert (done.returncode, done.stdout) == (1, "")
    assert done.stderr.endswith("run: sudo apt-get install fuse3 libfuse2t64\n")
