"""The filesystems at and beneath the source."""

import contextlib
import os
import threading
from collections.abc import Callable

from xxhash import xxh3_64_intdigest

from dirprio.mounts import MountEntry, mounts_beneath
from dirprio.source import syscalls
from dirprio.source.descriptors import Descriptor
from dirprio.source.gate import Gate
from dirprio.source.identity import contents_identity, mount_of
from dirprio.source.kinds import Case, Identity, Kind, kind_of_type, sole_user

VOLUME_SHIFT = 52


class Volume:
    """One filesystem."""

    def __init__(self, device: int, inode_mask: int, kind: Kind, mount: MountEntry | None = None) -> None:
        self.device = device
        self.inode_mask = inode_mask  # mixed into inode numbers, which are unique only within a filesystem
        self.lock_group = (mount.mount_id if mount else 0) << 32  # an overlay's files change their volume
        self.kind = kind
        self.mount = mount
        self.remote = not kind.notifies  # others can change it without an inotify event
        self.gate = Gate(self.remote)  # its own, so that if it hangs it holds up no other
        self.has_generations = kind.identity is Identity.GENERATION
        self.copies_up = kind.identity is Identity.COPY_UP
        self.stable_inodes = self.has_generations or self.copies_up
        self.is_plain = self.has_generations and not self.remote  # it may go the short way
        # None until a name has been tried in another case.
        self.ignores_case = None if kind.case is Case.BY_FILESYSTEM else kind.case is Case.ALWAYS
        self.tier_prefix = b""  # sets its files apart in the disk tier
        self.per_caller = False  # each user must be let in by the source itself
        self.sole_user = sole_user(mount.filesystem_type, mount.options) if mount else None
        self.flush_each_write = False  # its close matters, but we do not see closes
        self.hidden_mode_bits = 0  # for a restriction of its mount that ours cannot impose

    def generation(self, fd: int, name: bytes = b"") -> int:
        """What tells apart the files that have had one inode number; 0 if nothing does."""
        if self.has_generations:
            return syscalls.generation(fd, name)
        if self.copies_up:
            # From Linux 6.6, the handle that overlayfs makes for fanotify outlasts a copy-up.
            return syscalls.handle_checksum(fd, name, syscalls.AT_HANDLE_FID) or syscalls.birth(fd, name)
        return 0


class Volumes:
    """Thread-safe."""

    def __init__(self, path: str, root: Descriptor) -> None:
        self.on_new: list[Callable[[Volume], None]] = []
        self._path = path
        self._root = root
        self._lock = threading.Lock()  # guards the two below
        self._by_device: dict[int, Volume] = {}
        self._count = 0
        self._root_mount = mount_of(root.fd)
        self.mountpoint_names: frozenset[bytes] = frozenset()
        self._beneath: set[MountEntry] = set()
        self.changed_mountpoints()
        self.root = self._add(root.status().st_dev, root.fd, self._root_mount)

    def mounts(self) -> list[MountEntry]:
        """The source's own mount, then those that are beneath it now. It does not touch the source."""
        return [self._root_mount, *mounts_beneath(self._path, self._root_mount)]

    def changed_mountpoints(self) -> list[bytes]:
        """Where, relative to the source, something was mounted or unmounted since the last call."""
        before, self._beneath = self._beneath, set(self.mounts()[1:])
        self.mountpoint_names = frozenset(
            os.fsencode(os.path.basename(each.mountpoint)) for each in self._beneath
        )
        return sorted(
            os.fsencode(os.path.relpath(each.mountpoint, self._path)) for each in before ^ self._beneath
        )

    def adopt(self, devices: dict[int, int]) -> dict[int, Volume]:
        """Number the volumes as an earlier daemon did. Only the root's may be known yet."""
        volumes, beneath = {0: self.root}, {each.device: each for each in self._beneath}
        for number, device in sorted(devices.items()):
            if number:
                file, mount = self._root, beneath.get(f"{os.major(device)}:{os.minor(device)}")
                with contextlib.suppress(OSError):
                    if mount is not None:
                        inside = os.path.relpath(mount.mountpoint, self._path)
                        file = Descriptor(os.open(inside, os.O_PATH, dir_fd=self._root.fd))
                self._count = number
                volumes[number] = self._add(device, file.fd, mount or self._root_mount)
        return volumes

    def by_place(self) -> dict[bytes, Volume]:
        """Every volume that can be reached, by where it is in the source. They are for looking at only."""
        found = {b"": self.root}
        for mount in self.mounts()[1:]:
            with contextlib.suppress(OSError):
                place = os.path.relpath(mount.mountpoint, self._path)
                file = Descriptor(os.open(place, os.O_PATH, dir_fd=self._root.fd))
                volume = found[os.fsencode(place)] = Volume(
                    0, 0, kind_of_type(mount.filesystem_type, mount.options)
                )
                volume.tier_prefix = tier_prefix(file.fd, place)
        return found

    def move_root(self, device: int, mount: MountEntry) -> None:
        """The source's own filesystem has been mounted anew."""
        with self._lock:
            del self._by_device[self.root.device]
            self._by_device[device] = self.root
            self.root.device, self.root.mount, self._root_mount = device, mount, mount

    def forget(self, volume: Volume) -> None:
        """It was unmounted, and its device number may go to another filesystem."""
        with self._lock:
            if self._by_device.get(volume.device) is volume is not self.root:
                del self._by_device[volume.device]

    def of(self, status: os.stat_result, fd: int, name: bytes = b"") -> Volume:
        """The volume of the file at `name` in directory `fd`, or of `fd` itself."""
        volume = self._by_device.get(status.st_dev)
        if volume is self.root or (volume is not None and name not in self.mountpoint_names):
            return volume
        file = Descriptor(os.open(name, os.O_PATH | os.O_NOFOLLOW, dir_fd=fd) if name else os.dup(fd))
        mount = mount_of(file.fd)
        if volume is not None and volume.mount and _same_filesystem(volume.mount, mount):
            return volume
        return self._add(status.st_dev, file.fd, mount, volume)

    def _add(self, device: int, fd: int, mount: MountEntry, former: Volume | None = None) -> Volume:
        volume = Volume(device, 0, kind_of_type(mount.filesystem_type, mount.options), mount)
        if self._by_device and mount.mount_id == self._root_mount.mount_id:
            volume.tier_prefix = self.root.tier_prefix
        else:
            place = os.path.relpath(mount.mountpoint, self._path) if self._by_device else ""
            volume.tier_prefix = tier_prefix(fd, place)
        with self._lock:
            if (known := self._by_device.get(device)) not in (None, former):
                return known
            volume.inode_mask = self._count % (1 << 63 - VOLUME_SHIFT) << VOLUME_SHIFT
            self._count += 1
            self._by_device[device] = volume
        for notify in self.on_new:
            notify(volume)
        return volume


def tier_prefix(fd: int, place: str) -> bytes:
    """For the filesystem of `fd`, which is mounted at this place in the source; "" for the source's own."""
    try:
        return b"@%016x" % xxh3_64_intdigest(contents_identity(fd) + os.fsencode(place))
    except OSError:
        return b"@%s" % os.urandom(8).hex().encode()


def _same_filesystem(one: MountEntry, other: MountEntry) -> bool:
    return (one.filesystem_type, one.source) == (other.filesystem_type, other.source)
