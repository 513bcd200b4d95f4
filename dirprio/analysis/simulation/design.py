"""The cache and the disks to be simulated."""

from dataclasses import dataclass

from dirprio.cache.pools import Overhead
from dirprio.cache.rules import Rule
from dirprio.errors import DirprioError

SECTOR_BYTES = 512
MAX_BLOCK_BYTES = 1 << 30
MAX_STAGING_BLOCKS = 1 << 16


@dataclass(frozen=True)
class Design:
    size_bytes: int
    block_size_bytes: int
    policy: str = "lru"
    rules: tuple[Rule, ...] = ()
    write_back: bool = False
    write_miss: str = "sector"  # under write-back; "block" reads the rest of a block that is written in part
    ways: int | None = None  # None: fully associative
    staging_bytes: int = 0
    disk_size_bytes: int = 0
    overhead: Overhead | None = None  # bookkeeping that is charged to the size, as in a mount

    def __post_init__(self) -> None:
        if not 0 < self.block_size_bytes <= MAX_BLOCK_BYTES:
            raise DirprioError("the block size must be above 0 and at most 1 GiB")
        if self.staging_bytes > MAX_STAGING_BLOCKS * self.block_size_bytes:
            raise DirprioError(f"staging is limited to {MAX_STAGING_BLOCKS} blocks")
        if self.ways and self.size_bytes < self.ways * self.block_size_bytes:
            raise DirprioError(
                f"a cache of {self.size_bytes} bytes cannot hold one set of {self.ways} blocks "
                f"of {self.block_size_bytes} bytes"
            )


@dataclass(frozen=True)
class DiskArray:
    """Disks on one controller, for the queueing model."""

    disks: int = 8
    rate: float = 16  # requests a second to each disk
    buffer_bytes_per_second: float | None = (
        None  # from a disk's buffer to the controller; None: the platter's
    )
