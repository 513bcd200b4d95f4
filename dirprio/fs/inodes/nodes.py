"""What is remembered about one file. The package's opening text says who may change it."""

import stat
import time
from collections.abc import Iterator

from dirprio.cache.pools import Account, CachedFile
from dirprio.fs.inodes.attributes import AT_MOST_ONE_LINK, LINKS, LINKS_BYTES, MODE, SIZE
from dirprio.fs.inodes.listing import DOT_COOKIE, DOT_DOT_COOKIE, Entry, Listing
from dirprio.source.volumes import Volume

ROOT_ID = 1
FOREVER = float("inf")

# Node.flags
WRITTEN = 1  # changed through this mount at some time
UNLINKED = 2  # its last name was removed through this mount
RACY = 4  # seen so soon after a change that another could follow with the same timestamps
WATCHED = 8  # has an inotify watch of its own
RETIRED = 16  # its inode number now means another file, or may
OPENED = 32  # we have opened it for writing, and the watcher has not yet heard us close it
MOUNTPOINT = 64  # something is mounted on its name, so its directory's watch may not hear of it
FOLDS_CASE = 128  # a directory with the casefold flag
FROZEN = 256  # it was replaced while open, and the source now gives its successor's attributes
STREAM = 512  # it is being written from empty, so its size is known without asking
ESTIMATED = 1024  # its attributes were worked out from such writes
INHERITED = 2048  # from an earlier daemon, and we do not know what size the kernel has for it
SHRUNK = 4096  # someone else has made it shorter, and the kernel may not know
UNREAD = 8192  # someone else has changed its size, and the kernel has got none of its pages since
_DECIDING_FLAGS = WATCHED | FOLDS_CASE | RETIRED

Xattrs = tuple[tuple[bytes, bytes | None], ...]  # every name, with the value if it is an ACL


class Node(CachedFile):
    """One inode of the source. There can be millions, so every slot counts."""

    __slots__ = (
        "attrs",
        "expires",
        "flags",
        "generation",
        "id",
        "inode",
        "is_file",
        "links",
        "modified_in",
        "name",
        "parent",
        "record_at",
        "refcount",
        "target",
        "version",
        "volume",
        "xattrs",
    )  # fmt: skip

    def __init__(self, account: Account, volume: Volume, inode: int, generation: int, attrs: bytes) -> None:
        self.account = account
        self.blocks = None
        self.volume = volume
        self.id = self.inode = inode  # `inode` is unique across volumes; the kernel knows the node by `id`
        self.generation = generation
        self.attrs = attrs
        self.is_file = stat.S_ISREG(MODE.unpack_from(attrs)[0])
        self.expires = 0.0  # on the monotonic clock; after it, nothing cached is used without a check
        self.refcount = 0  # the kernel's look-up count, plus users in this process
        self.record_at = 0  # where its cell is in the NodeRecord, if it has one
        self.version = 0  # grows with every change of contents or names; odd during a write
        self.flags = 0
        self.modified_in = 0  # the watcher's `next_batch` after our last change to its contents or times
        self.parent: Directory | None = None
        self.name = b""
        self.links: list[tuple[Directory, bytes]] | None = None  # further known names
        self.target: bytes | None = None  # of a symlink
        self.xattrs: Xattrs | None = None

    @property
    def size_bytes(self) -> int:
        return SIZE.unpack_from(self.attrs)[0]  # type: ignore[no-any-return]

    @property
    def mode(self) -> int:
        return MODE.unpack_from(self.attrs)[0]  # type: ignore[no-any-return]

    @property
    def link_count(self) -> int:
        return LINKS.unpack_from(self.attrs)[0]  # type: ignore[no-any-return]

    @property
    def is_valid(self) -> bool:
        """Whether what is cached may be used without asking the source."""
        return self.expires > time.monotonic()

    @property
    def is_trusted_for_good(self) -> bool:
        """Under `--revalidate never`, on a volume that no watch covers."""
        return self.expires == FOREVER and self.volume.remote

    @property
    def is_watched(self) -> bool:
        return bool(self.flags & WATCHED)

    @property
    def is_unlinked(self) -> bool:
        return bool(self.flags & UNLINKED)

    @property
    def is_retired(self) -> bool:
        return bool(self.flags & RETIRED)

    @property
    def needs_watch(self) -> bool:
        """A parent's watch misses a directory's entries, and writes through a file's other names."""
        if self.flags & WATCHED or self.volume.remote:
            return False
        has_one_name = self.attrs[LINKS_BYTES] in AT_MOST_ONE_LINK
        return not has_one_name or type(self) is Directory or self.flags & MOUNTPOINT != 0

    @property
    def needs_pin(self) -> bool:
        """Whether only a descriptor leads to it. A directory that was not removed will be found again."""
        return self.parent is None and (bool(self.flags & RETIRED) or not isinstance(self, Directory))

    def known_nodes(self) -> "set[Node]":
        """This node and every node below it."""
        return set(self.known_tree()) if isinstance(self, Directory) else {self}

    def lasting_id(self) -> int:
        return self.inode

    def names(self) -> "list[Place]":
        parent = self.parent
        return [] if parent is None else [(parent, self.name), *(self.links or ())]

    def path(self) -> bytes | None:
        """A path from the source's root, if there is one."""
        parts = []
        node = self
        while (parent := node.parent) is not None:
            parts.append(node.name)
            node = parent
        return b"/".join(reversed(parts)) if node.id == ROOT_ID else None


class Directory(Node):
    __slots__ = ("children", "index")

    def __init__(self, account: Account, volume: Volume, inode: int, generation: int, attrs: bytes) -> None:
        super().__init__(account, volume, inode, generation, attrs)
        self.children: dict[bytes, Node] = {}  # those that have nodes
        self.index: Index | None = None

    @property
    def listing(self) -> Listing | None:
        index = self.index
        return None if index is None else index.listing

    @property
    def ignores_case(self) -> bool:
        """True also while that is not yet known."""
        return self.volume.ignores_case is not False or bool(self.flags & FOLDS_CASE)

    @property
    def shares_dentries(self) -> bool:
        """Whether the kernel may cache look-ups here. It knows neither other spellings nor who asked."""
        return not (self.ignores_case or self.volume.per_caller)

    def is_plain(self) -> bool:
        """Whether it is watched, minds case and lies on a local filesystem with lasting inode numbers."""
        volume = self.volume
        return self.flags & _DECIDING_FLAGS == WATCHED and volume.is_plain and volume.ignores_case is False

    def dot_entries(self) -> list[Entry]:
        kind, above = stat.S_IFDIR >> 12, self.parent or self
        return [(DOT_COOKIE, b".", self.inode, kind), (DOT_DOT_COOKIE, b"..", above.inode, kind)]

    def is_within(self, ancestor: "Directory") -> bool:
        directory: Directory | None = self
        while directory is not None and directory is not ancestor:
            directory = directory.parent
        return directory is not None

    def known_tree(self) -> Iterator[Node]:
        """This directory and every node below it, parents first."""
        pending: list[Node] = [self]
        while pending:
            node = pending.pop()
            yield node
            if isinstance(node, Directory):
                pending.extend(node.children.values())


Place = tuple[Directory, bytes]  # a name in a directory


class Index:
    """What a directory knows beyond its children. It is cached and given up as one piece."""

    __slots__ = ("absent", "directory", "listing")

    def __init__(self, directory: Directory) -> None:
        self.directory = directory
        self.listing: Listing | None = None
        self.absent: dict[bytes, float] = {}  # names known not to exist, and until when

    def absent_until(self, name: bytes) -> float:
        """Until when a name on a remote volume is known not to exist, by a look-up or by the listing."""
        expires, listing = self.absent.get(name, 0.0), self.listing
        return (
            listing.expires if listing and listing.expires > expires and listing.rules_out(name) else expires
        )

    @property
    def cost_bytes(self) -> int:
        return 400 + 200 * len(self.absent) + (0 if self.listing is None else self.listing.cost_bytes)


def join(directory_path: bytes, name: bytes) -> bytes:
    return directory_path + b"/" + name if directory_path else name
