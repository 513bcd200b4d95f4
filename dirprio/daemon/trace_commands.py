"""The socket's commands for `dirprio record`."""

from collections.abc import Callable
from typing import Any

from dirprio.fs.filesystem import Filesystem
from dirprio.fs.inodes.nodes import Node
from dirprio.fs.kernel_page_dropper import KernelPageDropper
from dirprio.options import MountOptions

_EVENTS_PER_REPLY, _PATH_CHARACTERS_PER_REPLY = 2000, 1 << 19


class TraceCommands:
    def __init__(
        self, fs: Filesystem, options: MountOptions, await_invalidations: Callable[[], None]
    ) -> None:
        self._activity, self._options = fs.activity, options
        self._await_invalidations = await_invalidations
        self._dropper = KernelPageDropper(fs.table, self._may_be_locked) if options.kernel_cache else None

    def start(self, *_: object) -> dict[str, Any]:
        self._activity.start_recording(self._dropper.note_read if self._dropper else None)
        if self._dropper:
            self._dropper.drop_all()
            self._await_invalidations()
        return {
            "kernel_cache": self._options.kernel_cache,
            "drops_kernel_pages": self._dropper is not None and not self._options.lock_pages_bytes,
            "block_size_bytes": self._options.block_size_bytes,
            "source_path": self._options.source,
            "mountpoint": self._options.mountpoint,
        }

    def read(self, *_: object) -> dict[str, Any]:
        if self._dropper:
            self._dropper.drop_idle()
        return self._activity.collect(_EVENTS_PER_REPLY, _PATH_CHARACTERS_PER_REPLY)

    def stop(self, *_: object) -> dict[str, Any]:
        self._activity.recording = False
        return {}

    def _may_be_locked(self, node: Node) -> bool:
        """An invalidation would undo what --lock-pages has done for a protected file."""
        return bool(self._options.lock_pages_bytes and node.account.level)
