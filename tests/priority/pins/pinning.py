"""What the tests of `dirprio pin` share. They ask the kernel, not dirprio, what is locked."""

import os
import re
from collections import Counter
from pathlib import Path

import dirprio
from harness import KIB, eventually

PAGE = os.sysconf("SC_PAGESIZE")


def write(path, size_bytes=PAGE):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(os.urandom(size_bytes))


def pid():
    return dirprio.pin_status()["pid"]


def locked_by_path(top):
    """The bytes of each file beneath `top` that are in memory and in a locked mapping."""
    smaps = os.fsdecode(Path(f"/proc/{pid()}/smaps").read_bytes())
    pattern = rf" {re.escape(str(top))}/(.*)\n(?:.*\n)*?Rss: +(\d+) kB\n(?:.*\n)*?VmFlags:(.*)"
    found = Counter()
    for path, kib, flags in re.findall(pattern, smaps):
        found[path] += int(kib) * KIB if "lo" in flags.split() else 0
    return dict(found)


def sizes_by_path(top):
    files = (Path(folder, name) for folder, _, names in os.walk(top) for name in names)
    sizes = {str(path.relative_to(top)): path.stat().st_size for path in files}
    return {path: size + -size % PAGE for path, size in sizes.items() if size}


def await_all_locked(top):
    """Until the kernel holds just the files that are there, whole, and dirprio says so."""
    wanted = sizes_by_path(top)

    def agrees():
        return locked_by_path(top) == wanted and the_pin(top)["locked_bytes"] == sum(wanted.values())

    try:
        eventually(agrees, 30)
    except AssertionError:
        assert locked_by_path(top) == wanted
        raise


def the_pin(top):
    [found] = [each for each in dirprio.pins() if each["path"] == str(top)]
    return found
