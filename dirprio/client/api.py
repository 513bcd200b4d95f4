"""A running mount, with one method for each of the command line's verbs."""

import builtins
import math
import os
import warnings
from collections.abc import Callable, Iterable
from typing import Any, Literal, cast

from dirprio import mounts
from dirprio.client import connection
from dirprio.client.locate import StrPath, find_mount, locate, real_path
from dirprio.control import results
from dirprio.errors import DirprioError
from dirprio.sizes import parse_size

# These never wait for the source, so silence means that the daemon is stopped.
_PROMPT_COMMANDS = ("status",)
PROMPT_TIMEOUT_SECONDS = 20.0
DEFAULT_LEVEL = 5


class Client:
    """Controls the mount around `path`; by default the current directory's mount, or the only one.

    Paths given to its methods are like any others: absolute, or relative to the current directory.
    Failures raise DirprioError. It holds no connection, and threads may share it.
    """

    def __init__(self, path: StrPath | None = None) -> None:
        self._entry = find_mount(path)

    def __repr__(self) -> str:
        return f"Client({self.mountpoint!r})"

    @property
    def mountpoint(self) -> str:
        return self._entry.mountpoint

    def call(
        self, command: str, /, *, on_progress: Callable[[Any], object] | None = None, **arguments: Any
    ) -> Any:
        """Send any command of the socket protocol. Here paths are relative to the mount's root."""
        if command in _PROMPT_COMMANDS:
            return connection.ask(self._current_entry(), command, arguments, PROMPT_TIMEOUT_SECONDS)
        with connection.connect(self._current_entry()) as socket:
            return connection.exchange(socket, command, arguments, on_progress)

    def status(self, *, reset: bool = False) -> results.Status:
        """With `reset`, the counters start anew once they have been read. Those of `metrics` run on."""
        return cast(results.Status, self.call("status", reset=reset))

    def list(self) -> builtins.list[results.Rule]:
        return cast(list[results.Rule], self.call("list"))

    def add(
        self,
        directory: StrPath,
        *,
        recursive: bool = True,
        level: int = DEFAULT_LEVEL,
        max_size: int | str | None = None,
        exclude: Iterable[str] = (),
        bypass: bool = False,
        warm: bool = False,
        keep: bool = False,
        processes: Iterable[str] = (),
        revalidate: float | Literal["never"] | None = None,
        on_progress: Callable[[results.WarmProgress], object] | None = None,
    ) -> results.Added:
        """Make or replace a directory's rule. `max_size` is bytes, a size such as "1G", or "25%"."""
        if os.path.isfile(real_path(directory)):
            raise DirprioError(f"{directory} is not a directory: give the directory that holds it")
        try:
            max_bytes, max_percent = parse_cap(str(max_size)) if max_size is not None else (None, None)
        except ValueError as error:
            raise DirprioError(str(error)) from None
        names = [processes] if isinstance(processes, str) else list(processes)
        if (keep or names or revalidate is not None) and "auto_rules" not in self.status():
            # It would ignore what it does not know, and so bypass every program.
            raise DirprioError(f"the daemon of {self.mountpoint} is too old for this rule: mount it again")
        added: results.Added = self.call(
            "add",
            path=self._inside(directory),
            recursive=recursive,
            level=level,
            max_bytes=max_bytes,
            max_percent=max_percent,
            exclude=[exclude] if isinstance(exclude, str) else list(exclude),
            bypass=bypass,
            warm=warm,
            keep=keep,
            processes=names,
            revalidate_seconds="never" if revalidate == math.inf else revalidate,
        )
        if warm:
            added["warmed"] = self.warm(directory, on_progress=on_progress)
        return added

    def remove(self, directory: StrPath) -> str:
        """Drop a directory's rule, and return the path that it had."""
        return cast(str, self.call("remove", path=self._inside(directory))["path"])

    def warm(
        self, *paths: StrPath, on_progress: Callable[[results.WarmProgress], object] | None = None
    ) -> results.Warmed:
        """Load files and trees, as far as they fit."""
        return cast(results.Warmed, self.call("warm", paths=self._existing(paths), on_progress=on_progress))

    def warm_from(
        self, paths: Iterable[StrPath], *, on_progress: Callable[[results.WarmProgress], object] | None = None
    ) -> results.WarmedList:
        """Like `warm`, for any number of paths. Those that are missing or outside are passed over."""
        from dirprio.client import warm_list

        return warm_list.warm(
            self._current_entry(),
            paths,
            lambda batch: self.call("warm", paths=batch, missing_ok=True, on_progress=on_progress),
        )

    def evict(self, *paths: StrPath) -> results.Evicted:
        """Drop files and trees from the pools and from the kernel's cache."""
        return cast(results.Evicted, self.call("evict", paths=self._existing(paths)))

    def resident(self, *paths: StrPath) -> builtins.list[results.Residency]:
        """How much of each path is cached, and under which rule."""
        return cast(list[results.Residency], self.call("resident", paths=self._existing(paths)))

    def resize(self, size: int | str) -> int:
        """Change the memory budget, and return it in bytes."""
        try:
            size_bytes = parse_size(str(size))
        except ValueError as error:
            raise DirprioError(str(error)) from None
        return cast(int, self.call("resize", size_bytes=size_bytes)["size_bytes"])

    def flush(self, *, on_progress: Callable[[results.DrainProgress], object] | None = None) -> int:
        """Wait until every write has reached the source, and return the bytes that this took."""
        return cast(int, self.call("flush", on_progress=on_progress)["written_bytes"])

    def metrics(self) -> str:
        """The counters as Prometheus text."""
        from dirprio.client.metrics import prometheus_text

        return prometheus_text(self.call("status", since_mount=True), self.call("list", since_mount=True))

    def unmount(
        self,
        *,
        force: bool = False,
        on_progress: Callable[[results.DrainProgress], object] | None = None,
        on_warning: Callable[[str], object] = warnings.warn,
    ) -> bool:
        """Return once everything is written and the daemon has gone. False: it had died before.

        `force` ends a mount that is in use, or whose source hangs.
        """
        from dirprio.client.unmounting import unmount

        return unmount(self._current_entry(), on_progress, force, on_warning)

    def restart(
        self, *, on_progress: Callable[[results.DrainProgress], object] | None = None
    ) -> results.Status:
        """Hand the mount to a new daemon of this installation, losing nothing, and return its status."""
        from dirprio.client.restarting import restart

        return restart(self._current_entry(), on_progress)

    def _current_entry(self) -> mounts.MountEntry:
        """The mount as it is now. The kernel gives a departed mount's device number to the next."""
        table = [entry for entry in mounts.mount_table() if entry.is_dirprio]
        for entry in reversed(table):
            if (entry.mountpoint, entry.source) == (self._entry.mountpoint, self._entry.source):
                return entry
        raise connection.NoDaemonError(f"{self.mountpoint} is no longer mounted")

    def _inside(self, path: StrPath) -> str:
        entry, inside = locate(path)
        if entry.device != self._current_entry().device:
            raise DirprioError(f"{path} is in the mount at {entry.mountpoint}, not in {self.mountpoint}")
        return inside

    def _existing(self, paths: Iterable[StrPath]) -> builtins.list[str]:
        return [self._inside(real_path(path)) for path in paths]


def parse_cap(text: str) -> tuple[int | None, float | None]:
    """A rule's cap as (bytes, None) or (None, percent of the cache). Nonsense raises ValueError."""
    if not text.endswith("%"):
        if size_bytes := parse_size(text):
            return size_bytes, None
        raise ValueError("a cap must be above 0: to keep a directory out of the cache, use --bypass")
    try:
        percent = float(text[:-1])
    except ValueError:
        percent = 0.0
    if not 0 < percent <= 100:
        raise ValueError(f"{text[:40]!r} is not a percentage above 0 and up to 100")
    return None, percent
