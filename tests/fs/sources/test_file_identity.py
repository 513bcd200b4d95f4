"""Each kind of source tells its files apart in its own way."""

import ctypes
import os
import subprocess
import time

import pytest

from bind_mounts import bound
from children import needs_root
from contents import drop_pages, opened
from dirprio.source import kinds
from harness import eventually
from patched_daemon import patched
from sources import SSHFS_UNCACHED

NO_FILE_HANDLES = """
from dirprio.source import syscalls
syscalls.handle_checksum = lambda *_: 0
"""
# Version 1 named no volume, and knew a file by its number on all but FUSE.
AS_VERSION_1 = """
from dirprio.source import kinds, volumes
from dirprio.storage.tier import index
volumes.tier_prefix = lambda *_: b""
kinds._BY_TYPE["overlay"] = kinds.LOCAL
index.SCHEMA = index.SCHEMA.replace("user_version = 2", "user_version = 1")
"""


@pytest.mark.parametrize(
    ("type", "options", "name"),
    [("ext4", (), "local"), ("overlay", (), "overlay"), ("nfs4", (), "network"), ("fuse.sshfs", (), "fuse"),
     ("fuseblk", (), "fuse"), ("vfat", (), "fat"), ("newfs", (), "unknown"), ("", (), "unknown")],
)  # fmt: skip
def test_the_kind_of_each_type(type, options, name):
    assert kinds.kind_of_type(type, options).name == name


def test_an_unknown_type_gets_every_precaution_and_nocto_is_respected():
    kind = kinds.kind_of_type("newfs")
    assert kind.close_matters and kind.close_to_open and kind.decides_access and not kind.notifies
    assert kind.identity is kinds.Identity.PATH
    assert kinds.kind_of_type("nfs").close_to_open and not kinds.kind_of_type("nfs", ("nocto",)).close_to_open


@pytest.mark.parametrize("patches", [(), (NO_FILE_HANDLES,)], ids=["handles", "before-linux-6.6"])
def test_a_lower_file_stays_itself_through_its_copy_up(make_source, mount, driver, patches):
    def fill(lower):
        (lower / "folder").mkdir()
        for name in ("folder/written", "chmodded", "linked"):
            (lower / name).write_bytes(b"lower")
        os.link(lower / "linked", lower / "twin")

    overlay = make_source("overlayfs", fill=fill).path
    root = mount("--driver", driver, "--revalidate", "0", source=overlay, prefix=patched(*patches)).path
    assert (root / "twin").read_bytes() == b"lower"
    for name in ("folder/written", "chmodded", "linked"):
        with opened(root / name, os.O_RDWR) as fd:
            os.fchmod(fd, 0o600) if name == "chmodded" else os.pwrite(fd, b"l", 0)
            os.stat(root / name)
            os.pwrite(fd, b"U", 0)
            (root / name).rename(root / f"{name}.moved")
            os.pwrite(fd, b"P", 1)
        assert (overlay / f"{name}.moved").read_bytes() == b"UPwer"
    assert (root / "twin").read_bytes() == (overlay / "twin").read_bytes() == b"lower"


@pytest.mark.parametrize("cached_before", [False, True])
def test_an_open_file_shows_what_another_machine_appends(make_source, mount, cached_before):
    remote = make_source("sshfs", options=SSHFS_UNCACHED)
    log = remote.backing / "log"
    log.write_bytes(b"0")
    os.utime(log, (1, 1))
    mounted = mount("--revalidate", "0.05", source=remote.path)
    if cached_before:
        mounted.call("warm", paths=["log"])
    with opened(mounted.path / "log", os.O_RDONLY) as fd:
        assert os.pread(fd, 9, 0) == b"0"
        for expected in (b"01", b"012"):
            with open(log, "ab") as file:
                file.write(expected[-1:])
            eventually(lambda expected=expected: os.pread(fd, 9, 0) == expected)
        log.write_bytes(b"")  # as logrotate's copytruncate does
        eventually(lambda: os.pread(fd, 9, 0) == b"")
        log.write_bytes(b"anew")
        eventually(lambda: os.pread(fd, 9, 0) == b"anew")


@pytest.mark.parametrize("new_bytes", [200_000, 300_000, 400_000])
def test_an_open_file_that_is_replaced_on_the_server_never_shows_its_successor(make_source, mount, new_bytes):
    remote = make_source("sshfs", options="dir_cache=no,attr_timeout=0,entry_timeout=0")
    (remote.backing / "file").write_bytes(b"o" * 300_000)
    os.utime(remote.backing / "file", (1, 1))
    path = mount("--revalidate", "0.05", "--size", "64K", source=remote.path).path / "file"
    with opened(path, os.O_RDONLY) as fd:
        assert os.pread(fd, 1, 0) == b"o"
        (remote.backing / "draft").write_bytes(b"N" * new_bytes)
        (remote.backing / "draft").rename(remote.backing / "file")
        eventually(lambda: path.stat().st_mtime != 1)
        assert path.read_bytes() == b"N" * new_bytes
        drop_pages(fd)
        if new_bytes < 300_000:
            with pytest.raises(OSError, match="Stale"):
                os.pread(fd, 500_000, 0)
        else:
            assert os.pread(fd, 500_000, 0) == b"o" * 300_000


def test_names_match_in_any_case_where_the_source_says_so(make_source, mount, driver):
    disk = make_source("exfat", options="rw,attr_timeout=0,entry_timeout=0").path
    root = mount("--driver", driver, source=disk).path
    assert not (root / "config.h").exists()
    (root / "Config.h").write_text("one")
    assert os.listdir(root) == ["Config.h"]
    eventually(lambda: (root / "config.h").exists(), 1)
    assert (root / "config.h").read_text() == "one"
    (root / "CONFIG.H").write_text("two")
    eventually(lambda: (root / "Config.h").read_text() == (root / "config.h").read_text() == "two")
    assert os.listdir(root) == ["Config.h"]
    (root / "Config.h").rename(root / "config.H")
    assert os.listdir(root) == os.listdir(disk) == ["config.H"]
    (root / "CONFIG.h").unlink()
    eventually(lambda: os.listdir(root) == [] and not (root / "config.H").exists())


@pytest.mark.parametrize("kind", ["ext4", "overlayfs", "sshfs"])
def test_the_handle_of_a_deleted_file_opens_no_other(make_source, mount, kind):
    libc, root = ctypes.CDLL(None, use_errno=True), mount(source=make_source(kind).path).path
    with opened(root, os.O_RDONLY) as top:
        for number in range(3):
            (root / "first").touch()
            handle = (ctypes.c_uint32 * 34)(128)
            assert libc.name_to_handle_at(top, b"first", handle, ctypes.byref(ctypes.c_int()), 0) == 0
            (root / "first").unlink()
            time.sleep(0.2)  # the number is free for the next file once the daemon has closed this one
            (root / f"next{number}").touch()
            assert libc.open_by_handle_at(top, handle, os.O_RDONLY) < 0


def twin_images(folder):
    """Two read-only filesystems whose files differ only in their bytes."""
    for name in "AB":
        (folder / name).mkdir()
        (folder / name / "file").write_bytes(name.encode() * 100_000)
        image = folder / f"{name}.img"
        same = "11111111-2222-3333-4444-555555555555"
        subprocess.run(
            ["mke2fs", "-qF", "-t", "ext4", "-U", same, "-d", folder / name, image, "4M"], check=True
        )
        for field in ("mtime", "ctime"):
            command = f"set_inode_field /file {field} 20240101000000"
            subprocess.run(["debugfs", "-w", "-R", command, image], check=True, capture_output=True)
        yield image


@needs_root
@pytest.mark.slow
def test_the_disk_tier_keeps_twin_images_apart(source, mount, tmp_path):
    first, second = twin_images(tmp_path)
    for place, image, letter, from_tier in [
        ("a", first, b"A", False), ("b", second, b"B", False),
        ("a", first, b"A", True), ("a", second, b"B", False),
    ]:  # fmt: skip
        (source / place).mkdir(exist_ok=True)
        subprocess.run(["mount", "-o", "loop,ro", image, source / place], check=True)
        try:
            mounted = mount("--disk-cache", tmp_path / "tier")
            assert (mounted.path / place / "file").read_bytes() == letter * 100_000
            assert (mounted.status()["source"]["read_bytes"] == 0) == from_tier
            mounted.stop()
        finally:
            subprocess.run(["umount", "--lazy", source / place], check=True)


@pytest.mark.parametrize("kind", ["ext4", "overlayfs", "sshfs"])
def test_a_tier_of_version_1_keeps_its_blocks(make_source, mount, tmp_path, kind):
    top = make_source(kind).path
    (top / "file").write_bytes(b"kept" * 30_000)
    os.utime(top / "file", (1, 1))
    time.sleep(0.05)  # a file is not admitted within a clock tick of a change
    options = "--disk-cache", tmp_path / "tier"
    before = mount(*options, source=top, prefix=patched(AS_VERSION_1))
    (before.path / "file").read_bytes()
    before.stop()
    after = mount(*options, source=top)
    assert (after.path / "file").read_bytes() == b"kept" * 30_000
    assert after.status()["source"]["read_bytes"] == 0


@needs_root
def test_a_bind_mounted_file_is_watched(source, mount, tmp_path):
    (source / "file").touch()
    (tmp_path / "elsewhere").write_bytes(b"old")
    with bound(tmp_path / "elsewhere", source / "file"):
        mounted = mount()
        assert (mounted.path / "file").read_bytes() == b"old"
        (tmp_path / "elsewhere").write_bytes(b"newer")
        eventually(lambda: (mounted.path / "file").read_bytes() == b"newer")
        mounted.stop()


def test_a_write_through_a_linked_temporary_file_shows(source, mount):
    with opened(source, os.O_TMPFILE | os.O_WRONLY) as fd:
        os.write(fd, b"old")
        subprocess.run(["ln", "-L", f"/proc/{os.getpid()}/fd/{fd}", source / "file"], check=True)
        path = mount().path / "file"
        assert path.read_bytes() == b"old"
        os.write(fd, b" and new")
        eventually(lambda: path.read_bytes() == b"old and new")
