"""Modes, ACLs and extended attributes, as their owner sees them."""

import errno
import os
import socket
import stat
import subprocess

import pytest

from children import Child, needs_root
from contents import opened
from syscalls import fails_with


def permissions(path):
    return stat.S_IMODE(os.lstat(path).st_mode)


def acl(path):
    return subprocess.check_output(["getfacl", "-cnpE", path], text=True).split()


def make_one_of_each(folder):
    """Ask for every permission; return what a file, a directory and a FIFO were given."""
    os.close(os.open(folder / "new-file", os.O_CREAT | os.O_WRONLY, 0o777))
    os.mkdir(folder / "new-folder", 0o777)
    os.mkfifo(folder / "new-fifo", 0o777)
    return [permissions(folder / name) for name in ("new-file", "new-folder", "new-fifo")]


@pytest.mark.parametrize("umask", [0, 0o002, 0o027, 0o077], ids=oct)
def test_only_the_callers_umask_applies(directory, umask):
    os.umask(umask)
    assert make_one_of_each(directory) == [0o777 & ~umask] * 3


def test_chmod_sets_every_bit(directory, file):
    (directory / "folder").mkdir()
    for path in (file, directory / "folder"):
        for bits in (0, 0o7777, 0o4711, 0o2750, 0o1777, 0o700):
            path.chmod(bits)
            assert permissions(path) == bits


def test_access_tells_whether_a_file_can_run(file):
    assert os.access(file, os.R_OK | os.W_OK)
    assert not os.access(file, os.X_OK)
    file.chmod(0o755)
    assert os.access(file, os.X_OK)


def test_a_default_acl_is_inherited(directory):
    subprocess.run(["setfacl", "-d", "-m", "u::rwx,u:4242:r-x,g::r-x,o::---", directory], check=True)
    make_one_of_each(directory)
    assert "user:4242:r-x" in acl(directory / "new-file")
    assert "default:user:4242:r-x" in acl(directory / "new-folder")


def test_a_default_acl_overrides_the_umask(directory):
    subprocess.run(["setfacl", "-d", "-m", "u::rwx,g::rwx,o::r-x", directory], check=True)
    os.umask(0o077)
    assert make_one_of_each(directory) == [0o775] * 3


def test_the_umask_applies_again_once_the_default_acl_is_gone(directory):
    subprocess.run(["setfacl", "-d", "-m", "u::rwx,g::rwx,o::rwx", directory], check=True)
    (directory / "under-the-acl").touch()
    subprocess.run(["setfacl", "-k", directory], check=True)
    assert make_one_of_each(directory) == [0o755] * 3


def test_an_acl_and_the_mode_keep_in_step(file):
    assert permissions(file) == 0o644
    subprocess.run(["setfacl", "-m", "u:4242:rwx", file], check=True)
    assert permissions(file) == 0o674
    file.chmod(0o640)
    assert acl(file) == ["user::rw-", "user:4242:rwx", "group::r--", "mask::r--", "other::---"]
    subprocess.run(["setfacl", "-b", file], check=True)
    assert acl(file) == ["user::rw-", "group::r--", "other::---"]


def test_extended_attributes_hold_any_bytes(directory, file):
    values = {"user.empty": b"", "user.binary": bytes(range(256)) * 4, os.fsdecode(b"user.\xff\n"): b"\0"}
    for path in (file, directory):
        assert os.listxattr(path) == []
        for name, value in values.items():
            with fails_with(errno.ENODATA):
                os.getxattr(path, name)
            os.setxattr(path, name, value)
        assert {name: os.getxattr(path, name) for name in os.listxattr(path)} == values
        os.removexattr(path, "user.binary")
        assert "user.binary" not in os.listxattr(path)
        with fails_with(errno.ENODATA):
            os.getxattr(path, "user.binary")


def test_extended_attribute_flags_and_errors(file):
    with fails_with(errno.ENODATA):
        os.setxattr(file, "user.note", b"no", os.XATTR_REPLACE)
    with fails_with(errno.ENODATA):
        os.removexattr(file, "user.note")
    os.setxattr(file, "user.note", b"first", os.XATTR_CREATE)
    with fails_with(errno.EEXIST):
        os.setxattr(file, "user.note", b"no", os.XATTR_CREATE)
    with fails_with(errno.EOPNOTSUPP):
        os.setxattr(file, "nonsense.note", b"no")
    assert os.getxattr(file, "user.note") == b"first"
    os.setxattr(file, "user.note", b"second", os.XATTR_REPLACE)
    assert os.getxattr(file, "user.note") == b"second"


def test_extended_attributes_go_with_renames_and_copies(directory, file):
    os.setxattr(file, "user.note", b"kept")
    file.rename(directory / "moved")
    subprocess.run(["cp", "-a", directory / "moved", directory / "copy"], check=True)
    assert os.getxattr(directory / "copy", "user.note") == b"kept"


@needs_root
def test_a_symlink_has_an_owner_and_attributes_of_its_own(directory, file):
    link = directory / "link"
    link.symlink_to("file")
    os.lchown(link, 4242, 4343)
    os.setxattr(link, "trusted.note", b"on the link", follow_symlinks=False)
    assert (link.lstat().st_uid, link.lstat().st_gid) == (4242, 4343)
    assert os.getxattr(link, "trusted.note", follow_symlinks=False) == b"on the link"
    assert (file.stat().st_uid, os.listxattr(file)) == (0, [])


@needs_root
def test_chown_changes_only_what_it_is_asked_to(file):
    for asked, expected in (((7, 8), (7, 8)), ((-1, 9), (7, 9)), ((2**32 - 2, -1), (2**32 - 2, 9))):
        os.chown(file, *asked)
        assert (file.stat().st_uid, file.stat().st_gid) == expected


def test_chown_clears_setuid_and_setgid(file):
    file.chmod(0o6755)
    os.chown(file, os.getuid(), os.getgid())
    assert permissions(file) == 0o755


def test_a_write_clears_setuid_unless_root_makes_it(file):
    file.chmod(0o6755)
    with opened(file) as fd:
        os.write(fd, b"changed")
    assert permissions(file) == (0o6755 if os.geteuid() == 0 else 0o755)


@needs_root
def test_a_write_clears_file_capabilities(file):
    net_raw = bytes.fromhex("01000002 00200000 00000000 00000000 00000000")
    os.setxattr(file, "security.capability", net_raw)
    assert os.getxattr(file, "security.capability") == net_raw
    with opened(file) as fd:
        os.write(fd, b"changed")
        os.fsync(fd)
    assert os.listxattr(file) == []


def test_fifos_and_sockets_carry_data(directory):
    def talk():
        os.chdir(directory)
        os.mkfifo("fifo")
        with opened("fifo") as fifo, socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as end:
            end.bind("socket")
            end.sendto(b"hello", "socket")
            os.write(fifo, end.recv(10))
            return os.read(fifo, 10)

    assert Child(talk).result() == b"hello"
    assert (directory / "fifo").is_fifo()
    assert (directory / "socket").is_socket()


@needs_root
def test_device_nodes_keep_their_numbers(directory):
    for kind, number in ((stat.S_IFCHR, os.makedev(1, 3)), (stat.S_IFBLK, os.makedev(4000, 70000))):
        os.mknod(directory / str(kind), kind | 0o600, number)
        status = (directory / str(kind)).stat()
        assert (status.st_mode, status.st_rdev) == (kind | 0o600, number)
