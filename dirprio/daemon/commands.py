"""What the daemon does for each control command."""

import dataclasses
import logging
import os
import time
from collections.abc import Callable
from typing import Any

import psutil

from dirprio import __version__
from dirprio.daemon.report import Report
from dirprio.daemon.rule_commands import RuleCommands, explained, shown_path
from dirprio.daemon.server import Handler, Progress
from dirprio.daemon.trace_commands import TraceCommands
from dirprio.errors import DirprioError
from dirprio.fs.filesystem import Filesystem
from dirprio.fs.inodes.nodes import Directory
from dirprio.options import MountOptions
from dirprio.priority import residency, warming
from dirprio.priority.memory import Governor, return_free_memory
from dirprio.priority.page_locks import PageLocks
from dirprio.priority.saved_rules import relative_path
from dirprio.source.kinds import kind_of_type

log = logging.getLogger(__name__)

_PROCESSES_IN_STATUS = 20
_FILESYSTEMS_IN_STATUS = 100
_MAX_SIZE_BYTES = 1 << 60

Arguments = dict[str, Any]


@dataclasses.dataclass
class Commands:
    fs: Filesystem
    options: MountOptions
    rules: RuleCommands
    governor: Governor
    page_locks: PageLocks | None
    driver_name: str
    await_invalidations: Callable[[], None]
    health: Callable[[], dict[str, Any]]  # for `status`: restarts, and trouble with the source
    started_at: float = dataclasses.field(default_factory=time.monotonic)

    def handlers(self) -> dict[str, Handler]:
        report = Report(self.status, self.rules, self.fs.activity)
        trace = TraceCommands(self.fs, self.options, self.await_invalidations)
        return {
            "status": report.status,
            "list": report.list,
            "add": self.add,
            "remove": self.rules.remove,
            "warm": self.warm,
            "evict": self.evict,
            "resident": self.resident,
            "resize": self.resize,
            "flush": self.flush,
            "trace_start": trace.start,
            "trace_read": trace.read,
            "trace_stop": trace.stop,
        }

    def status(self) -> dict[str, Any]:
        """The figures since the mount began. It must not touch the source, which may be hanging."""
        fs, options = self.fs, self.options
        pools = fs.blocks.pool_totals()
        fallback = fs.coherence.fallback
        by_time = fs.coherence.timed or fallback is not None
        read_ahead, tier = fs.read_ahead, fs.tier
        write_out = fs.write_back.status() if fs.write_back else None
        return {
            "pid": os.getpid(),
            **self.health(),
            "version": __version__,
            "driver": self.driver_name,
            "source_path": options.source,
            "mountpoint": options.mountpoint,
            "source_kind": fs.source.root_volume.kind.name,
            "filesystems": self._filesystems(),
            "track_opens": fs.needs.track_opens,
            "uptime_seconds": time.monotonic() - self.started_at,
            "size_bytes": self.governor.size_bytes,
            "effective_size_bytes": fs.blocks.size_bytes,
            "block_size_bytes": options.block_size_bytes,
            "dirty_bytes": write_out["dirty_bytes"] if write_out else 0,
            "rss_bytes": psutil.Process().memory_info().rss,
            "inodes": len(fs.table.by_id),
            "policy": options.policy,
            "kernel_cache": options.kernel_cache,
            "read_only": options.read_only,
            "write_back": options.write_back,
            "pools": pools,
            "source": fs.source.counters(),
            "reads": fs.activity.read_totals(),
            "auto_rules": options.auto_rules,
            "watch": {
                "directories": len(fs.watcher),
                "fallback": fallback,
                "revalidate_seconds": fs.expiry.seconds if by_time else None,
            },
            "processes": fs.activity.processes(_PROCESSES_IN_STATUS),
            "locked": self.page_locks.status() if self.page_locks else None,
            "read_ahead": read_ahead.status() if read_ahead else None,
            "prefetch": fs.ahead.status(),
            "disk": tier.status() | {"recovery_warnings": fs.disk.warnings} if tier and fs.disk else None,
            "write_out": write_out,
        }

    def add(self, arguments: Arguments, progress: Progress) -> dict[str, Any]:
        return self.rules.add(arguments, progress) | {"size_bytes": self.governor.size_bytes}

    def warm(self, arguments: Arguments, progress: Progress) -> dict[str, Any]:
        passed_over = {}
        if arguments.get("missing_ok"):
            paths, missing, linked = warming.find(self.fs, _relative_paths(arguments))
            passed_over = {
                "missing": list(map(os.fsdecode, missing)),
                "linked": list(map(os.fsdecode, linked)),
            }
        else:
            paths = self._paths(arguments)
        warmed = warming.Warming(self.fs).run(paths, lambda so_far: progress(dataclasses.asdict(so_far)))
        return dataclasses.asdict(warmed) | passed_over

    def restore_rules(self) -> None:
        """After a mount: find the saved rules' directories, and warm those that ask for it, highest first."""
        self.rules.bind_all()
        for rule in sorted(self.fs.rules, key=lambda rule: -rule.level):
            if rule.warm and not rule.bypass:
                try:
                    warming.Warming(self.fs).run([rule.path], lambda _: None)
                except OSError as error:
                    log.warning("cannot warm %s: %s", self._shown(rule.path), error.strerror)

    def evict(self, arguments: Arguments, _: Progress) -> dict[str, Any]:
        amounts = []
        for path in self._paths(arguments):
            with self.fs.tree.at(path) as node:
                amounts.append(residency.evict(self.fs, node))
                if isinstance(node, Directory) and self.fs.tier is not None:
                    self.fs.tier.forget_below(path)  # most of its files have no node
        self.await_invalidations()
        return_free_memory()
        return {"files": sum(each.files for each in amounts), "bytes": sum(each.bytes for each in amounts)}

    def resident(self, arguments: Arguments, _: Progress) -> list[dict[str, Any]]:
        rows = []
        for path in self._paths(arguments):
            whole = residency.size_of(self.fs, path)
            with self.fs.tree.at(path) as node:
                rule = node.account.rule
                rows.append(
                    {
                        "path": self._shown(path),
                        "kind": "directory" if isinstance(node, Directory) else "file",
                        "files": whole.files,
                        "size_bytes": whole.bytes,
                        "resident_bytes": residency.resident(self.fs, node).bytes,
                        "rule": None if rule is None else self._shown(rule.path),
                    }
                )
        return rows

    def resize(self, arguments: Arguments, _: Progress) -> dict[str, Any]:
        size_bytes, least = arguments.get("size_bytes"), self.options.block_size_bytes
        if type(size_bytes) is not int or not least <= size_bytes <= _MAX_SIZE_BYTES:
            raise DirprioError(f"the size must be a number of bytes, and at least one block ({least})")
        self.governor.resize(size_bytes)
        return {"size_bytes": size_bytes}

    def flush(self, _: Arguments, progress: Progress) -> dict[str, Any]:
        written_bytes = self._drain(progress)
        if self.fs.tier is not None:
            self.fs.tier.flush()
        return {"written_bytes": written_bytes}

    def _drain(self, progress: Progress) -> int:
        if self.fs.write_back is None:
            return 0
        return self.fs.write_back.flush(lambda dirty_bytes: progress({"dirty_bytes": dirty_bytes}))

    def _filesystems(self) -> list[dict[str, str]]:
        return [
            {
                "path": mount.mountpoint if number else self.options.source,
                "type": mount.filesystem_type,
                "kind": kind_of_type(mount.filesystem_type, mount.options).name,
            }
            for number, mount in enumerate(self.fs.source.mounts()[:_FILESYSTEMS_IN_STATUS])
        ]

    def _shown(self, path: bytes) -> str:
        return shown_path(self.options.mountpoint, path)

    def _paths(self, arguments: Arguments) -> list[bytes]:
        """The `paths` argument. All are checked before any is acted on."""
        paths = _relative_paths(arguments)
        for path in paths:
            with explained(self._shown(path)), self.fs.tree.at(path):
                pass
        return paths


def _relative_paths(arguments: Arguments) -> list[bytes]:
    given = arguments.get("paths")
    if not isinstance(given, list):
        raise DirprioError("paths must be a list")
    with explained("paths"):
        return [relative_path(each) for each in given]
