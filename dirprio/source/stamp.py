"""What shows that a source file has changed."""

import os
from typing import NamedTuple

SECOND_NS = 10**9
CLOCK_TICK_NS = 20_000_000  # twice the longest tick of the clock that Linux stamps files with
WHOLE_SECONDS_TICK_NS = 2 * SECOND_NS  # FAT's; SFTP and ext3 have one second


class Stamp(NamedTuple):
    size_bytes: int
    mtime_ns: int
    ctime_ns: int

    @classmethod
    def of(cls, status: os.stat_result) -> "Stamp":
        return cls(status.st_size, status.st_mtime_ns, status.st_ctime_ns)

    def is_settled(self, now_ns: int) -> bool:
        """Whether a change made now would alter the stamp. One within the same tick might not."""
        tick_ns = CLOCK_TICK_NS if self.ctime_ns % SECOND_NS else WHOLE_SECONDS_TICK_NS
        return abs(now_ns - self.ctime_ns) > tick_ns


def file_identity(inode: int, generation: int) -> bytes:
    """A file's name for itself, the same after a reboot. Device numbers are not."""
    return b"%x.%x" % (inode, generation)
