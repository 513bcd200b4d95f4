"""What the daemon expects of a driver, and how both turn a failure into an errno."""

import errno
import logging
from typing import TYPE_CHECKING, Protocol

if TYPE_CHECKING:
    from dirprio.drivers.channel import Channel

log = logging.getLogger(__name__)


class Driver(Protocol):
    name: str

    @property
    def channel(self) -> "Channel":
        """Once it serves."""

    def mappable_files(self) -> list[int]:
        """The node ids of the files that a program may have mapped."""

    def await_invalidations(self) -> None:
        """Return once the kernel has been told of every change so far."""

    def end_invalidations(self) -> None:
        """Before exiting: an invalidation that waits for a request would keep the process in the kernel."""


def errno_of(error: Exception, operation: str) -> int:
    """What the caller is told. Anything but the source's own refusal is a fault of ours, and is logged."""
    if isinstance(error, OSError) and error.errno and 0 < error.errno < 512:
        # ENOSYS would make the kernel stop sending the operation and, for fsync, report success.
        return errno.EOPNOTSUPP if error.errno == errno.ENOSYS else error.errno
    log.error("%s failed unexpectedly; the caller gets EIO", operation, exc_info=error)
    return errno.EIO
