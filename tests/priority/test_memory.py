"""The daemon's memory: its bound, `resize`, and giving way."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from harness import KIB, MIB, dirprio, eventually
from trees import UNCACHED, fill, pools


def sparse(path, size):
    path.parent.mkdir(exist_ok=True)
    with open(path, "wb") as file:
        file.truncate(size)


def cat(*paths):
    subprocess.run(["cat", *paths], stdout=subprocess.DEVNULL, check=True)


@pytest.fixture
def cgroup(tmp_path):
    """A command prefix that runs under a 256 MiB limit, beneath the cgroup that the tests are in."""
    memberships = Path("/proc/self/cgroup").read_text()
    if own := re.search(r"^\d+:memory:/(.*)$", memberships, re.MULTILINE):
        parent, limit = Path("/sys/fs/cgroup/memory", own[1]), "memory.limit_in_bytes"
    else:
        parent, limit = Path("/sys/fs/cgroup", memberships.rpartition("0::/")[2].strip()), "memory.max"
    path = parent / f"dirprio-test-{os.getpid()}"
    try:
        path.mkdir()
        (path / limit).write_text(str(256 * MIB))
    except OSError as error:
        if path.exists():
            path.rmdir()
        pytest.skip(f"cannot make a memory cgroup here: {error}")
    yield ["sh", "-c", f'echo $$ > {path}/cgroup.procs && exec "$@"', "sh"]
    eventually(lambda: not (path / "cgroup.procs").read_text())
    path.rmdir()


def test_memory_stays_within_its_bound_for_tiny_and_huge_files(mount, source, driver):
    files = 12_000 if driver == "kernel" else 3_000  # fusepy takes several requests for each
    fill(source / "tiny", files, 10)
    sparse(source / "huge", 512 * MIB)
    mounted = mount("--driver", driver, "--size", "32M", "--priority", "tiny")
    for _ in range(2):
        subprocess.run("find tiny -type f | xargs cat >/dev/null", shell=True, cwd=mounted.path, check=True)
        cat(mounted.path / "huge")
    peak = re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{mounted.process.pid}/status").read_text())
    assert int(peak[1]) * KIB <= 32 * MIB + 64 * MIB + 600 * files


def test_resize_works_live_and_returns_the_memory(mount, source):
    sparse(source / "kept" / "file", 8 * MIB)
    sparse(source / "other", 100 * MIB)
    mounted = mount("--size", "128M", "--priority", "kept", *UNCACHED)
    cat(mounted.path / "kept" / "file", mounted.path / "other")
    before = mounted.status()["rss_bytes"]
    dirprio("resize", "16M", mounted.path)
    assert pools(mounted) == (8 * MIB, 8 * MIB)
    assert mounted.status()["rss_bytes"] < before - 80 * MIB
    dirprio("resize", "64M", mounted.path)
    cat(mounted.path / "other")
    assert pools(mounted) == (8 * MIB, 56 * MIB)


def test_the_default_size_lies_within_the_cgroups_limit(cgroup, mount):
    assert 32 * MIB <= mount(prefix=cgroup).status()["size_bytes"] <= 64 * MIB


NEIGHBOUR = """
import sys, time
held = []
for _ in range(80):
    held.append(b"x" * (2 << 20))
    time.sleep(0.03)
print("grown", flush=True)
sys.stdin.read()
"""


def test_the_cache_gives_way_to_a_growing_neighbour_and_grows_back(cgroup, mount, source):
    sparse(source / "kept" / "file", 8 * MIB)
    sparse(source / "other", 200 * MIB)
    mounted = mount("--size", "160M", "--priority", "kept", *UNCACHED, prefix=cgroup)
    cat(mounted.path / "kept" / "file", mounted.path / "other")
    assert sum(pools(mounted)) == 160 * MIB
    command = [*cgroup, sys.executable, "-c", NEIGHBOUR]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as neighbour:
        assert neighbour.stdout.readline() == b"grown\n"
        status = mounted.status()
        assert status["size_bytes"] == 160 * MIB and status["effective_size_bytes"] < 64 * MIB
        assert status["rss_bytes"] < 96 * MIB
        assert status["pools"]["protected"]["bytes"] == 8 * MIB
    assert neighbour.returncode == 0
    eventually(lambda: mounted.status()["effective_size_bytes"] == 160 * MIB)
    cat(mounted.path / "other")
    assert sum(pools(mounted)) == 160 * MIB
