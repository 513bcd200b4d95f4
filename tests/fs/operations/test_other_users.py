"""With --allow-other, each user gets what the source would give them: no more, and no less."""

import errno
import os
import stat
import subprocess
from pathlib import Path

import pytest

from children import User, needs_root
from contents import describe_tree, drop_pages, opened, read_afresh
from syscalls import fails_with, fallocate

pytestmark = needs_root
OWNER, STRANGER, TEAM = 4001, 4002, 4100


@pytest.fixture
def mount_options():
    return ("--allow-other",)


@pytest.fixture
def owner(directory):
    directory.chmod(0o777)
    return User(directory, OWNER, groups=[TEAM])


@pytest.fixture
def stranger(directory):
    return User(directory, STRANGER)


def write(name, permissions=0o644, data=b"secret"):
    Path(name).write_bytes(data)
    os.chmod(name, permissions)


def read(name):
    return Path(name).read_bytes()


def identity(path):
    status = os.lstat(path)
    return status.st_uid, status.st_gid, stat.S_IMODE(status.st_mode)


def setfacl(*arguments):
    subprocess.run(["setfacl", *map(str, arguments)], check=True)


def make_one_of_each(folder="."):
    write(f"{folder}/file")
    os.mkdir(f"{folder}/folder")
    os.mkfifo(f"{folder}/fifo")
    os.symlink("file", f"{folder}/link")


def test_new_files_belong_to_their_creator(directory, owner):
    owner(make_one_of_each)
    (directory / "by-root").touch()
    owners = {name: identity(directory / name)[:2] for name in os.listdir(directory)}
    assert owners == {"by-root": (0, 0)} | dict.fromkeys(["file", "folder", "fifo", "link"], (OWNER, OWNER))


def test_users_who_create_at_the_same_time_are_not_confused(directory, owner, stranger):
    def create():
        for index in range(100):
            write(f"{os.getuid()}-{index}")

    for child in [user.start(create) for user in (owner, stranger, User(directory, 0))]:
        child.result()
    assert len(names := os.listdir(directory)) == 300
    assert [name for name in names if not name.startswith(f"{identity(directory / name)[0]}-")] == []


def test_a_setgid_directory_hands_down_its_group(directory, owner, stranger):
    shared = directory / "shared"
    shared.mkdir()
    os.chown(shared, 0, TEAM)
    shared.chmod(0o2770)
    owner(make_one_of_each, "shared")
    assert {identity(path)[:2] for path in shared.iterdir()} == {(OWNER, TEAM)}
    assert identity(shared / "folder")[2] == 0o2755
    with fails_with(errno.EACCES):
        stranger(write, "shared/intruder")


def test_nobody_makes_a_setgid_program_for_a_group_they_are_not_in(directory, stranger):
    os.chown(directory, 0, TEAM)
    directory.chmod(0o2777)
    stranger(lambda: os.close(os.open("made", os.O_CREAT | os.O_WRONLY, 0o2755)))
    stranger(write, "changed", 0o2755)
    assert identity(directory / "made") == identity(directory / "changed") == (STRANGER, TEAM, 0o755)


def test_setting_an_acl_clears_setgid_for_an_owner_outside_the_group(directory, file, stranger):
    os.chown(file, STRANGER, TEAM)
    file.chmod(0o2755)
    stranger(setfacl, "-m", f"u:{OWNER}:rx", "file")
    assert identity(file) == (STRANGER, TEAM, 0o755)


def test_what_one_user_has_cached_stays_closed_to_another(directory, owner, stranger):
    owner(write, "closed", 0o600)
    owner(os.setxattr, "closed", "user.note", b"secret")
    owner(os.mkdir, "private", 0o700)
    owner(make_one_of_each, "private")
    assert owner(describe_tree, ".") == describe_tree(directory)
    for call, *arguments in (
        (read, "closed"),
        (os.getxattr, "closed", "user.note"),
        (os.listdir, "private"),
        (os.stat, "private/file"),
        (os.stat, "private/missing"),
        (os.readlink, "private/link"),
        (read, "private/file"),
    ):
        with fails_with(errno.EACCES):
            stranger(call, *arguments)


def test_a_stranger_changes_nothing(directory, owner, stranger):
    owner(os.mkdir, "own")
    owner(make_one_of_each, "own")
    directory.chmod(0o1777)
    stranger(write, "intruder")
    before = describe_tree(directory)
    for code, call, *arguments in (
        (errno.EACCES, write, "own/file"),
        (errno.EACCES, write, "own/new"),
        (errno.EACCES, os.open, "own/file", os.O_RDONLY | os.O_TRUNC),
        (errno.EACCES, os.truncate, "own/file", 0),
        (errno.EACCES, os.unlink, "own/file"),
        (errno.EACCES, os.rmdir, "own/folder"),
        (errno.EACCES, os.mkdir, "own/new"),
        (errno.EACCES, os.symlink, "x", "own/new"),
        (errno.EACCES, os.link, "intruder", "own/new"),
        (errno.EACCES, os.rename, "intruder", "own/file"),
        (errno.EACCES, os.rename, "own/file", "taken"),
        (errno.EACCES, os.utime, "own/file"),
        (errno.EACCES, os.setxattr, "own/file", "user.note", b"x"),
        (errno.EPERM, os.utime, "own/file", (1, 1)),
        (errno.EPERM, os.chmod, "own/file", 0o666),
        (errno.EPERM, os.chown, "own/file", STRANGER, -1),
        (errno.EPERM, os.chown, "intruder", 0, -1),
        (errno.EPERM, os.chown, "intruder", -1, TEAM),
        (errno.EPERM, os.rename, "own", "taken"),
        (errno.EPERM, os.setxattr, "intruder", "trusted.note", b"x"),
        (errno.EPERM, os.mknod, "device", stat.S_IFCHR | 0o666, os.makedev(1, 3)),
    ):
        with fails_with(code):
            stranger(call, *arguments)
    assert describe_tree(directory) == before


def test_a_stranger_cannot_give_themselves_an_acl_entry(directory, owner, stranger):
    owner(write, "template")
    owner(write, "closed", 0o600)
    setfacl("-m", f"u:{STRANGER}:rw", directory / "template")
    generous = os.getxattr(directory / "template", "system.posix_acl_access")
    with fails_with(errno.EPERM):
        stranger(os.setxattr, "closed", "system.posix_acl_access", generous)
    with fails_with(errno.EPERM):
        stranger(os.removexattr, "template", "system.posix_acl_access")
    with fails_with(errno.EACCES):
        stranger(read, "closed")


def test_trusted_attributes_are_hidden_from_users(file, stranger):
    os.setxattr(file, "trusted.note", b"secret")
    assert os.listxattr(file) == ["trusted.note"]
    assert stranger(os.listxattr, "file") == []


def test_a_change_of_mode_takes_effect_at_once(owner, stranger):
    owner(write, "file")
    assert stranger(read, "file") == b"secret"
    owner(os.chmod, "file", 0o600)
    with fails_with(errno.EACCES):
        stranger(read, "file")


def test_supplementary_groups_count(directory, file, owner, stranger):
    os.chown(file, 0, TEAM)
    file.chmod(0o060)
    owner(lambda: Path("file").write_bytes(b"by the team"))
    assert owner(read_afresh, "file") == b"by the team"
    with fails_with(errno.EACCES):
        stranger(read, "file")
    owner(write, "own")
    owner(os.chown, "own", -1, TEAM)
    assert identity(directory / "own")[:2] == (OWNER, TEAM)


def test_an_acl_that_denies_is_enforced(directory, owner, stranger):
    owner(os.mkdir, "folder")
    owner(write, "folder/inner")
    owner(write, "file", 0o666)
    assert stranger(read, "file") == stranger(read, "folder/inner") == b"secret"
    setfacl("-m", f"u:{STRANGER}:---", directory / "file", directory / "folder")
    for call, *arguments in ((read, "file"), (os.truncate, "file", 0), (os.listdir, "folder")):
        with fails_with(errno.EACCES):
            stranger(call, *arguments)
    with fails_with(errno.EACCES):
        stranger(read, "folder/inner")


def test_the_mask_of_an_acl_gives_the_owning_group_nothing(file, owner):
    os.chown(file, 0, TEAM)
    setfacl("--set", f"u::rw,u:{STRANGER}:rw,g::---,o::---", file)
    assert identity(file)[2] == 0o660
    with fails_with(errno.EACCES):
        owner(read, "file")


def test_an_acl_that_grants_is_honoured(directory, owner, stranger):
    owner(write, "file", 0o600)
    setfacl("-m", f"u:{STRANGER}:r", directory / "file")
    assert stranger(read, "file") == b"secret"


CHANGES = {
    "write": lambda fd: os.write(fd, b"changed"),
    "ftruncate": lambda fd: os.ftruncate(fd, 1),
    "fallocate": lambda fd: fallocate(fd, 0, 0, 100),
    "truncate": lambda fd: os.truncate("file", 1),
    "O_TRUNC": lambda fd: os.open("file", os.O_WRONLY | os.O_TRUNC),
    "O_DIRECT": lambda fd: write_directly("file"),
}


def write_directly(name):
    block = ["bs=4096", "count=1", "oflag=direct", "conv=notrunc"]
    subprocess.run(["dd", "status=none", "if=/dev/zero", f"of={name}", *block], check=True)


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_changing_the_data_of_a_setuid_program_clears_the_bits(file, stranger, change):
    file.chmod(0o6777)
    stranger(lambda: change(os.open("file", os.O_WRONLY)))
    assert identity(file) == (0, 0, 0o777)


def test_a_user_writes_the_read_only_file_that_they_are_creating(directory, owner):
    def create():
        with opened("file", os.O_RDWR | os.O_CREAT, 0) as fd:
            os.write(fd, b"written and cut")
            os.ftruncate(fd, 7)
            drop_pages(fd)
            return os.pread(fd, 100, 0)

    assert owner(create) == b"written"
    with fails_with(errno.EACCES):
        owner(read, "file")


def test_a_descriptor_that_root_hands_over_keeps_its_rights(file, stranger):
    file.chmod(0o600)
    with opened(file) as fd:
        drop_pages(fd)
        stranger(os.pwrite, fd, b"CON", 0)
        assert stranger(os.pread, fd, 100, 0) == b"CONtents"


def test_a_user_may_touch_a_file_that_they_can_write(file, stranger):
    file.chmod(0o666)
    os.utime(file, (1, 1))
    stranger(os.utime, "file")
    assert file.stat().st_mtime > 1
