"""What a mount can be asked for."""

from dataclasses import dataclass

DEFAULT_BLOCK_SIZE_BYTES = 64 << 10
DEFAULT_READ_AHEAD_BYTES = 2 << 20
DEFAULT_REVALIDATE_SECONDS = 1.0


@dataclass(frozen=True)
class MountOptions:
    """The settings of one mount. Paths are absolute and free of symlinks."""

    source: str
    mountpoint: str
    size_bytes: int | None = None  # None: a share of the available memory
    block_size_bytes: int = DEFAULT_BLOCK_SIZE_BYTES
    policy: str = "lru"
    priority: tuple[str, ...] = ()  # directories, relative to the source
    auto_rules: bool = False
    driver: str = "auto"
    kernel_cache: bool = True
    revalidate_seconds: float | None = None  # None: only what cannot be watched, at the default interval
    track_opens: str = "auto"  # or "on" or "off"
    force: bool = False  # mount in place although a process holds a lock in the tree
    read_only: bool = False
    allow_other: bool = False
    mount_flags: tuple[str, ...] = ()  # generic ones, such as noexec, suid, dev and noatime
    read_ahead_bytes: int = DEFAULT_READ_AHEAD_BYTES
    disk_cache: str | None = None
    disk_size_bytes: int | None = None
    write_back: bool = False
    auto_restart: bool | None = None  # None: on, if the driver can
    saved_rules: bool = True  # False: neither load nor save rules, for temporary mounts
    lock_pages_bytes: int = 0  # of protected files, locked in the kernel's cache
    prefetch: bool | None = None  # None: only from distant sources
