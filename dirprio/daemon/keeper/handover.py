"""What a daemon needs to carry on a mount that another began. It is passed as JSON in a file in memory."""

import dataclasses
import json
import os
from typing import Any, Literal

from dirprio.client.installation import Covered, Installation
from dirprio.errors import DirprioError
from dirprio.mounts import MountEntry, relative_to
from dirprio.options import MountOptions
from dirprio.source import syscalls

VERSION = 1  # it covers the node record too

Starter = Literal["foreground", "background", "attached"]


@dataclasses.dataclass
class Handover:
    """A descriptor keeps its number from one daemon to the next."""

    options: MountOptions
    starter: Starter
    installation: Installation
    state_directory: str | None = None
    size_bytes: int = 0
    rules: list[dict[str, Any]] = dataclasses.field(default_factory=list)  # unless they are saved
    entry: MountEntry | None = None
    needs: dict[str, Any] | None = None  # as they were when the mount was made
    features: int = 0  # of FUSE, as agreed with the kernel
    connection: int = -1
    control: int = -1  # the listening socket
    node_record: int = -1
    root: int = -1  # of the source; -1 if it is to be opened by its path
    root_inode: list[int] = dataclasses.field(default_factory=list)  # its device and number
    link: int = -1  # to the keeper
    keeper_pid: int | None = None
    keeper_crashes: int = 0  # those of `crashes` that this keeper has seen
    restarts: int = 0
    crashes: int = 0  # the restarts that no one asked for
    died_ns: int | None = None  # the time of the last daemon's crash; None if it handed over
    open_state: dict[str, Any] | None = None  # the driver's, from a daemon that handed over

    @property
    def is_inherited(self) -> bool:
        return self.restarts > 0

    def descriptors(self) -> list[int]:
        return [fd for fd in (self.connection, self.control, self.node_record, self.root) if fd >= 0]

    def covered(self) -> Covered:
        in_reach = relative_to(self.options.source, self.options.mountpoint) is None
        return Covered(
            self.options.mountpoint, self.options.source if in_reach else f"/proc/self/fd/{self.root}"
        )

    def note_root(self, fd: int) -> None:
        """Keep a copy of the descriptor through which the source is reached."""
        self.root = os.dup(fd) if self.root < 0 else os.dup2(fd, self.root, inheritable=False)
        status = os.fstat(fd)
        self.root_inode = [status.st_dev, status.st_ino]

    def find_root(self) -> int:
        if self.root < 0:
            self.root = os.open(self.options.source, os.O_PATH | os.O_DIRECTORY)
            status = os.fstat(self.root)
            if [status.st_dev, status.st_ino] != self.root_inode:
                raise DirprioError(f"{self.options.source} is no longer the directory that was mounted")
        return self.root

    def write(self) -> int:
        """A descriptor of a new file that holds it."""
        fd = syscalls.memfd_create("dirprio-handover")
        with open(fd, "w", closefd=False) as file:
            json.dump({"version": VERSION, **dataclasses.asdict(self)}, file)
        return fd

    @classmethod
    def read(cls, fd: int) -> "Handover":
        fields = json.loads(os.pread(fd, os.fstat(fd).st_size, 0))
        if (version := fields.pop("version")) != VERSION:
            raise DirprioError(f"it takes over mounts of format {VERSION}, and this one has format {version}")
        try:
            fields["options"] = options_from_json(fields["options"])
            fields["installation"] = Installation(*fields["installation"])
            fields["entry"] = MountEntry(*fields["entry"])
            return cls(**fields)
        except TypeError as error:
            raise DirprioError(f"it is older than the mount's daemon ({error})") from None


def options_from_json(fields: dict[str, Any]) -> MountOptions:
    tuples: dict[str, Any] = {name: tuple(value) for name, value in fields.items() if isinstance(value, list)}
    return MountOptions(**(fields | tuples))
