"""What each kind of filesystem does, as far as a cache must know. No other code looks at a type's name."""

from dataclasses import dataclass, replace
from enum import Enum, auto


class Identity(Enum):
    """What tells one file from another."""

    GENERATION = auto()  # its inode number, with the generation from its file handle or its birth time
    COPY_UP = auto()  # its inode number, until overlayfs copies it to the upper layer, and mostly after that
    CACHED_INODE = auto()  # its inode number, but only while the kernel keeps the inode
    PATH = auto()  # its path: a file that replaces it may get the same number


class Case(Enum):
    """Whether a name matches in another case."""

    NEVER = auto()
    BY_DIRECTORY = auto()  # in directories that have the casefold flag
    BY_FILESYSTEM = auto()  # it depends on the server or on how it was made, so we must try
    ALWAYS = auto()


@dataclass(frozen=True)
class Kind:
    name: str
    identity: Identity
    case: Case
    notifies: bool  # inotify hears every change
    close_matters: bool = False  # close reports errors, uploads the file or publishes it
    close_to_open: bool = False  # an open sees what another machine wrote before its close
    decides_access: bool = False  # a server checks each caller, and the modes need not tell what it allows
    may_only_stream: bool = False  # it may refuse any write but the next one of a new or emptied file
    volatile: bool = False  # its files are gone after a reboot


LOCAL = Kind("local", Identity.GENERATION, Case.NEVER, notifies=True)
OVERLAY = Kind("overlay", Identity.COPY_UP, Case.BY_DIRECTORY, notifies=True)
FAT = Kind("fat", Identity.CACHED_INODE, Case.ALWAYS, notifies=True)
FUSE = Kind(
    "fuse", Identity.PATH, Case.BY_FILESYSTEM, notifies=False, close_matters=True, decides_access=True
)
NETWORK = replace(FUSE, name="network", identity=Identity.GENERATION, close_to_open=True)
UNKNOWN = replace(NETWORK, name="unknown", identity=Identity.PATH)

_TYPES = {
    LOCAL: "btrfs cramfs devpts devtmpfs erofs ext2 ext3 hugetlbfs mqueue nilfs2 reiserfs romfs rootfs "
    "squashfs ubifs",
    replace(LOCAL, case=Case.BY_DIRECTORY): "bcachefs ext4 f2fs",
    replace(LOCAL, case=Case.BY_DIRECTORY, volatile=True): "tmpfs",
    replace(LOCAL, volatile=True): "ramfs",
    replace(LOCAL, case=Case.BY_FILESYSTEM): "hfsplus iso9660 jfs ntfs3 udf xfs zfs",
    OVERLAY: "overlay",
    FAT: "exfat msdos vfat",
    FUSE: "fuse fuseblk virtiofs",
    replace(FUSE, may_only_stream=True): "fuse.rclone",
    NETWORK: "9p afs beegfs ceph cifs coda gfs2 gpfs lustre nfs nfs4 ocfs2 orangefs smb3 vboxsf",
}
_BY_TYPE = {name: kind for kind, names in _TYPES.items() for name in names.split()}
# For a filesystem whose mount is not in our mount table, as in a chroot: the f_type of statfs.
TYPE_BY_MAGIC = {
    0xEF53: "ext4", 0x58465342: "xfs", 0x9123683E: "btrfs", 0x01021994: "tmpfs", 0x2FC12FC1: "zfs",
    0x794C7630: "overlay", 0x6969: "nfs", 0x65735546: "fuse",
}  # fmt: skip


def kind_of_type(filesystem_type: str, options: tuple[str, ...] = ()) -> Kind:
    """The kind for a line of the mount table. A type that we do not know gets the most careful one."""
    kind = _BY_TYPE.get(filesystem_type) or _BY_TYPE.get(filesystem_type.partition(".")[0], UNKNOWN)
    if kind is NETWORK and filesystem_type in ("cifs", "smb3") and "serverino" not in options:
        kind = replace(kind, identity=Identity.PATH)  # the client makes the numbers up
    return replace(kind, close_to_open=False) if "nocto" in options else kind


def allocates_holes(filesystem_type: str) -> bool:
    """Whether reading a hole through a mapping allocates it, which could fill the filesystem."""
    return filesystem_type in ("tmpfs", "devtmpfs", "rootfs", "hugetlbfs")


def is_synthetic(filesystem_type: str) -> bool:
    """Whether the kernel makes its files up as they are read."""
    return filesystem_type in ("proc", "sysfs", "cgroup", "cgroup2", "debugfs", "tracefs")


def sole_user(filesystem_type: str, options: tuple[str, ...]) -> int | None:
    """The only user whom a FUSE mount without allow_other lets in."""
    if filesystem_type.partition(".")[0] not in ("fuse", "fuseblk") or "allow_other" in options:
        return None
    return next((int(each[8:]) for each in options if each.startswith("user_id=")), None)
