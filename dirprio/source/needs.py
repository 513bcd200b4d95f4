"""What the filesystems at and beneath the source ask of the mount above them."""

import logging
import os
import stat
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from dirprio.errors import DirprioError
from dirprio.mounts import MountEntry
from dirprio.options import MountOptions
from dirprio.source.kinds import kind_of_type, sole_user
from dirprio.source.volumes import Volume

log = logging.getLogger(__name__)

_MODE_BITS = {"noexec": 0o111, "nosuid": stat.S_ISUID | stat.S_ISGID}
_MOST_NAMED = 3


@dataclass(frozen=True)
class Needs:
    track_opens: bool
    declined: bool  # the user asked for opens not to be followed
    as_caller: bool  # a source decides what each user may do, so it must see each of them
    flags: frozenset[str]  # the restrictions that our whole mount takes on
    guards_exec: bool  # some of the tree is noexec, which only an open can enforce

    def apply_to(self, volume: Volume) -> None:
        """Set up one filesystem of the source. It may have been mounted after our flags were set."""
        volume.per_caller = self.as_caller and volume.kind.decides_access
        if volume.mount is None:
            return
        place = volume.mount.mountpoint
        unenforced = volume.mount.flags - self.flags - ({"noexec"} if self.track_opens else set())
        for flag in sorted(unenforced & _MODE_BITS.keys()):
            volume.hidden_mode_bits |= _MODE_BITS[flag]
            volume.is_plain = False
            log.warning("%s is %s, so its files are shown without those mode bits", place, flag)
        volume.flush_each_write = volume.kind.close_matters and not (self.track_opens or self.declined)
        if volume.flush_each_write:
            log.warning(
                "%s reports errors at close, but opens are not followed, so each write there is flushed: "
                "mount again with --track-opens on",
                place,
            )


def needs_of(options: MountOptions, mounts: Sequence[MountEntry]) -> Needs:
    """`mounts` are the source's own, then those beneath it."""
    own, beneath = mounts[0], mounts[1:]
    kinds = [kind_of_type(each.filesystem_type, each.options) for each in mounts]
    flags = set(own.flags) | {flag for each in beneath for flag in each.flags & {"nosuid", "nodev"}}
    flags |= {f"no{flag}" for flag in ("suid", "dev") if flag not in options.mount_flags}
    flags |= {"noexec"} & set(options.mount_flags)
    if options.driver == "fusepy" or os.geteuid():
        flags.discard("nosymfollow")  # fusermount does not know it, so readlink refuses instead
    guards_exec = "noexec" not in flags and any("noexec" in each.flags for each in beneath)
    as_caller = options.allow_other and not os.geteuid() and any(kind.decides_access for kind in kinds)
    if as_caller and (options.track_opens == "off" or options.driver == "fusepy"):
        raise DirprioError(
            "--allow-other on a network or FUSE source needs the kernel driver and followed opens, "
            "or one user would be shown another's files"
        )
    wanted = guards_exec or as_caller or any(kind.close_matters for kind in kinds)
    track_opens = options.track_opens == "on" or (options.track_opens == "auto" and wanted)
    return Needs(track_opens, options.track_opens == "off", as_caller, frozenset(flags), guards_exec)


def warn_of_limits(options: MountOptions, mounts: Sequence[MountEntry], needs: Needs) -> None:
    """Say at mount time what we can see coming and cannot prevent."""
    own, beneath = mounts[0], mounts[1:]
    if beneath:
        more = f" and {len(beneath) - _MOST_NAMED} more" if len(beneath) > _MOST_NAMED else ""
        log.warning(
            "other filesystems are mounted beneath the source (%s%s); the mount shows them as one, "
            "so programs that are told to stay on one filesystem will enter them",
            ", ".join(each.mountpoint for each in beneath[:_MOST_NAMED]),
            more,
        )
    for flag in sorted({"suid", "dev"} & set(options.mount_flags)):
        if f"no{flag}" in needs.flags - own.flags:
            log.warning("the mount is no%s, because a filesystem beneath the source is", flag)
    if kind_of_type(own.filesystem_type).close_matters and not (needs.track_opens or options.read_only):
        log.warning(
            "with --track-opens off, close cannot report the source's errors, and locks do not reach it"
        )
    if not _maps_overflow_user():
        log.warning(
            "in this user namespace, files of users that it does not map cannot be changed in the mount"
        )
    if options.write_back and not options.read_only:
        log.warning(
            "with --write-back, end the mount with `dirprio unmount` and sync it with `dirprio flush`: "
            "`fusermount -u`, `umount` and `sync` may return before the source has the data"
        )
    for each in mounts if needs.as_caller else ():
        if (user := sole_user(each.filesystem_type, each.options)) is not None:
            log.warning("%s lacks allow_other, so only user %d gets into it", each.mountpoint, user)


def _maps_overflow_user() -> bool:
    """An unmapped owner is shown to us as this user, and the kernel lets nobody write to a file of one."""
    try:
        overflow = int(Path("/proc/sys/kernel/overflowuid").read_text())
        ranges = [line.split() for line in Path("/proc/self/uid_map").read_text().splitlines()]
    except OSError:
        return True
    return any(0 <= overflow - int(first) < int(count) for first, _, count in ranges)
