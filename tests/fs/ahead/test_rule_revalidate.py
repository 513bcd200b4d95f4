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


class Remounts:
    """Mounts with one disk tier, each over a new sshfs at the same place."""

    def __init__(self, far, mount, tmp_path):
        self._far, self._mount, self._place, self.tier = far, mount, tmp_path / "far", tmp_path / "tier"
        self.mounted = None

    def next(self, *options):
        if self.mounted is not None:
            self.mounted.stop()
        self._far.end_all()
        self.remote = self._far(at=self._place)
        self.mounted = self._mount("--disk-cache", self.tier, *options, source=self.remote.root)
        return self.mounted.path


@pytest.fixture
def remounts(far, server, mount, tmp_path):
    plant(server, NAMES)
    (server / "tools/link").symlink_to("lib/kept")
    return Remounts(far, mount, tmp_path)


def test_a_remounted_tree_needs_no_round_trips(remounts, server, driver):
    dirprio("add", remounts.next("--driver", driver), "--revalidate", "never", "--warm")
    before = seen(server), (server / "tools/link").read_bytes()
    change(server)
    for _ in range(2):
        root = remounts.next("--driver", driver)
        counts = remounts.remote.counts()
        assert (seen(root), (root / "tools/link").read_bytes()) == before
        assert remounts.remote.counts() == counts
    dirprio("evict", root)
    eventually(lambda: shows_the_change(root, server))


def test_saved_names_and_the_sources_new_numbers_are_not_confused(remounts, server):
    contents = plant(server, [f"work/d{number}/file" for number in range(8)])
    dirprio("add", remounts.next() / "tools", "--revalidate", "never", "--warm")
    root = remounts.next()
    assert read_each(root, contents) == contents
    assert seen(root) == seen(server)
    assert len({path.lstat().st_ino for path in root.rglob("*")}) == len(list(server.rglob("*")))


@pytest.mark.parametrize("mishap", ["crash", "damage", "rule-gone"])
def test_saved_names_are_not_used_when_they_may_be_wrong(remounts, server, mishap):
    dirprio("add", remounts.next("--auto-restart", "off"), "--revalidate", "never", "--warm")
    if mishap == "crash":
        change(remounts.next("--auto-restart", "off"))
        remounts.mounted.kill()
    else:
        remounts.mounted.stop()
        change(server)
    if mishap == "damage":
        names = remounts.tier / "dirprio.names"
        names.write_bytes(names.read_bytes()[:-5])
    assert shows_the_change(remounts.next("--saved-rules", "off" if mishap == "rule-gone" else "on"), server)
