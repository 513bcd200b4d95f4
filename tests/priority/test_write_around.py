"""A long write to a local source leaves the normal pool alone."""

import os

from contents import assert_holds, noise, opened
from harness import MIB


def test_only_the_start_of_a_long_write_is_admitted_unless_it_is_protected(source, mount):
    (source / "hot").mkdir()
    # Otherwise a pause in the writes would close the file, and that close could pass for someone else's.
    mounted, data = mount("--size", "64M", "--priority", "hot", "--track-opens", "on"), noise(10 * MIB)
    for name in ("plain", "hot/protected"):
        (mounted.path / name).write_bytes(data)
    resident = [each["resident_bytes"] for each in mounted.call("resident", paths=["plain", "hot"])]
    assert 8 * MIB <= resident[0] < 9 * MIB and resident[1] == 10 * MIB
    assert_holds(mounted.path / "plain", data)  # which caches all of it, so the next write must update that
    with opened(mounted.path / "plain", os.O_WRONLY) as fd:
        os.pwrite(fd, bytes(MIB), 9 * MIB)
    assert_holds(mounted.path / "plain", data[: 9 * MIB] + bytes(MIB))
