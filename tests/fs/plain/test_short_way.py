"""The short way is taken where it should be, and misses nothing that others do to its files."""

import errno
import os
import stat
import subprocess

import pytest

from contents import describe_tree, noise
from dirprio.cache.rules import Rule
from dirprio.daemon.parts import build_filesystem
from dirprio.fs.coherence.event_applier import EventApplier
from dirprio.options import MountOptions
from dirprio.source import descriptors, syscalls
from harness import MIB
from patched_daemon import patched

NO_GENERAL_WAY = """
from dirprio.fs.namespace import Namespace
from dirprio.fs.writing import Writer
from dirprio.source import descriptors

def for_directories_only(method, at):
    def call(*arguments):
        assert not arguments[at].is_file
        return method(*arguments)
    return call

Namespace.create = Writer.write = None
Namespace.remove = for_directories_only(Namespace.remove, 3)
Writer.set_attributes = for_directories_only(Writer.set_attributes, 1)
descriptors.IDLE_WRITER_SECONDS = descriptors.IDLE_SECONDS = 3600
"""


@pytest.fixture
def fs(source, monkeypatch):
    """It hears no event and closes nothing for being idle, so only the short way's own checks count."""
    monkeypatch.setattr(EventApplier, "start", lambda self: None)
    monkeypatch.setattr(descriptors.DescriptorCache, "_close_idle", lambda self: None)
    (source / "probe").touch()
    filesystem = build_filesystem(MountOptions(str(source), "unmounted"), MIB)
    filesystem.tree.lookup(filesystem.tree.root, b"probe")  # some sources must be tried for case
    yield filesystem
    filesystem.close()


@pytest.fixture
def node(fs):
    made = fs.plain.create(fs.tree.root, b"file", 0o644, 0)
    assert fs.plain.append(made, 0, b"ours", 0) == 4
    return made


def read(fs, node):
    return b"".join(fs.read(node, 0, 100, pid=0))


def overwrite(path, data=b"else"):
    path.write_bytes(data)
    os.utime(path, (1, 1))  # whatever the clock's tick


def precede(monkeypatch, name, other):
    """Have someone else act after our check, just before our next call of a function of `os`."""
    real = getattr(os, name)

    def call(*arguments, **keywords):
        monkeypatch.setattr(os, name, real)
        other()
        return real(*arguments, **keywords)

    monkeypatch.setattr(os, name, call)


def test_tar_cp_and_rm_need_no_other_way(mount, source, tmp_path):
    (tree := tmp_path / "tree").mkdir()
    for number in range(20):
        (tree / f"file{number}").write_bytes(noise(number * 9000, number))
    subprocess.run(
        ["tar", "--format=posix", "-cf", tmp_path / "tree.tar", "-C", tmp_path, "tree"], check=True
    )
    root = mount("--driver", "kernel", prefix=patched(NO_GENERAL_WAY)).path
    subprocess.run(["tar", "-xf", tmp_path / "tree.tar", "-C", root], check=True)
    subprocess.run(["cp", "-a", tree, root / "copy"], check=True)
    for made in (root / "tree", root / "copy", source / "tree", source / "copy"):
        assert describe_tree(made, times=False) == describe_tree(tree, times=False)
        assert (made / "file7").stat().st_mtime_ns == (tree / "file7").stat().st_mtime_ns
    subprocess.run(["rm", "-r", root / "copy"], check=True)
    assert os.listdir(source) == ["tree"]


@pytest.mark.parametrize(
    "option",
    [{"write_back": True}, {"track_opens": "on"}, {"mount_flags": ("dirsync",)}, {"mount_flags": ("sync",)}],
    ids=str,
)
def test_a_mount_that_must_do_more_for_a_change_has_none(source, option):
    filesystem = build_filesystem(MountOptions(str(source), "unmounted", **option), MIB)
    filesystem.close()
    assert filesystem.plain is None


@pytest.mark.parametrize(
    "other",
    [
        overwrite,
        lambda path: os.utime(path, ns=(path.stat().st_atime_ns, path.stat().st_mtime_ns ^ 1)),
        lambda path: path.chmod(0o600),
        lambda path: os.link(path, path.with_name("twin")),
        lambda path: path.with_name("probe").replace(path),
    ],
    ids=["write", "a nanosecond", "chmod", "link", "replacement"],
)
def test_a_file_that_someone_else_has_changed_is_declined(fs, node, source, other):
    other(source / "file")
    before = describe_tree(source)
    assert fs.plain.append(node, 4, b"more", 0) is None
    assert fs.plain.change(node, os.fchmod, 0o700) is None
    assert not fs.plain.unlink(fs.tree.root, b"file", 0)
    assert describe_tree(source) == before


@pytest.mark.parametrize("field", ["st_size", "st_mode", "st_nlink", "st_uid", "st_mtime_ns", "st_ctime_ns"])
def test_one_field_is_enough_where_the_clock_has_not_ticked(fs, node, monkeypatch, field):
    fstat = os.fstat

    def altered(fd):
        _, (numbers, others) = fstat(fd).__reduce__()
        if field in others:
            return os.stat_result(numbers, others | {field: others[field] ^ 1})
        at = getattr(stat, field.upper())
        return os.stat_result((*numbers[:at], numbers[at] ^ 1, *numbers[at + 1 :]), others)

    monkeypatch.setattr(os, "fstat", altered)
    assert fs.plain.append(node, 4, b"more", 0) is None


def test_a_file_that_the_general_way_has_touched_stays_with_it(fs, node):
    fs.table.record_foreign_change(node, bytes(bytearray(node.attrs)))
    assert fs.plain.append(node, 4, b"more", 0) is None


def test_a_look_up_that_missed_a_name_just_before_we_made_it_looks_again(fs, monkeypatch):
    lstat, made = os.lstat, []

    def miss_then_make(*arguments, **keywords):
        monkeypatch.setattr(os, "lstat", lstat)
        try:
            return lstat(*arguments, **keywords)
        finally:
            made.append(fs.plain.create(fs.tree.root, b"file", 0o644, 0))

    monkeypatch.setattr(os, "lstat", miss_then_make)
    assert fs.tree.look_again(fs.tree.root, b"file") is made[0] is not None


def test_a_new_file_with_the_old_number_and_attributes_is_not_unlinked_for_the_old(fs, node, monkeypatch):
    monkeypatch.setattr(syscalls, "generation", lambda *_: node.generation + 1)
    assert not fs.plain.unlink(fs.tree.root, b"file", 0)


def test_a_longer_write_just_before_our_append_shows(fs, node, source, monkeypatch):
    precede(monkeypatch, "pwrite", lambda: overwrite(source / "file", b"someone else's"))
    assert fs.plain.append(node, 4, b"more", 0) == 4
    assert read(fs, node) == b"somemoreelse's"


def test_a_write_during_our_chmod_is_not_taken_for_part_of_it(fs, node, source, monkeypatch):
    precede(monkeypatch, "fchmod", lambda: overwrite(source / "file"))
    assert fs.plain.change(node, os.fchmod, 0o600)
    assert read(fs, node) == b"else"


def test_a_write_during_our_unlink_shows_to_those_who_have_the_file_open(fs, node, source, monkeypatch):
    precede(monkeypatch, "unlink", lambda: overwrite(source / "file"))
    assert fs.plain.unlink(fs.tree.root, b"file", 0)
    assert read(fs, node) == b"else"


def test_a_read_of_the_old_end_that_an_append_overtakes_is_not_kept(fs, node):
    fs.table.invalidate(node)
    pending = fs.blocks.begin_read(node, 0, 100, share=True)
    assert fs.plain.append(node, 4, b"more", 0) == 4
    fs.blocks.end_read(node, pending, {0: b"ours"})
    assert read(fs, node) == b"oursmore"


def test_only_what_the_source_took_is_cached(fs, node, monkeypatch):
    pwrite = os.pwrite
    monkeypatch.setattr(os, "pwrite", lambda fd, data, offset: pwrite(fd, data[: max(0, 6 - offset)], offset))
    assert fs.plain.append(node, 4, b"more", 0) == 2
    assert fs.blocks.contents(node) == {0: b"oursmo"}


def test_a_failed_append_leaves_nothing_cached(fs, node, monkeypatch):
    def fail(*_):
        raise OSError(errno.EIO, "a bad disk")

    monkeypatch.setattr(os, "pwrite", fail)
    with pytest.raises(OSError, match="a bad disk"):
        fs.plain.append(node, 4, b"more", 0)
    assert not node.blocks and not node.is_valid and not node.version % 2


def test_a_refused_unlink_leaves_the_file_as_it_was(fs, node, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError(errno.EPERM, "it is immutable")

    monkeypatch.setattr(os, "unlink", refuse)
    assert not fs.plain.unlink(fs.tree.root, b"file", 0)
    assert node.path() == b"file" and node.refcount == 1
    assert not node.is_unlinked and fs.source.descriptors.pinned(node) is None


def test_a_write_that_may_take_privileges_away_is_declined(fs, node):
    assert fs.plain.change(node, os.fchmod, 0o755 | stat.S_ISUID)
    assert fs.plain.append(node, 4, b"more", 0) is None


def test_a_name_that_someone_else_has_just_made_is_left_alone(fs, source):
    (source / "file").write_bytes(b"else")
    assert fs.plain.create(fs.tree.root, b"file", 0o644, 0) is None
    assert (source / "file").read_bytes() == b"else"


def test_a_listing_that_grows_is_charged_for(fs):
    fs.add_rule(Rule(b""))
    fs.tree.entries(fs.tree.root)
    for number in range(99):
        fs.plain.create(fs.tree.root, b"%0200d" % number, 0o644, 0)
    assert fs.table._store._metadata.used_bytes[True] > 0.9 * fs.tree.root.index.cost_bytes > 20_000
