"""Moments in the inode table that a real mount meets only by chance."""

import os

from dirprio.fs.inodes import attributes
from dirprio.fs.inodes.expiry import Expiry
from dirprio.fs.inodes.nodes import Directory
from dirprio.fs.inodes.store import NodeStore
from dirprio.source.descriptors import DescriptorCache
from dirprio.source.kinds import LOCAL
from dirprio.source.volumes import Volume


def test_a_held_directory_keeps_its_place_while_its_parent_is_between_two_names(tmp_path):
    table = NodeStore(1 << 20, "lru", Expiry(None), DescriptorCache(8))
    volume = Volume(0, 0, LOCAL)
    root, parent, ruled = directories = [
        Directory(table.cache.normal, volume, inode, 0, attributes.pack(os.stat(tmp_path), inode))
        for inode in (10, 11, 12)
    ]
    for directory in directories:
        table.add(directory)
    table.attach(root, b"old", parent)
    table.attach(parent, b"ruled", ruled)
    table.hold(root)
    table.hold(ruled)
    table.detach(root, b"old")
    table.balance()
    assert table.find(11) is parent
    table.attach(root, b"new", parent)
    assert ruled.path() == b"new/ruled"
