"""The daemon and a program that fills a large shared mapping share a memory cgroup of version 1."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from children import needs_root
from harness import MIB, PATIENCE_SECONDS, eventually

OWN = re.search(r"^\d+:memory:/(.*)$", Path("/proc/self/cgroup").read_text(), re.MULTILINE)
FILL = """
import mmap, os, sys
fd = os.open(sys.argv[1], os.O_RDWR | os.O_CREAT)
os.ftruncate(fd, 150 << 20)
with mmap.mmap(fd, 0) as pages:
    for _ in range(150):
        pages.write(b"x" * (1 << 20))
    pages.flush()
"""


@pytest.fixture
def limited():
    """The start of a command that runs under the limit."""
    group = Path("/sys/fs/cgroup/memory", OWN[1], f"dirprio-mapping-{os.getpid()}")
    group.mkdir()
    try:
        (group / "memory.limit_in_bytes").write_text(str(110 * MIB))
        yield ["sh", "-c", f'echo $$ > {group}/cgroup.procs && exec "$@"', "sh"]
    finally:
        eventually(lambda: not (group / "cgroup.procs").read_text())
        group.rmdir()


@needs_root
@pytest.mark.skipif(not OWN, reason="only version 1 of the memory controller waits for writeback")
def test_neither_waits_for_the_other_for_ever(limited, mount, source):
    mounted = mount("--size", "32M", prefix=limited)
    writer = subprocess.Popen([*limited, sys.executable, "-c", FILL, mounted.path / "file"])
    try:
        assert writer.wait(2 * PATIENCE_SECONDS) == 0
    finally:
        if writer.poll() is None:
            subprocess.run(["umount", "--force", mounted.path], check=False)
            writer.kill()
    assert (source / "file").read_bytes() == b"x" * (150 * MIB)
