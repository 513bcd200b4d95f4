"""A file is its inode, whatever names it has, had or lacks."""

import contextlib
import errno
import os
import shutil
import stat

import pytest

from children import Child, needs_root
from contents import assert_holds, assert_same_bytes, drop_pages, noise, opened, read_all
from syscalls import RENAME_EXCHANGE, RENAME_NOREPLACE, RENAME_WHITEOUT, fails_with, renameat2

CREATE = os.O_RDWR | os.O_CREAT


def afresh(fd):
    drop_pages(fd)
    return read_all(fd)


def test_hard_links_have_one_inode_number(directory, file):
    os.link(file, directory / "link")
    assert os.path.samefile(file, directory / "link")
    assert (directory / "link").stat().st_nlink == 2
    assert {entry.inode() for entry in os.scandir(directory)} == {file.stat().st_ino}


def test_the_link_count_is_right_at_once_under_every_name(directory, file):
    before = file.stat()
    os.link(file, directory / "link")
    assert (before.st_nlink, file.stat().st_nlink) == (1, 2)
    (directory / "link").unlink()
    assert file.stat().st_nlink == 1


def test_a_write_shows_under_another_name_that_is_opened_afterwards(directory, file):
    link = directory / "link"
    os.link(file, link)
    for content in (b"CONTENTS", b"longer than it was", b"short"):
        link.read_bytes()
        file.write_bytes(content)
        assert link.read_bytes() == content


def test_a_write_shows_under_another_name_that_is_already_open(directory, file):
    os.link(file, directory / "link")
    with opened(file) as writer, opened(directory / "link") as reader:
        assert os.pread(reader, 8, 0) == b"contents"
        os.pwrite(writer, b"CON", 0)
        assert os.pread(reader, 8, 0) == b"CONtents"


def test_appends_under_two_names_do_not_overwrite_each_other(directory, file):
    os.link(file, directory / "link")
    flags = os.O_WRONLY | os.O_APPEND
    with opened(file, flags) as first, opened(directory / "link", flags) as second:
        for _ in range(3):
            os.write(first, b"1")
            os.write(second, b"2")
    assert file.read_bytes() == b"contents121212"


def test_a_file_outlives_its_first_name(directory, file):
    (directory / "folder").mkdir()
    link = directory / "folder/link"
    os.link(file, link)
    file.unlink()
    file.write_bytes(b"a stranger")
    assert_holds(link, b"contents")
    link.write_bytes(b"rewritten")
    assert_holds(link, b"rewritten")
    assert_holds(file, b"a stranger")


def test_a_file_outlives_its_newest_name(directory, file):
    os.link(file, directory / "link")
    (directory / "link").unlink()
    file.chmod(0o600)
    assert_holds(file, b"contents")


def test_renaming_a_link_onto_its_twin_does_nothing(directory, file):
    os.link(file, directory / "link")
    file.rename(directory / "link")
    assert sorted(os.listdir(directory)) == ["file", "link"]
    assert file.read_bytes() == (directory / "link").read_bytes() == b"contents"


def test_a_link_to_a_symlink_is_a_symlink(directory):
    (directory / "symlink").symlink_to("nowhere")
    os.link(directory / "symlink", directory / "link", follow_symlinks=False)
    assert os.readlink(directory / "link") == "nowhere"


def test_an_unlinked_file_leaves_no_name_behind(directory):
    folder = directory / "folder"
    folder.mkdir()
    with opened(folder / "file", CREATE) as fd:
        os.write(fd, b"before")
        (folder / "file").unlink()
        assert os.listdir(folder) == []
        folder.rmdir()
        assert os.listdir(directory) == []


@pytest.mark.parametrize("removal", ["unlink", "rename-over"])
def test_an_unlinked_file_is_still_read_and_written(directory, removal):
    data, path = noise(3_000_000), directory / "file"
    path.write_bytes(data)
    with opened(path) as fd:
        if removal == "unlink":
            path.unlink()
            path.write_bytes(b"successor")
        else:
            (directory / "new").write_bytes(b"successor")
            (directory / "new").rename(path)
        os.pwrite(fd, b"after", len(data))
        os.fsync(fd)
        assert_same_bytes(afresh(fd), data + b"after")
    assert_holds(path, b"successor")


def test_an_unlinked_file_still_has_attributes(file):
    with opened(file) as fd:
        number = os.fstat(fd).st_ino
        file.unlink()
        os.ftruncate(fd, 3)
        os.fchmod(fd, 0o600)
        os.utime(fd, ns=(1, 2))
        os.setxattr(fd, "user.note", b"kept")
        status = os.fstat(fd)
        assert (status.st_ino, status.st_nlink, status.st_size, status.st_mtime_ns) == (number, 0, 3, 2)
        assert stat.S_IMODE(status.st_mode) == 0o600
        assert os.getxattr(fd, "user.note") == b"kept"


def test_an_unlinked_file_outlives_its_directory(directory):
    (directory / "folder").mkdir()
    with opened(directory / "folder/file", CREATE) as fd:
        shutil.rmtree(directory / "folder")
        os.write(fd, b"written afterwards")
        os.ftruncate(fd, 7)
        assert afresh(fd) == b"written"
        assert (os.fstat(fd).st_size, os.lseek(fd, 0, os.SEEK_END)) == (7, 7)


def test_an_unlinked_file_can_be_opened_again_through_proc(file):
    with opened(file, os.O_RDONLY) as fd:
        file.unlink()
        with opened(f"/proc/self/fd/{fd}") as again:
            os.pwrite(again, b"CON", 0)
        assert afresh(fd) == b"CONtents"


def test_many_unlinked_files_stay_open_at_once(directory):
    fds = []
    try:
        for index in range(300):
            fds.append(os.open(directory / "scratch", CREATE | os.O_EXCL))
            os.write(fds[-1], b"%d" % index)
            (directory / "scratch").unlink()
        assert [afresh(fd) for fd in fds] == [b"%d" % index for index in range(300)]
    finally:
        for fd in fds:
            os.close(fd)


def test_a_nameless_file_is_made_or_refused(directory):
    try:
        fd = os.open(directory, os.O_TMPFILE | os.O_RDWR, 0o600)
    except OSError as error:
        assert error.errno == errno.EOPNOTSUPP
        return
    try:
        os.write(fd, b"nameless")
        assert os.listdir(directory) == []
        with opened(directory, os.O_RDONLY) as folder:
            os.link(f"/proc/self/fd/{fd}", "named", dst_dir_fd=folder, follow_symlinks=True)
    finally:
        os.close(fd)
    assert_holds(directory / "named", b"nameless")


def test_an_open_file_follows_renames_of_itself_and_its_parents(directory):
    (directory / "a/b").mkdir(parents=True)
    with opened(directory / "a/b/file", CREATE) as fd:
        number = os.fstat(fd).st_ino
        for old, new in (("a/b/file", "a/b/moved"), ("a/b", "a/c"), ("a", "z"), ("z/c", "c")):
            os.rename(directory / old, directory / new)
            os.write(fd, b"+")
        (directory / "a/b").mkdir(parents=True)
        (directory / "a/b/file").write_bytes(b"a stranger")
        os.fchmod(fd, 0o600)
        assert afresh(fd) == b"++++"
    assert_holds(directory / "c/moved", b"++++")
    assert_holds(directory / "a/b/file", b"a stranger")
    assert ((directory / "c/moved").stat().st_ino, (directory / "c/moved").stat().st_mode) == (
        number,
        0o100600,
    )


def test_a_working_directory_follows_its_rename(directory):
    (directory / "old/inner").mkdir(parents=True)
    (directory / "other").mkdir()

    def work():
        os.chdir(directory / "old/inner")
        os.rename(directory / "old", directory / "other/new")
        os.mkdir("made")
        return os.getcwd(), os.listdir("../..")

    assert Child(work).result() == (str(directory / "other/new/inner"), ["new"])
    assert (directory / "other/new/inner/made").is_dir()


def test_a_removed_directory_takes_no_new_entries(directory):
    folder = directory / "folder"
    folder.mkdir()
    with opened(folder, os.O_RDONLY) as fd:
        folder.rmdir()
        folder.mkdir()
        with fails_with(errno.ENOENT):
            os.mkdir("inner", dir_fd=fd)
    assert os.listdir(folder) == []


def test_an_open_that_loses_its_directory_to_rmdir_is_not_stale(directory):
    """O_PATH holds the race still: the name has been looked up, and the open is yet to come."""
    (directory / "folder").mkdir()
    with opened(directory / "folder", os.O_PATH) as fd:
        (directory / "folder").rmdir()
        try:
            assert os.listdir(f"/proc/self/fd/{fd}") == []
        except OSError as error:
            assert error.errno == errno.ENOENT


def test_an_open_that_loses_its_file_to_rename_succeeds_despite_an_rmdir_elsewhere(directory, file):
    def lose_the_race():
        file.write_bytes(b"old")
        (directory / "new").write_bytes(b"new")
        (directory / "elsewhere").mkdir()
        with opened(file, os.O_PATH) as fd, contextlib.suppress(OSError):
            (directory / "new").rename(file)
            (directory / "elsewhere").rmdir()
            with opened(f"/proc/self/fd/{fd}", os.O_RDONLY) as late:
                return read_all(late)

    assert b"old" in (lose_the_race() for _ in range(20))  # a stall of a second may fail one try on fusepy


def test_renames_that_must_fail_change_nothing(directory, file):
    (directory / "full/inner").mkdir(parents=True)
    (directory / "empty").mkdir()
    for old, new, code in (
        ("empty", "full", errno.ENOTEMPTY),
        ("file", "empty", errno.EISDIR),
        ("empty", "file", errno.ENOTDIR),
        ("full", "full/inner/self", errno.EINVAL),
        ("missing", "file", errno.ENOENT),
    ):
        with fails_with(code):
            os.rename(directory / old, directory / new)
    assert_holds(file, b"contents")
    os.rename(directory / "full", directory / "empty")
    assert os.listdir(directory / "empty") == ["inner"]


def is_honoured(old, new, flags):
    """False if the flags are refused, which is EINVAL."""
    try:
        renameat2(old, new, flags)
    except OSError as error:
        assert error.errno == errno.EINVAL
        return False
    return True


def test_noreplace_never_replaces(directory, file):
    (directory / "taken").write_bytes(b"precious")
    with fails_with(errno.EEXIST, errno.EINVAL):
        renameat2(file, directory / "taken", RENAME_NOREPLACE)
    assert_holds(directory / "taken", b"precious")
    name = "free" if is_honoured(file, directory / "free", RENAME_NOREPLACE) else "file"
    assert sorted(os.listdir(directory)) == [name, "taken"]
    assert_holds(directory / name, b"contents")


def test_exchange_is_honoured_or_refused(directory, file):
    folder = directory / "parent/folder"
    folder.mkdir(parents=True)
    (folder / "inner").write_bytes(b"inner")
    with opened(file) as fd:
        if is_honoured(file, folder, RENAME_EXCHANGE):
            file, folder = folder, file
        os.pwrite(fd, b"CON", 0)
    assert_holds(file, b"CONtents")
    assert_holds(folder / "inner", b"inner")
    (folder / "new").touch()
    assert sorted(os.listdir(folder)) == ["inner", "new"]


@needs_root
def test_whiteout_is_honoured_or_refused(directory, file):
    if is_honoured(file, directory / "moved", RENAME_WHITEOUT):
        assert sorted(os.listdir(directory)) == ["file", "moved"]
        assert_holds(directory / "moved", b"contents")
    else:
        assert os.listdir(directory) == ["file"]


def test_a_reused_inode_number_brings_nothing_of_the_old_file(directory):
    """ext4 hands a freed number to the next file. Sizes and mtimes are made equal as well."""
    path = directory / "name"
    for index in range(30):
        data = noise(5000, index)
        path.write_bytes(data)
        os.utime(path, ns=(1, 1))
        assert os.listxattr(path) == []
        os.setxattr(path, "user.round", b"%d" % index)
        assert_holds(path, data)
        path.unlink()
        path.symlink_to(f"target{index:02}")
        assert os.readlink(path) == f"target{index:02}"
        path.unlink()
        path.mkdir()
        assert os.listdir(path) == []
        path.rmdir()
