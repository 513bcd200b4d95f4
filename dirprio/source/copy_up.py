"""Copying up a deleted file of an overlay's lower layer, which overlayfs cannot do.

It copies a file up when it is opened for writing. Where opens are not followed, we open it only at the first
write, and by then a whiteout may have its name.
"""

import contextlib
import os
import shutil
import stat
import tempfile

from dirprio.source.descriptors import Descriptor


def nameless_copy(root: Descriptor, file: Descriptor) -> Descriptor:
    """An O_PATH descriptor of a new file with no name, and with this one's bytes, owner, mode and times."""
    status = file.status()
    with open(file.path, "rb") as original, tempfile.TemporaryFile(dir=root.path + b"/.") as copy:
        shutil.copyfileobj(original, copy)
        copy.flush()
        with contextlib.suppress(PermissionError):
            os.fchown(copy.fileno(), status.st_uid, status.st_gid)
        os.fchmod(copy.fileno(), stat.S_IMODE(status.st_mode))
        os.utime(copy.fileno(), ns=(status.st_atime_ns, status.st_mtime_ns))
        return Descriptor(os.open(f"/proc/self/fd/{copy.fileno()}", os.O_PATH))
