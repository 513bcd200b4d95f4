"""Noticing that the source has died or been unmounted, and picking it up when the same tree is back.

The daemon reaches the source only through a descriptor, so it never falls through to a bare mountpoint.
"""

import contextlib
import errno
import logging
import os
import select
import threading
import time
from collections.abc import Callable

from dirprio import mounts
from dirprio.errors import DirprioError
from dirprio.fs.filesystem import Filesystem
from dirprio.mounts import MountEntry
from dirprio.options import MountOptions
from dirprio.source.descriptors import Descriptor
from dirprio.source.identity import mount_of
from dirprio.source.root import TreeIdentity, awaited_mount, open_root

log = logging.getLogger(__name__)

_DEAD = (errno.ENOTCONN, errno.ECONNABORTED, errno.ESTALE, errno.EIO, errno.EHOSTDOWN, errno.ENODEV)
_RETRY_SECONDS = 1.0
_STATUS_WAIT_SECONDS = 0.2


class SourceMonitor:
    def __init__(
        self,
        fs: Filesystem,
        options: MountOptions,
        on_reconnect: Callable[[], None],
        take_other_tree: Callable[[Descriptor], None],
    ) -> None:
        """`take_other_tree` raises DirprioError if the mount cannot go over to another tree."""
        self._fs = fs
        self._source = fs.source
        self._path = options.source
        self._on_reconnect = on_reconnect
        self._take_other_tree = take_other_tree
        self._is_covered = mounts.relative_to(options.source, options.mountpoint) is not None
        self._identity = TreeIdentity.of(fs.source.root, self._path)
        self._problem: str | None = None
        self._checking = threading.Lock()  # guards the problem, and is held while the source is asked
        self._checked_at = 0.0

    def start(self) -> None:
        self._check()
        threading.Thread(target=self._run, name="source-monitor", daemon=True).start()

    def problem(self) -> str | None:
        """For `status`, which must not wait for a source that hangs."""
        is_due = self._source.root_volume.remote and time.monotonic() > self._checked_at + _RETRY_SECONDS
        if is_due and not self._checking.locked():
            check = threading.Thread(target=self._check, name="source-check", daemon=True)
            check.start()
            check.join(_STATUS_WAIT_SECONDS)
        return self._problem

    def _run(self) -> None:
        with open("/proc/self/mountinfo", "rb") as table:
            changes = select.poll()
            changes.register(table, select.POLLPRI)
            while True:
                if self._problem is not None or self._other_mount() is not None:
                    self._check()
                changes.poll(None if self._problem is None else _RETRY_SECONDS * 1000)

    def _check(self) -> None:
        with self._checking:
            try:
                problem = self._find_problem()
            except Exception:
                log.exception("could not look at the source")
                return
            self._checked_at = time.monotonic()
            if problem is not None and problem != self._problem:
                log.warning("%s", problem)
            self._problem = problem

    def _own_mount(self) -> MountEntry:
        assert self._source.root_volume.mount is not None
        return self._source.root_volume.mount

    def _other_mount(self) -> MountEntry | None:
        """The mount that the source's path leads to, unless that is the one we serve or we cannot tell."""
        own, there = self._own_mount(), mounts.holder(self._path, mounts.mount_table())
        if self._is_covered or there is None or there.is_dirprio or not own.mountpoint:
            return None
        return None if (there.mount_id, there.device) == (own.mount_id, own.device) else there

    def _find_problem(self) -> str | None:
        path, there = self._path, self._other_mount()
        self._source.is_bare = False
        if there is not None:
            with contextlib.suppress(OSError):
                if there.filesystem_type != "autofs" or self._is_dead():
                    found = open_root(path)
                    if TreeIdentity.of(found, path) == self._identity:
                        self._fs.reconnection.switch(found, mount_of(found.fd))
                        self._on_reconnect()
                        log.info("the source is back at %s", path)
                        return None
        is_mounted = any(each.mount_id == self._own_mount().mount_id for each in mounts.mount_table())
        if there is not None and is_mounted and there.mountpoint == path:
            return self._mounted_over()
        if cause := self._is_dead():
            return f"the source has failed ({cause}); the mount goes on once the same tree is back at {path}"
        if there is not None:
            return f"the source is no longer mounted at {path}, but the mount still serves it"
        if place := awaited_mount(path, self._source.root):
            self._source.is_bare = True
            return f"the source is not there yet: /etc/fstab has a filesystem for {place}; nothing is written"
        return None

    def _mounted_over(self) -> str | None:
        """A disk that comes late. If the directory beneath it is empty, that was only its mountpoint."""
        self._source.is_bare = True
        cause = "which is not empty"
        try:
            if not os.listdir(self._source.root.path):
                log.info("a filesystem was mounted on the empty source %s: serving that", self._path)
                self._take_other_tree(open_root(self._path, leaving_free=True))
                return None
        except (DirprioError, OSError) as error:
            cause = f"and {error}"
        return (
            f"another filesystem now covers the source, {cause}: nothing new is written beneath it, "
            "so unmount dirprio and mount it again"
        )

    def _is_dead(self) -> str | None:
        try:
            if self._source.root_volume.remote:
                # Its attributes may be cached, so one that is gone from its place is really asked.
                (os.fstat if self._other_mount() is None else os.fstatvfs)(self._source.root.fd)
        except OSError as error:
            return error.strerror if error.errno in _DEAD else None
        return None
