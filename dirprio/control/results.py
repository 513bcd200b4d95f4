"""The shapes of the daemon's answers. Later releases may add keys."""

from typing import Any, Literal, NotRequired, TypedDict


class Rule(TypedDict):
    path: str
    inode: int | None  # None while the directory is missing
    recursive: bool
    level: int
    max_bytes: int | None
    max_percent: float | None
    exclude: list[str]
    bypass: bool
    warm: bool
    keep: bool
    processes: list[str]  # if there are any, `bypass` holds only for their reads
    revalidate_seconds: float | Literal["never"] | None  # None: as the mount does
    auto: bool  # made by --auto-rules, at level 0
    reason: str | None  # why, if so
    resident_bytes: int
    hits: int
    misses: int
    evictions: int
    saved_bytes: int


class Pool(TypedDict):
    bytes: int
    hits: int
    misses: int
    evictions: int
    hit_bytes: int


class Pools(TypedDict):
    protected: Pool
    normal: Pool


class SourceTraffic(TypedDict):
    reads: int
    read_bytes: int
    writes: int
    write_bytes: int
    metadata_reads: int
    seconds: float


class Reads(TypedDict):
    served_bytes: int
    fetched_bytes: int
    waited_seconds: float


class Saved(TypedDict):
    bytes: int
    seconds: float | None  # an estimate; None until something has been read from the source


class Fit(TypedDict):
    fits: bool
    protected_bytes: int
    measured: bool  # False: some trees count only for what they hold
    largest: str | None


class Watch(TypedDict):
    directories: int
    fallback: str | None
    revalidate_seconds: float | None


class Process(TypedDict):
    pid: int
    name: str
    misses: int
    miss_bytes: int


class Wait(TypedDict):
    """A filesystem, in or beneath the source, that has kept requests waiting for seconds."""

    filesystem: str
    requests: int
    seconds: float
    serving_stale: bool


class Filesystem(TypedDict):
    path: str
    type: str
    kind: str


class Status(TypedDict):
    pid: int
    keeper_pid: int | None
    restarts: int
    crashes: int  # the restarts that no one asked for
    lost_files: int  # in the last crash: their locks, or writes that were not fsynced
    waiting: list[Wait]
    source_problem: str | None  # while the source is dead, or another tree is in its place
    version: str
    driver: str
    source_path: str
    mountpoint: str
    source_kind: str
    filesystems: list[Filesystem]  # the source's own, then those beneath it
    track_opens: bool
    uptime_seconds: float
    size_bytes: int
    effective_size_bytes: int
    block_size_bytes: int
    dirty_bytes: int
    rss_bytes: int
    inodes: int
    policy: str
    kernel_cache: bool
    read_only: bool
    write_back: bool
    pools: Pools
    source: SourceTraffic
    reads: Reads
    saved: Saved
    fit: Fit
    advice: str | None
    counted_seconds: float  # since the last reset, or the mount's start
    auto_rules: bool
    rules: list[Rule]
    rule_count: int
    watch: Watch
    processes: list[Process]
    locked: dict[str, int] | None
    read_ahead: dict[str, Any] | None
    prefetch: dict[str, Any] | None
    disk: dict[str, Any] | None
    write_out: dict[str, Any] | None


class WarmProgress(TypedDict):
    files: int
    bytes: int
    total_bytes: int


class Warmed(WarmProgress):
    total_files: int
    complete: bool
    errors: int


class WarmedList(Warmed):
    missing: list[str]
    outside: list[str]


class Added(TypedDict):
    rule: Rule
    changed: bool
    tree_bytes: int
    tree_files: int
    tree_complete: bool
    protected_bytes: int
    size_bytes: int
    warmed: NotRequired[Warmed]


class Evicted(TypedDict):
    files: int
    bytes: int


class Residency(TypedDict):
    path: str
    kind: Literal["file", "directory"]
    files: int
    size_bytes: int
    resident_bytes: int
    rule: str | None


class DrainProgress(TypedDict):
    dirty_bytes: int
