"""Each way of changing the source behind a mount's back, and a wait for them all to show."""

import errno
import mmap
import os
import shutil

from contents import noise, opened
from harness import KIB, MIB, Deadline

SIZE_BYTES = 150_000


def populate(folder):
    (folder / "inner").mkdir(parents=True)
    (folder / "inner/leaf").write_bytes(b"leaf")
    (folder / "file").write_bytes(noise(SIZE_BYTES))
    (folder / "link").symlink_to("old")


def edit(folder, offset=70_000):
    with opened(folder / "file") as fd:
        os.pwrite(fd, b"edited", offset)


def edit_keeping_size_and_mtime(folder):
    before = (folder / "file").stat()
    edit(folder)
    os.utime(folder / "file", ns=(before.st_atime_ns, before.st_mtime_ns))


def edit_through_a_mapping(folder):
    with opened(folder / "file") as fd, mmap.mmap(fd, 0) as mapping:
        mapping[:6] = b"mapped"


def replace(folder):
    (folder / "draft").write_bytes(noise(SIZE_BYTES, 1))
    shutil.copystat(folder / "file", folder / "draft")
    (folder / "draft").rename(folder / "file")


def delete_and_create(folder):
    """On ext4 the new file gets the old one's inode number."""
    before = (folder / "file").stat()
    (folder / "file").unlink()
    (folder / "file").write_bytes(noise(SIZE_BYTES, 2))
    os.utime(folder / "file", ns=(before.st_atime_ns, before.st_mtime_ns))


def turn_file_into_directory(folder):
    (folder / "file").unlink()
    (folder / "inner").rename(folder / "file")


def retarget_symlink(folder):
    (folder / "link").unlink()
    (folder / "link").symlink_to("new")


def remake_directory(folder):
    shutil.rmtree(folder / "inner")
    (folder / "inner").mkdir()
    (folder / "inner/leaf").write_bytes(b"anew")


def move_directory_and_edit(folder):
    (folder / "inner").rename(folder / "new")
    (folder / "new/leaf").write_bytes(b"LEAF")


CHANGES = {
    "edit": edit,
    "edit-keeping-size-and-mtime": edit_keeping_size_and_mtime,
    "edit-through-a-mapping": edit_through_a_mapping,
    "grow": lambda folder: edit(folder, SIZE_BYTES),
    "shrink": lambda folder: os.truncate(folder / "file", 100),
    "replace": replace,
    "delete": lambda folder: (folder / "file").unlink(),
    "delete-and-create": delete_and_create,
    "new-file": lambda folder: (folder / "new").write_bytes(b"new"),
    "new-tree": lambda folder: populate(folder / "new"),
    "rename": lambda folder: (folder / "file").rename(folder / "new"),
    "move-between-directories": lambda folder: (folder / "file").rename(folder / "inner/leaf"),
    "chmod": lambda folder: (folder / "file").chmod(0o600),
    "chmod-directory": lambda folder: (folder / "inner").chmod(0o700),
    "touch": lambda folder: os.utime(folder / "file", (5, 5)),
    "file-into-directory": turn_file_into_directory,
    "retarget-symlink": retarget_symlink,
    "delete-directory": lambda folder: shutil.rmtree(folder / "inner"),
    "remake-directory": remake_directory,
    "move-directory-and-edit": move_directory_and_edit,
}
PATHS = ("", "file", "file/leaf", "link", "inner", "inner/leaf", "new", "new/leaf", "new/file")


def look(folder):
    """What a program sees of a populated folder. Unlike describe_tree, this drops no cached pages."""
    seen = {}
    for name in PATHS:
        path = folder / name
        try:
            status = path.lstat()
            seen[name, "status"] = (status.st_mode, status.st_size, status.st_mtime_ns)
            if path.is_symlink():
                seen[name, "target"] = os.readlink(path)
            elif path.is_dir():
                seen[name, "entries"] = sorted(os.listdir(path))
            else:
                seen[name, "bytes"] = hash(path.read_bytes())
        except OSError as error:
            seen[name, "error"] = error.strerror
    return seen


def prepare(source, changes=CHANGES):
    for name in changes:
        populate(source / name)


def cache_all(root, changes=CHANGES):
    for name in [*changes, *changes]:
        look(root / name)


def apply_all(source, changes=CHANGES):
    for name in changes:
        CHANGES[name](source / name)


def assert_all_show(root, truth, seconds, changes=CHANGES):
    """Each folder soon looks as it does in `truth`."""
    deadline, stale = Deadline(seconds), dict.fromkeys(changes)
    while stale:
        for name in list(stale):
            seen, real = look(root / name), look(truth / name)
            stale[name] = {
                key: (seen.get(key), real.get(key)) for key in seen | real if seen.get(key) != real.get(key)
            }
            if not stale[name]:
                del stale[name]
        assert not stale or deadline.wait(0.02), f"still stale after {seconds} s, as (seen, real): {stale}"


def assert_old_or_stale(fd):
    """The file was megabytes of "o" when it was opened."""
    for offset in (0, 3 * MIB, MIB):
        try:
            assert set(os.pread(fd, 200 * KIB, offset)) == set(b"o")
        except OSError as error:
            assert error.errno == errno.ESTALE


def shows(path, data):
    """Whether a file has these bytes yet. Until a replacement is noticed, an open may get the old one."""
    try:
        return path.read_bytes() == data
    except OSError as error:
        assert error.errno in (errno.ENOENT, errno.ESTALE)
        return False
