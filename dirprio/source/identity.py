"""Which filesystem a descriptor is on, and what tells that filesystem from others after a reboot."""

import contextlib
import fcntl
import os
import stat
import zlib
from pathlib import Path

from dirprio.mounts import MountEntry, mount_table
from dirprio.source import syscalls
from dirprio.source.descriptors import Descriptor
from dirprio.source.kinds import TYPE_BY_MAGIC, Identity, Kind, kind_of_type

_SUPERBLOCK_BYTES = 4096
_XFS_IOC_FSGEOMETRY_V1 = 0x80705864


def mount_id(fd: int) -> int:
    return int(Path(f"/proc/self/fdinfo/{fd}").read_text().partition("mnt_id:")[2].split()[0])


def mount_of(fd: int) -> MountEntry:
    """The mount that a descriptor was opened through. One that our table lacks has only its type."""
    number = mount_id(fd)
    if entry := next((each for each in mount_table() if each.mount_id == number), None):
        return entry
    return MountEntry(
        number, number, "", "/", "", TYPE_BY_MAGIC.get(syscalls.filesystem_magic(fd), ""), "", ()
    )


def kind_of(fd: int) -> Kind:
    entry = mount_of(fd)
    return kind_of_type(entry.filesystem_type, entry.options)


def filesystem_identity(fd: int) -> bytes:
    """The same after a reboot and on another device, and also for a copy of the filesystem's image.

    It has the type, and the UUID or the server's export. Where there is neither, the type is all.
    """
    entry = mount_of(fd)
    words = entry.filesystem_type.rstrip("0123456789")  # ext4 mounts ext3 too, and nfs4 is nfs
    if not kind_of_type(entry.filesystem_type).notifies:
        # A device's name is not lasting, and FUSE has no UUID.
        return os.fsencode(words if entry.source.startswith("/dev/") else f"{words} {entry.source}")
    fsid, device = os.fstatvfs(fd).f_fsid, os.fstat(fd).st_dev
    is_device_number = fsid == device or not fsid  # xfs, squashfs and others have nothing better there
    return os.fsencode(f"{words} {_xfs_uuid(fd)}".rstrip() if is_device_number else f"{words} {fsid:x}")


def _xfs_uuid(fd: int) -> str:
    """Empty on any other filesystem."""
    with contextlib.suppress(OSError):
        if stat.S_IFMT(os.fstat(fd).st_mode) in (stat.S_IFDIR, stat.S_IFREG):
            file = Descriptor(os.open(f"/proc/self/fd/{fd}", os.O_RDONLY))
            return fcntl.ioctl(file.fd, _XFS_IOC_FSGEOMETRY_V1, bytes(112))[64:80].hex()
    return ""


def contents_identity(fd: int) -> bytes:
    """Like `filesystem_identity`, but it also tells read-only images apart.

    Reproducible builds give two images the same UUID, and their files the same numbers and times.
    """
    entry, identity = mount_of(fd), filesystem_identity(fd)
    kind = kind_of_type(entry.filesystem_type)
    if kind.identity is Identity.COPY_UP:
        layers = (each for each in entry.options if each.startswith(("lowerdir", "upperdir")))
        return identity + os.fsencode(" ".join(layers))
    if not entry.is_read_only_filesystem or ":" in entry.source or entry.source.startswith("//"):
        return identity
    return identity + b" " + (_image_identity(entry) or os.urandom(16))


def _image_identity(entry: MountEntry) -> bytes:
    """The stamp of the file behind a read-only filesystem, or else its superblock; empty if neither shows."""
    with contextlib.suppress(OSError):
        loop = Path(f"/sys/class/block/{os.path.basename(entry.source)}/loop")
        if entry.source.startswith("/dev/") and not loop.exists():
            with open(entry.source, "rb") as device:
                return b"%08x" % zlib.crc32(device.read(_SUPERBLOCK_BYTES))
        image, offset = os.fsencode(entry.source), b"0"
        if entry.source.startswith("/dev/"):
            image, offset = ((loop / name).read_bytes().rstrip(b"\n") for name in ("backing_file", "offset"))
        if os.path.isabs(image):
            found = os.stat(image)
            return b"%d %d %d %s" % (found.st_ino, found.st_size, found.st_ctime_ns, offset)
    return b""
