"""Ending a mount from inside its daemon: on the `unmount` command, or on a signal."""

import contextlib
import logging
import os
import signal
import threading
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from dirprio.client.other_mounts import other_mounts, why_busy
from dirprio.daemon.draining import SourceHangsError, drain, source_answers
from dirprio.daemon.server import Progress
from dirprio.drivers import mounting
from dirprio.drivers.driver import Driver
from dirprio.drivers.mapped_pages import collect_mapped_pages
from dirprio.errors import DirprioError
from dirprio.fs.filesystem import Filesystem
from dirprio.mounts import MountEntry, mount_table
from dirprio.text import shell_quote

log = logging.getLogger(__name__)

_HANG_UP_SECONDS = 1.0
_LAST_SECONDS = 1.5  # that a daemon has to close its files when the source hangs


def wake_main_thread() -> None:
    os.kill(os.getpid(), signal.SIGTERM)


class Ending:
    def __init__(
        self,
        fs: Filesystem,
        driver: Driver,
        entry: MountEntry,
        pages_unlocked: Callable[[], AbstractContextManager[None]],
        exit_now: Callable[[int], None],
    ) -> None:
        # Held by a command that ends the daemon. The kernel hangs up long before an unmount returns.
        self.lock = threading.Lock()
        self._fs = fs
        self._driver = driver
        self._entry = entry
        self._pages_unlocked = pages_unlocked
        self._exit_now = exit_now
        self._is_collected = False

    def unmount(self, arguments: dict[str, Any], progress: Progress) -> dict[str, Any]:
        if arguments.get("force") is True:
            return self._unmount_by_force(progress)
        mountpoint = self._entry.mountpoint
        if cause := why_busy(other_mounts(self._entry, mount_table())):
            raise DirprioError(f"{mountpoint} is busy: {cause}")
        try:
            drain(self._fs, progress)  # while a failure can still leave the mount running
        except SourceHangsError as error:
            raise DirprioError(
                f"{error}: try again later, or run `dirprio unmount --force {shell_quote(mountpoint)}`, "
                f"which {self._cost_of_force()}"
            ) from None
        with self.lock:
            if not self._is_on_top():
                raise DirprioError(f"{mountpoint} is busy: another filesystem is mounted there; unmount it")
            with self._pages_unlocked():
                mounting.detach(mountpoint)
            if not self._awaits_hang_up():
                log.info("unmounted %s here; another namespace still has it", mountpoint)
                return {"pid": os.getpid(), "stays": True}
            try:
                drain(self._fs, progress)
                return self._result(is_hung=not source_answers(self._fs), status=0)
            finally:
                wake_main_thread()

    def leave_mount(self) -> bool:
        """For the main thread, at the end. False if what programs stored in mappings may have been lost."""
        with self.lock:
            self._detach_anyway()
        return self._is_collected or collect_mapped_pages(self._driver)

    def _unmount_by_force(self, progress: Progress) -> dict[str, Any]:
        with self.lock:
            self._detach_anyway()
            self._is_collected = True
            is_hung = not source_answers(self._fs)
            losses = []
            if not self._driver.channel.has_ended and (
                is_hung or not collect_mapped_pages(self._driver, 3.0)
            ):
                losses.append("what programs had stored in shared mappings and not synced may be lost")
            try:
                drain(self._fs, progress)
            except DirprioError as error:
                is_hung = True
                losses.append(f"{error}; ending the mount {self._cost_of_force()}")
            for loss in losses:
                log.warning("%s", loss)
            result = self._result(is_hung or bool(self._driver.channel.waits()), status=int(bool(losses)))
            wake_main_thread()
            return result | {"losses": losses}

    def _result(self, is_hung: bool, status: int) -> dict[str, Any]:
        """Closing a file of a source that hangs takes for ever, so the daemon then has only a moment."""
        if not is_hung:
            return {"pid": os.getpid()}
        timer = threading.Timer(_LAST_SECONDS, self._exit_now, (status,))
        timer.daemon = True
        timer.start()
        return {"pid": os.getpid(), "source_hangs": True}

    def _cost_of_force(self) -> str:
        if self._fs.disk is None:
            return "loses them"
        return "keeps those that were fsynced, for `dirprio recover`, and loses the rest"

    def _awaits_hang_up(self) -> bool:
        deadline = time.monotonic() + _HANG_UP_SECONDS
        while not self._driver.channel.has_ended and time.monotonic() < deadline:
            time.sleep(0.01)
        return self._driver.channel.has_ended

    def _is_on_top(self) -> bool:
        """Whether unmounting the path would end our mount, and not another that has taken its place."""
        ours = self._entry
        there = [(each.mount_id, each.device) for each in mount_table() if each.mountpoint == ours.mountpoint]
        return there[-1:] == [(ours.mount_id, ours.device)] and not self._driver.channel.has_ended

    def _detach_anyway(self) -> None:
        if not self._is_on_top():
            return
        try:
            mounting.detach(self._entry.mountpoint)
        except DirprioError as error:
            log.warning("%s; detaching it from the programs that still use it", error)
            with contextlib.suppress(DirprioError):
                mounting.detach(self._entry.mountpoint, lazily=True)
