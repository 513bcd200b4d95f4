"""Finding out whether the source ignores the case of names."""

import fcntl
import glob
import os
import struct
from contextlib import suppress

from dirprio.source.descriptors import Descriptor
from dirprio.source.volumes import Volume

_FS_IOC_GETFLAGS = 2 << 30 | struct.calcsize("l") << 16 | ord("f") << 8 | 1
_FS_CASEFOLD_FL = 0x40000000
_KERNEL_CAN_FOLD = bool(glob.glob("/sys/fs/*/features/casefold")) or not os.path.isdir("/sys/fs")


def probe(volume: Volume, directory: Descriptor, name: bytes) -> None:
    """Settle it for a whole filesystem, by trying a name that exists in the other case."""
    if (other := name.swapcase()) == name:
        return
    with suppress(OSError):
        try:
            os.lstat(other, dir_fd=directory.fd)
        except FileNotFoundError:
            os.lstat(name, dir_fd=directory.fd)  # it may have gone meanwhile, which would prove nothing
            volume.ignores_case = False
        else:
            volume.ignores_case = not {name, other} <= set(os.listdir(directory.path))


def has_casefold_flag(directory: Descriptor) -> bool:
    if not _KERNEL_CAN_FOLD:
        return False
    try:
        opened = Descriptor(os.open(directory.path, os.O_RDONLY))
        return bool(
            struct.unpack_from("I", fcntl.ioctl(opened.fd, _FS_IOC_GETFLAGS, bytes(8)))[0] & _FS_CASEFOLD_FL
        )
    except OSError:
        return False
