"""The sources that other tests rely on are what they claim to be."""

import subprocess

import pytest

from harness import MIB
from sources import KINDS, made_source

TYPES = {"overlayfs": "overlay", "sshfs": "fuse.sshfs", "rclone": "fuse.rclone", "exfat": "fuseblk"}


def type_mounted_at(path):
    listing = subprocess.run(["findmnt", "-no", "FSTYPE", "-M", path], capture_output=True, text=True)
    return listing.stdout.strip()


@pytest.mark.parametrize("kind", KINDS)
def test_a_source_is_of_its_kind_and_leaves_no_mount(kind, tmp_path):
    with made_source(kind, tmp_path) as source:
        assert type_mounted_at(source.path) == TYPES.get(kind, kind)
        assert list(source.path.iterdir()) == []
        (source.path / "file").write_bytes(b"contents")
        assert (source.path / "file").read_bytes() == b"contents"
    assert type_mounted_at(source.path) == ""


def test_a_change_to_a_lower_file_is_copied_up(make_source):
    overlay = make_source("overlayfs", fill=lambda lower: (lower / "file").write_bytes(b"old"))
    with open(overlay.path / "file", "ab") as file:
        file.write(b" new")
    assert [(root / "file").read_bytes() for root in (overlay.path, overlay.backing)] == [b"old new", b"old"]


def test_a_server_on_a_small_disk_fills_up(make_source):
    remote = make_source("sshfs", backing=make_source("tmpfs", size_bytes=MIB).path)
    with pytest.raises(OSError):
        (remote.path / "file").write_bytes(bytes(2 * MIB))
    assert 0 < (remote.backing / "file").stat().st_size <= MIB
