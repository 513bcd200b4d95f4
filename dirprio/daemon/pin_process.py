"""The background process that holds one user's pins. `client.pins` starts it.

It closes its standard output once it listens. It ends when it has no pin and its starter has closed its
standard input, which keeps it from ending before the first pin arrives.
"""

import os
import re
import select
import stat
from typing import Any

from dirprio import __version__, mounts
from dirprio.cache.rules import Rule
from dirprio.control import protocol
from dirprio.control.pins import Pin, PinStatus, address_prefix
from dirprio.daemon.server import ControlServer, Progress, new_listener
from dirprio.errors import DirprioError
from dirprio.priority.pins.pinner import Pinner
from dirprio.sizes import MAX_SIZE_BYTES
from dirprio.source.kinds import is_synthetic

_PROGRESS_SECONDS = 0.1


class _Commands:
    def __init__(self, pinner: Pinner) -> None:
        self._pinner = pinner

    def pin(self, arguments: dict[str, Any], progress: Progress) -> Pin:
        """The first progress message says that the pin exists, and the result that it is loaded."""
        path = _directory(_path(arguments), arguments.get("inode"))
        pin = self._pinner.pin(path, _rule(path, arguments.get("max_bytes"), arguments.get("exclude", [])))
        while True:
            progress({"bytes": pin.files.locked_bytes, "total_bytes": pin.files.size_bytes})
            if pin.loaded.wait(_PROGRESS_SECONDS):
                return self._pinner.status_of(pin)

    def unpin(self, arguments: dict[str, Any], _: Progress) -> dict[str, Any]:
        path = _path(arguments)
        return {"path": path, "pins_left": self._pinner.unpin(path)}

    def status(self, *_: object) -> PinStatus:
        budget = self._pinner.budget
        return {
            "pid": os.getpid(),
            "version": __version__,
            "memlock_bytes": budget.memlock_bytes,
            "most_files": budget.most_files,
            "pins": self._pinner.pins(),
        }


def _path(arguments: dict[str, Any]) -> str:
    path = arguments.get("path")
    if not isinstance(path, str) or not path.startswith("/") or "\0" in path:
        raise DirprioError("`path` must be an absolute path")
    return "/" + os.path.normpath(path).lstrip("/")


def _directory(path: str, inode: object) -> str:
    entry = mounts.holder(path, mounts.mount_table())
    if entry and entry.is_dirprio:
        raise DirprioError(
            f"{path} is in a dirprio mount, which a pin would keep busy: "
            "use `dirprio add`, and mount with --lock-pages"
        )
    if entry and is_synthetic(entry.filesystem_type):
        raise DirprioError(f"{path} is made up by the kernel, and has no pages to pin")
    try:
        found = os.stat(path)
        if not stat.S_ISDIR(found.st_mode):
            raise DirprioError(f"{path} is not a directory: give the directory that holds it")
        os.close(os.open(path, os.O_RDONLY | os.O_DIRECTORY))
    except OSError as error:
        raise DirprioError(f"cannot read {path}: {error.strerror}") from None
    if inode not in (None, found.st_ino):
        raise DirprioError(
            f"your pin process sees another directory at {path}, as from another mount namespace: "
            "set XDG_STATE_HOME to a directory of its own here"
        )
    return os.path.realpath(path)


def _rule(path: str, max_bytes: object, exclude: object) -> Rule:
    if max_bytes is not None and (type(max_bytes) is not int or not 0 < max_bytes <= MAX_SIZE_BYTES):
        raise DirprioError("`max_bytes` must be a whole number above 0")
    if not isinstance(exclude, list) or not all(isinstance(each, str) for each in exclude):
        raise DirprioError("`exclude` must be a list of patterns")
    try:
        return Rule(os.fsencode(path), max_bytes=max_bytes, exclude=tuple(exclude))
    except (ValueError, re.error) as error:
        raise DirprioError(f"bad --exclude: {error}") from None


def main() -> None:
    if os.fork():  # the starter need never collect us
        os._exit(0)
    os.chdir("/")  # hold no other filesystem busy
    pinner = Pinner()
    commands = _Commands(pinner)
    server = ControlServer({"pin": commands.pin, "unpin": commands.unpin, "status": commands.status})
    server.start(new_listener(protocol.new_address_under(address_prefix())))
    with open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), 1)
    pinner.run(may_end=lambda: bool(select.select([0], [], [], 0)[0]))
    server.close()


if __name__ == "__main__":
    main()
