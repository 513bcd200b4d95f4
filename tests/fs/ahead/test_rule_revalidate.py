"""`add --revalidate`."""

import os
import time

import pytest

from far_trees import NO_SOURCE_CACHE, plant, read_each
from harness import dirprio, eventually

NAMES = ["tools/edited", "tools/removed", "tools/lib/kept", "work/edited"]
SHORT = ("--revalidate", "0.05")


def seen(root, folder="tools"):
    """All that can be learned about a folder."""
    files = {name: (root / folder / name).read_bytes() for name in ("edited", "lib/kept")}
    return (
        files,
        sorted(os.listdir(root / folder)),
        (root / folder / "new").exists(),
        (root / folder / "removed").exists(),
    )


def change(server):
    for name in ("tools/edited", "tools/new", "work/edited"):
        (server / name).write_text("changed")
    (server / "tools/removed").unlink()


def shows_the_change(root, server, folder="tools"):
    try:
        return seen(root, folder) == seen(server, folder)
    except OSError:  # a file was replaced between its open and its read
        return False


@pytest.mark.parametrize("ended_by", ["evict", "remove", "add", "rename"])
def test_never_holds_until_something_ends_it(far, server, mount, driver, ended_by):
    plant(server, NAMES)
    mounted = mount("--driver", driver, *SHORT, source=far(NO_SOURCE_CACHE).root)
    root, folder = mounted.path, "tools"
    dirprio("add", root / "tools", "--revalidate", "never")
    time.sleep(0.1)
    before = seen(root)
    read_each(root, NAMES)
    change(server)
    eventually(lambda: (root / "work/edited").stat().st_size == len("changed"))
    assert seen(root) == before
    if ended_by == "rename":
        (root / "tools/edited").rename(root / "work/moved")
        eventually(lambda: (root / "work/moved").stat().st_size == len("changed"))
    else:
        dirprio(ended_by, root / "tools")
        eventually(lambda: shows_the_change(root, server, folder))


def test_a_rule_can_be_stricter_than_its_mount(far, server, mount):
    contents = plant(server, NAMES)
    root = mount("--revalidate", "600", source=far(NO_SOURCE_CACHE).root).path
    read_each(root, NAMES)
    seen(root)
    dirprio("add", root / "tools", *SHORT)
    change(server)
    eventually(lambda: (root / "tools/edited").stat().st_size == len("changed"))
    assert (root / "work/edited").read_bytes() == contents["work/edited"]


def test_the_mounts_own_changes_show_under_never(far, server, mount, driver):
    plant(server, NAMES)
    root = mount("--driver", driver, source=far().root).path
    dirprio("add", root / "tools", "--revalidate", "never", "--warm")
    seen(root)
    change(root)
    after = seen(root)
    eventually(lambda: after == seen(server))  # sshfs hides a deleted file until we have closed it


def test_a_local_source_is_still_watched_under_never(source, mount):
    plant(source, NAMES)
    root = mount().path
    dirprio("add", root / "tools", "--revalidate", "never")
    seen(root)
    change(source)
    eventually(lambda: shows_the_change(root, source))
