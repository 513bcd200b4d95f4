"""Several processes make, move and remove the same few names at once, in the mount and in its source."""

import contextlib
import errno
import os
import random
import time
from functools import partial

import pytest

from checked_mount import assert_mirrors_source, checked_mount
from children import Child, wait_for_all
from contents import opened
from modes import MODES, MOUNTED, narrowed
from patched_daemon import patched

STEPS = int(os.environ.get("DIRPRIO_TEST_STEPS", 1000))
SEED = int(os.environ.get("DIRPRIO_TEST_SEED", 1))
LOST_A_RACE = {errno.ENOENT, errno.EEXIST, errno.ENOTEMPTY, errno.ENOTDIR, errno.EISDIR, errno.EINVAL}


def write(path, chance):
    with opened(path, os.O_WRONLY | os.O_CREAT) as fd:
        os.pwrite(fd, chance.randbytes(chance.choice([10, 5000])), chance.choice([0, 3000]))


def truncate(path, chance):
    with opened(path, os.O_WRONLY) as fd:
        os.ftruncate(fd, chance.choice([0, 4000]))


def stir(root, seed, tolerated, pause_seconds, is_source=False):
    """Directories are named in capitals, at up to two levels, and files in lower case."""
    chance = random.Random(SEED * 100 + seed)

    def folder(least=0):
        return root.joinpath(*chance.choices("AB", k=chance.randint(least, 2)))

    def file():
        return folder() / chance.choice("abc")

    actions = [
        lambda: write(file(), chance),
        lambda: write(file(), chance),
        lambda: file().read_bytes(),
        lambda: file().stat(),
        lambda: truncate(file(), chance),
        lambda: file().chmod(chance.choice([0o600, 0o644])),
        lambda: file().rename(file()),
        lambda: file().unlink(),
        lambda: os.listdir(folder()),
        lambda: folder(1).mkdir(),
        lambda: folder(1).rmdir(),
        lambda: folder(1).rename(folder(1)),
    ]
    if not is_source:  # where inotify can hide these, as docs/guarantees.md says
        actions += [lambda: os.link(file(), file()), lambda: os.truncate(file(), chance.choice([0, 4000]))]
    for _ in range(STEPS):
        time.sleep(pause_seconds)  # or the process in the source would be done before the others had begun
        try:
            chance.choice(actions)()
        except OSError as error:
            if error.errno not in tolerated:
                raise


def race(roots, tolerated, pause_seconds=0, source=None):
    racers = [
        partial(stir, root, seed, tolerated, pause_seconds, root == source) for seed, root in enumerate(roots)
    ]
    wait_for_all([Child(racer) for racer in racers])


@pytest.mark.parametrize("mode", narrowed("plain", "kernel", "kernel-journal", "fusepy", "fusepy-direct"))
def test_racing_within_the_mount_gives_only_the_errors_of_a_lost_race(tmp_path, mode):
    if mode == "plain":
        race([tmp_path] * 4, LOST_A_RACE)
        return
    with checked_mount(mode, tmp_path, "--size", "64K") as mounted:
        race([mounted.path] * 4, LOST_A_RACE)
        assert_mirrors_source(mounted, afresh=False)


@pytest.mark.parametrize("mode", [name for name in MOUNTED if not MODES[name].write_back])
def test_after_racing_with_the_source_the_mount_agrees_with_it(tmp_path, mode):
    with checked_mount(mode, tmp_path) as mounted:
        roots = [mounted.path, mounted.path, mounted.source]
        race(roots, LOST_A_RACE | {errno.ESTALE}, pause_seconds=0.0002, source=mounted.source)
        assert_mirrors_source(mounted, afresh=False)


@pytest.mark.parametrize(("old", "new"), [("A", "A"), ("A/B", "A"), ("A", "A/B")])
def test_renaming_within_a_name_that_comes_and_goes_in_the_source(mount, driver, source, old, new):
    """The kernel may find the name once and then not. libfuse, given that, waits for its own lock."""

    def come_and_go():
        while not (source / "stop").exists():
            for before, after in ("AZ", "ZA"):
                with contextlib.suppress(OSError):
                    (source / before).rename(source / after)
                time.sleep(0.0001)

    (source / "A/B").mkdir(parents=True)
    (source / "A/B/file").write_bytes(b"kept")
    root = mount("--driver", driver, "--revalidate", "0").path
    mover = Child(come_and_go)
    try:
        for _ in range(1000):
            try:
                (root / old).rename(root / new)
            except OSError as error:
                assert error.errno in LOST_A_RACE | {errno.ESTALE}
    finally:
        (source / "stop").touch()
        mover.result()
    assert [path.read_bytes() for path in source.rglob("file")] == [b"kept"]


STALE_HIDDEN_NAMES = """
import errno
from dirprio.fs.tree import Tree

def resolve(self, path, may_block=True, resolve=Tree.resolve):
    if b".fuse_hidden" in path:
        raise OSError(errno.ESTALE, "its directory has just moved")
    return resolve(self, path, may_block)

Tree.resolve = resolve
"""


def test_an_open_file_is_not_busy_when_its_directory_moves_as_libfuse_picks_a_hidden_name(mount, source):
    root = mount("--driver", "fusepy", prefix=patched(STALE_HIDDEN_NAMES)).path
    with opened(root / "file", os.O_WRONLY | os.O_CREAT):
        (root / "file").unlink()
    assert os.listdir(source) == []
