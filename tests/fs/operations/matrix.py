"""Which modes the filesystem suite runs in on which kinds of source, and each check's folder there.

DIRPRIO_TEST_SOURCES chooses the sources: `all`, or names from MODES_ON joined by commas. With only
DIRPRIO_TEST_MODES given, the suite stays in pytest's temporary folder.
"""

import contextlib
import os
from typing import NamedTuple

import modes
from contents import noise
from harness import KIB
from sources import made_source

TEMPORARY = "tmp"  # pytest's temporary folder, on whatever filesystem that is
MODES_ON = {
    TEMPORARY: modes.CHOSEN,
    "ext4": ["kernel"],
    "tmpfs": ["kernel"],
    "overlayfs": ["kernel"],
    "sshfs": ["kernel", "kernel-journal"],
    "rclone": ["kernel"],
    "rclone_cached": [],  # only when DIRPRIO_TEST_MODES names a mode for it
    "exfat": ["kernel"],
}
# On these every check must pass. On the others, one that fails on the bare source is not asked of the mount.
COMPLETE = {TEMPORARY, "ext4"}
# What the fixtures of these names hold. On overlayfs they come from the lower layer.
FIXTURE_FILES = {"file": b"contents", "cached": noise(5 * 64 * KIB + 123)}
_REMOTE = {"sshfs", "rclone", "rclone_cached"}
_OPEN_TO_OTHERS = {
    "sshfs": {"options": "allow_other,default_permissions"},
    "rclone": {"options": ("--allow-other", "--default-permissions")},
    "rclone_cached": {"options": ("--allow-other", "--default-permissions")},
}


class Combination(NamedTuple):
    source: str
    mode: str

    def __str__(self):
        return self.mode if self.source == TEMPORARY else f"{self.mode}-on-{self.source}"


def combinations():
    wanted = os.environ.get("DIRPRIO_TEST_SOURCES") or (TEMPORARY if modes.WANTED else "all")
    sources = list(MODES_ON) if wanted == "all" else wanted.split(",")
    if unknown := set(sources) - set(MODES_ON):
        raise ValueError(f"DIRPRIO_TEST_SOURCES names {sorted(unknown)}; choose from {list(MODES_ON)}")
    return [Combination(source, mode) for source in sources for mode in modes.narrowed(*MODES_ON[source])]


@contextlib.contextmanager
def source_root(kind, scratch, for_others, lower_folders):
    """Yields the root of a new source. `lower_folders` names the fixture files of each check's folder."""

    def fill(lower):
        for folder, names in lower_folders.items():
            (lower / folder).mkdir()
            for name in names:
                (lower / folder / name).write_bytes(FIXTURE_FILES[name])

    if kind == TEMPORARY:
        (scratch / "the source, really").mkdir()
        yield scratch / "the source, really"
        return
    settings = _OPEN_TO_OTHERS.get(kind, {}) if for_others else {}
    if kind == "overlayfs":
        settings = {"fill": fill}
    with contextlib.ExitStack() as made:
        if kind in _REMOTE:  # on a small disk, since a server may store a huge hole in full
            scratch = made.enter_context(made_source("ext4", scratch / "disk")).path
        yield made.enter_context(made_source(kind, scratch / kind, **settings)).path
