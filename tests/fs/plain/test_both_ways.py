"""The short way leaves the table and the source just as the general way does."""

import os
import random
import stat
from collections import Counter

import pytest

from contents import describe_tree, noise
from dirprio.cache.rules import Rule
from dirprio.daemon.parts import build_filesystem
from dirprio.fs.coherence.event_applier import EventApplier
from dirprio.fs.inodes import attributes
from dirprio.fs.inodes.nodes import Directory
from dirprio.fs.namespace import Caller
from dirprio.fs.writing import Changes
from dirprio.options import MountOptions
from dirprio.source import descriptors, syscalls

BLOCK_BYTES = 4096
FOLDERS, NAMES = (b"listed", b"unlisted", b"protected", b"bypassed"), (b"a", b"b", b"c", b"d")
STEPS = 600


class Side:
    """A filesystem, driven as the kernel driver drives it. Files are known by their place in `held`."""

    def __init__(self, root, is_short):
        for name in FOLDERS:
            (root / os.fsdecode(name)).mkdir(parents=True)
        options = MountOptions(str(root), "unmounted", block_size_bytes=BLOCK_BYTES)
        self.root, self.fs = root, build_filesystem(options, 16 * BLOCK_BYTES)
        self.fs.add_rule(Rule(b"protected"))
        self.fs.add_rule(Rule(b"bypassed", bypass=True))
        self.folders = {name: self.fs.tree.resolve(name) for name in FOLDERS}
        self.fs.tree.entries(self.folders[b"listed"])
        self.is_short, self.taken, self.held = is_short, Counter(), []

    def short(self, method, *arguments):
        result = getattr(self.fs.plain, method)(*arguments) if self.is_short else None
        self.taken[method] += bool(result)
        return result

    def create(self, folder, name, mode, umask):
        directory, caller = self.folders[folder], Caller(os.geteuid(), os.getegid(), 0, umask)
        node = self.short("create", directory, name, mode, umask)
        self.held.append(node or self.fs.namespace.create(directory, name, mode, caller))

    def unlink(self, folder, name):
        if not self.short("unlink", self.folders[folder], name, 0):
            self.fs.remove(self.folders[folder], name, False, 0)

    def write(self, at, offset, data):
        node = self.held[at]
        offset = node.size_bytes if offset is None else offset
        return self.short("append", node, offset, data, 0) or self.fs.write(node, offset, data, 0, False)

    def chmod(self, at, mode):
        if not self.short("change", self.held[at], os.fchmod, mode):
            self.fs.change(self.held[at], Changes(mode=mode), 0)

    def chown(self, at):
        owner = os.geteuid(), os.getegid()
        if not self.short("change", self.held[at], os.fchown, *owner):
            self.fs.change(self.held[at], Changes(owner=owner), 0)

    def set_times(self, at, times):
        if not self.short("change", self.held[at], syscalls.set_times, *times):
            self.fs.change(self.held[at], Changes(times=times), 0)

    def set_xattr(self, at, value, flags):
        if not self.short("change", self.held[at], os.setxattr, b"user.note", value, flags):
            self.fs.set_xattr(self.held[at], b"user.note", value, flags)

    def xattr(self, at):
        return self.fs.xattrs.get(self.held[at], b"user.note")

    def read(self, at):
        return b"".join(self.fs.read(self.held[at], 0, 1 << 20, 0))

    def truncate(self, at, size_bytes):
        self.fs.change(self.held[at], Changes(size_bytes=size_bytes), 0)

    def link(self, at, folder, name):
        self.fs.tree.release(self.fs.link(self.held[at], self.folders[folder], name))

    def rename(self, old, new):
        self.fs.rename((self.folders[old[0]], old[1]), (self.folders[new[0]], new[1]), 0, 0)

    def forget(self, at):
        self.fs.tree.release(self.held.pop(at))

    def outcome(self, method, *arguments):
        try:
            return getattr(self, method)(*arguments)
        except OSError as error:
            return error.strerror

    def state(self):
        nodes = [*self.held, *self.fs.tree.root.known_tree()]
        return [self.facts(node) for node in nodes], len(self.fs.table.by_id), self.fs.blocks.pool_totals()

    def facts(self, node):
        attrs, path = attributes.unpack(node.attrs), node.path()
        if path is not None:
            in_source = attributes.pack(os.lstat(self.root / os.fsdecode(path)), node.inode)
            assert attributes.unchanged(node.attrs, in_source)
        facts = [path, attrs.mode, attrs.links, node.flags, node.refcount, node.version % 2, node.is_valid]
        facts += [
            node.account.level,
            node.account.bypass,
            self.fs.source.descriptors.pinned(node) is not None,
        ]
        if isinstance(node, Directory):
            index = node.index
            return [*facts, index and sorted(index.absent), node.listing and sorted(node.listing.names())]
        return [*facts, attrs.size_bytes, node.modified_in, node.xattrs, self.fs.blocks.contents(node)]


def step(pick, held):
    def place():
        return pick.choice(FOLDERS), pick.choice(NAMES)

    def moment():
        return pick.choice([(pick.randrange(10**9), 7), (0, syscalls.UTIME_OMIT), (0, syscalls.UTIME_NOW)])

    if not held or pick.random() < 0.2:
        return "create", *place(), pick.choice([0o644, 0o666, 0o755]), pick.choice([0, 0o022, 0o077])
    at = held - 1 if pick.random() < 0.7 else pick.randrange(held)
    data = noise(pick.choice([1, 100, BLOCK_BYTES - 100, BLOCK_BYTES, 3 * BLOCK_BYTES + 1]), pick.random())
    return pick.choice(
        [
            *[("write", at, None, data)] * 6,
            *[("unlink", *place())] * 5,
            *[("forget", pick.randrange(held))] * 2,
            ("write", at, pick.randrange(2 * BLOCK_BYTES), data),
            ("chmod", at, pick.choice([0o600, 0o755, 0o755 | stat.S_ISUID])),
            ("chown", at),
            ("set_times", at, (moment(), moment())),
            ("set_xattr", at, data[:10], pick.choice([0, os.XATTR_CREATE, os.XATTR_REPLACE])),
            ("xattr", at),
            ("read", at),
            ("truncate", at, pick.randrange(2 * BLOCK_BYTES)),
            ("link", at, *place()),
            ("rename", place(), place()),
        ]
    )


@pytest.mark.parametrize("seed", range(3))
def test_random_changes_leave_the_same_behind(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(EventApplier, "start", lambda self: None)  # it and the next act by the clock
    monkeypatch.setattr(descriptors.DescriptorCache, "_close_idle", lambda self: None)
    short, general = Side(tmp_path / "short", True), Side(tmp_path / "general", False)
    pick = random.Random(seed + int(os.environ.get("DIRPRIO_TEST_SEED", 0)))
    try:
        for _ in range(STEPS):
            action = step(pick, len(short.held))
            assert short.outcome(*action) == general.outcome(*action), action[:2]
            assert short.state() == general.state(), action[:2]
        assert describe_tree(short.root, times=False) == describe_tree(general.root, times=False)
        assert all(short.taken[each] > 10 for each in ("create", "append", "change", "unlink")), short.taken
    finally:
        short.fs.close()
        general.fs.close()
