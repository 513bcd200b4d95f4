"""A mount that also fails on leaked descriptors."""

import collections
import contextlib
import os
from pathlib import Path

from contents import describe_tree
from harness import Deadline, Mount
from modes import MODES

LOW_DESCRIPTOR_LIMIT = ["sh", "-c", 'ulimit -n 1024; exec "$@"', "sh"]  # a prefix for the daemon


def descriptors(pid):
    """What a process has open, as a multiset of names."""
    names = collections.Counter()
    for link in Path(f"/proc/{pid}/fd").iterdir():
        try:
            names[os.readlink(link)] += 1
        except FileNotFoundError:
            continue
        except OSError as error:  # a path too long to tell
            names[f"({error.strerror})"] += 1
    return names


@contextlib.contextmanager
def no_leaked_descriptors(mounted):
    """In the end, once idle, the daemon holds no more than it held at first, but for its disk tier."""
    before = descriptors(mounted.process.pid)
    yield
    tier = f"{mounted.log_path.parent}/tier/"
    deadline = Deadline(15)
    while True:
        added = descriptors(mounted.process.pid) - before
        leaked = [
            name for name in added.elements() if not name.startswith(tier) or name.endswith("(deleted)")
        ]
        if not leaked:
            return
        assert deadline.wait(0.05), f"{len(leaked)} leaked descriptors: {leaked[:20]}"


@contextlib.contextmanager
def checked_mount(mode_name, scratch, *options, source=None, prefix=()):
    """Mount in one of MODES, with all its folders and saved state in `scratch`."""
    mode = MODES[mode_name]
    source, path = source or scratch / "the source, really", scratch / "mount"
    source.mkdir(exist_ok=True)
    path.mkdir()
    prefix = ["env", f"XDG_STATE_HOME={scratch / 'state'}", *prefix]
    mounted = Mount(source, path, [*mode.options(scratch), *options], scratch / "daemon.log", prefix)
    try:
        with no_leaked_descriptors(mounted):
            if mode.protected:
                mounted.call("add", path="")
            yield mounted
    finally:
        mounted.stop()


def assert_mirrors_source(mounted, name="", afresh=True):
    """Once all is written out, a tree looks the same through the mount as in the source."""
    mounted.call("flush")
    # sshfs can cache a listing with the hidden name of a deleted file, if that goes while it is listed.
    closing, top = Deadline(1), f"{mounted.source / name}/"
    while any(
        each.startswith(top) and each.endswith("(deleted)") for each in descriptors(mounted.process.pid)
    ):
        if not closing.wait():
            break

    # Changes made in the source, and on fusepy those made under another name, take a moment to show.
    deadline = Deadline(3)
    while difference := _first_difference(mounted.path / name, mounted.source / name, afresh):
        assert deadline.wait(0.05), difference


def _first_difference(in_mount, in_source, afresh):
    try:
        seen, real = describe_tree(in_mount, afresh=afresh), describe_tree(in_source)
    except OSError as error:
        return repr(error)
    for path in sorted(seen.keys() | real.keys()):
        if seen.get(path) != real.get(path):
            return f"{path!r} is {seen.get(path)} in the mount and {real.get(path)} in the source"
    return None
