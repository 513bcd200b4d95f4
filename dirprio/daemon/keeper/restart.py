"""`dirprio restart`: the daemon finishes its work, and then turns into a new one with exec."""

import contextlib
import dataclasses
import logging
import os
import signal
import subprocess
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NoReturn

from dirprio.client.installation import Installation
from dirprio.daemon.draining import drain, source_answers
from dirprio.daemon.keeper.handover import Handover
from dirprio.daemon.keeper.link import successor_command
from dirprio.daemon.server import Progress
from dirprio.drivers.kernel.driver import KernelDriver
from dirprio.errors import DirprioError
from dirprio.fs.filesystem import Filesystem
from dirprio.source.descriptors import Descriptor

log = logging.getLogger(__name__)

RESTART_SIGNAL = signal.SIGRTMIN  # tells the main thread that all is ready for the exec
_TRIAL_SECONDS = 60.0
_PAUSE_SECONDS = 5.0


@dataclasses.dataclass
class Restart:
    fs: Filesystem
    driver: KernelDriver
    handover: Handover
    ending: threading.Lock
    pages_unlocked: Callable[[], AbstractContextManager[None]]
    is_due: bool = False  # guarded by `ending`, as is the next
    is_too_late: bool = False

    def command(
        self, arguments: dict[str, Any], progress: Progress, root: Descriptor | None = None
    ) -> dict[str, Any]:
        """After any failure the mount goes on as it was."""
        installation = self._installation(arguments.get("installation"))
        if root is None:
            self._try_out(dataclasses.replace(self.handover, installation=installation))
        try:
            if not source_answers(self.fs):
                raise DirprioError("the source does not answer")
            drain(self.fs, progress)  # most of it, while requests are still served
            with self.ending, self.pages_unlocked(), contextlib.ExitStack() as undo:
                if self.is_too_late:
                    raise DirprioError("the mount is ending")
                if self.is_due:
                    return self._result()
                undo.callback(self.driver.resume)
                self.driver.pause(_PAUSE_SECONDS)
                drain(self.fs, progress)
                self.handover.open_state = self.driver.export_open_state()
                undo.pop_all()
                self.handover.installation = installation
                if root is not None:
                    self.handover.note_root(root.fd)
                self.is_due = True
        except DirprioError as error:
            raise DirprioError(f"cannot restart now: {error}; the mount goes on as it was") from None
        os.kill(os.getpid(), RESTART_SIGNAL)
        return self._result()

    def onto_other_tree(self, root: Descriptor) -> None:
        """Restart with another directory as the source. Nothing of the old one may be in use."""
        self.command({}, lambda _: None, root)

    def _result(self) -> dict[str, Any]:
        return {"pid": os.getpid(), "restarts": self.handover.restarts + 1}

    def _installation(self, given: object) -> Installation:
        """The client's, or else our own as it now is on disk."""
        if given is None:
            return self.handover.installation
        if (
            isinstance(given, list)
            and len(given) == len(Installation._fields)
            and isinstance(given[-1], list)
        ):
            paths = [*given[:-1], *given[-1]]
            if all(isinstance(path, str) and path.startswith("/") and "\0" not in path for path in paths):
                return Installation(*given)
        raise DirprioError("installation must be a list of absolute paths, as `dirprio restart` sends it")

    def _try_out(self, handover: Handover) -> None:
        fd = handover.write()
        words, variables = successor_command(handover, fd)
        try:
            trial = subprocess.run(
                words,
                env=os.environ | variables | {"DIRPRIO_TRIAL": "1"},
                pass_fds=(fd, handover.root),
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=_TRIAL_SECONDS,
            )
            if not trial.returncode:
                return
            reason = os.fsdecode(trial.stderr).strip().rpartition("\n")[2] or f"status {trial.returncode}"
        except (OSError, subprocess.TimeoutExpired) as error:
            reason = error.strerror or "" if isinstance(error, OSError) else "it does not start in time"
        finally:
            os.close(fd)
        raise DirprioError(
            f"the dirprio in {handover.installation.package_directory} cannot take the mount over "
            f"({reason:.300}); the mount goes on as it was"
        )


def refuse_restart(*_: object) -> NoReturn:
    raise DirprioError("the fusepy driver cannot hand a mount over: unmount, and mount again")


def become_successor(handover: Handover) -> NoReturn:
    fd = handover.write()
    for inherited in (fd, *handover.descriptors(), handover.link):
        if inherited >= 0:
            os.set_inheritable(inherited, True)
    words, variables = successor_command(handover, fd)
    log.info("handing the mount over to the dirprio in %s", handover.installation.package_directory)
    os.execve(words[0], words, os.environ | variables)
