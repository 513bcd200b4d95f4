"""What a mount needs from the machine."""

import os
import shutil
from typing import NamedTuple

FUSE_DEVICE = "/dev/fuse"


class Trouble(NamedTuple):
    cause: str
    cure: str

    def __str__(self) -> str:
        return f"{self.cause}: {self.cure}"


def fuse_device_trouble() -> Trouble | None:
    try:
        os.close(os.open(FUSE_DEVICE, os.O_RDWR))
    except PermissionError:
        if os.geteuid() == 0:
            return Trouble(
                f"even root may not open {FUSE_DEVICE}", "start the container with --device /dev/fuse"
            )
        return Trouble(
            f"you may not open {FUSE_DEVICE}", f"run `sudo chmod 666 {FUSE_DEVICE}`, its usual mode"
        )
    except OSError as error:
        return Trouble(
            f"this machine has no FUSE ({FUSE_DEVICE}: {error.strerror})",
            "run `sudo modprobe fuse`, or start the container with --device /dev/fuse --cap-add SYS_ADMIN",
        )
    return None


def fusermount() -> str | None:
    """The helper through which an ordinary user mounts and unmounts."""
    return shutil.which("fusermount3") or shutil.which("fusermount")
