"""Mounting through fusepy.

fusepy loads libfuse, declares its structures and registers our callbacks. Its convenience layer is left
out: that decodes names, drops "now" and "leave alone" from times, and answers an exception with EINVAL.
"""

import ctypes
import os
from collections.abc import Callable
from typing import Any

from dirprio.drivers import mounting
from dirprio.drivers.channel import Channel
from dirprio.drivers.driver import errno_of
from dirprio.drivers.libfuse.current import Current
from dirprio.drivers.libfuse.loop import Loop
from dirprio.drivers.libfuse.opens import FollowedOpens
from dirprio.drivers.libfuse.operations import Operations
from dirprio.drivers.protocol import WITH_OPENS
from dirprio.errors import DirprioError
from dirprio.fs.filesystem import Filesystem
from dirprio.fs.namespace import Caller
from dirprio.options import MountOptions
from dirprio.source import syscalls

try:
    import fuse
except OSError:
    raise DirprioError("the fusepy driver needs libfuse 2; install libfuse2 (or libfuse2t64)") from None

_TIMEOUT_SECONDS = 0.5  # the kernel cannot be told of a change, so it caches an answer only this long
_CAP_DONT_MASK = 1 << 6
_CONNECTION_WANT = 6  # the place of `want` in struct fuse_conn_info, which is all unsigned ints


class _Context(ctypes.Structure):
    _fields_ = (*fuse.fuse_context._fields_, ("umask", fuse.c_mode_t))


class _Callbacks(ctypes.Structure):
    """fusepy's table of callbacks stops short of libfuse 2.9's."""

    _fields_ = (
        *fuse.fuse_operations._fields_,
        *((name, ctypes.c_void_p) for name in ("poll", "write_buf", "read_buf", "flock")),
        (
            "fallocate",
            ctypes.CFUNCTYPE(
                ctypes.c_int, ctypes.c_char_p, ctypes.c_int, fuse.c_off_t, fuse.c_off_t,
                ctypes.POINTER(fuse.fuse_file_info),
            ),
        ),
    )  # fmt: skip


fuse.fuse_operations = _Callbacks
_context = ctypes.PYFUNCTYPE(ctypes.POINTER(_Context))(("fuse_get_context", fuse._libfuse))


def _caller() -> Caller:
    context = _context().contents
    return Caller(context.uid, context.gid, context.pid, context.umask)


class _Session(fuse.FUSE):  # type: ignore[misc]
    """What `Operations` lacks (flush, lock) stays unregistered: those requests never reach libfuse."""

    def __init__(
        self, operations: Operations, loop: Loop, mountpoint: str, options: list[str], features: int
    ) -> None:
        self._features = features
        self._options = options
        table: dict[str, Any] = {
            "use_ns": True,
            "flag_nullpath_ok": 1,
            "flag_utime_omit_ok": 1,
            "init": self.init,
        }
        for name, *_ in _Callbacks._fields_:
            if (callback := getattr(loop if name == "access" else operations, name, None)) is not None:
                table[name] = callback
                setattr(self, name, callback)
        # latin-1 maps each byte to itself, which is how a path that is not UTF-8 gets through.
        super().__init__(
            type("Table", (), table), _as_latin1(mountpoint), encoding="latin-1", foreground=True
        )

    def _normalize_fuse_options(self, **_: object) -> list[str]:
        return [_as_latin1(option) for option in self._options]

    @staticmethod
    def _wrapper(callback: Callable[..., int | None], *arguments: object) -> int:
        try:
            return callback(*arguments) or 0
        except Exception as error:
            return -errno_of(error, callback.__name__)

    def init(self, connection: int) -> None:
        ctypes.cast(connection, ctypes.POINTER(ctypes.c_uint))[_CONNECTION_WANT] |= self._features


class FusepyDriver:
    name = "fusepy"

    def __init__(self, filesystem: Filesystem, options: MountOptions) -> None:
        self._fs = filesystem
        self._options = options

    def mount(self, on_end: Callable[[], None]) -> None:
        if os.geteuid() == 0:
            os.close(mounting.open_device())  # for a better message than libfuse's
        current = Current()
        fs = self._fs
        operations = Operations(fs, self._options, _caller, current)
        opens = FollowedOpens(fs.opens, fs.locks, operations.open_file) if fs.opens and fs.locks else None
        features = _CAP_DONT_MASK | (WITH_OPENS if opens else 0)  # libfuse numbers them as the kernel does
        self._loop = loop = Loop(
            fuse._libfuse, current, on_end, self._options.allow_other, fs.source.root_volume.remote, opens
        )
        fuse._libfuse.fuse_main_real = loop.main
        with open(syscalls.memfd_create("complaints"), "rb") as complaints:
            standard_error = os.dup(2)
            os.dup2(complaints.fileno(), 2)  # libfuse and fusermount say only there why they fail
            try:
                _Session(operations, loop, self._options.mountpoint, self._mount_options(), features)
            except RuntimeError:
                complaints.seek(0)
                reason = os.fsdecode(complaints.read()).strip().rpartition("\n")[2]
                raise DirprioError(
                    f"cannot mount on {self._options.mountpoint}: {reason}; run `dirprio doctor`"
                ) from None
            finally:
                os.dup2(standard_error, 2)
                os.close(standard_error)

    @property
    def channel(self) -> Channel:
        return self._loop.channel

    def mappable_files(self) -> list[int]:
        return self._loop.open_files()

    def await_invalidations(self) -> None:
        """There are none: the kernel's pages go at the next open."""

    def end_invalidations(self) -> None:
        """There are none."""

    def _mount_options(self) -> list[str]:
        options = self._options
        timeout = _TIMEOUT_SECONDS
        if self._fs.coherence.timed:
            timeout = min(timeout, self._fs.expiry.seconds / 4)
        entry_timeout = 0 if options.allow_other else timeout  # each user's way through ACLs is checked
        flags = mounting.generic_flags(options, self._fs.needs.flags)
        return [
            f"fsname={mounting.escaped(options.source)}",
            f"subtype={mounting.SUBTYPE}",
            f"attr_timeout={timeout},entry_timeout={entry_timeout},negative_timeout={entry_timeout}",
            "default_permissions,use_ino,big_writes,nonempty,max_background=1024,congestion_threshold=1024",
            *(["allow_other"] if options.allow_other else []),
            *flags,
            *(flag for flag in ("suid", "dev") if f"no{flag}" not in flags),
        ]


def _as_latin1(text: str) -> str:
    return os.fsencode(text).decode("latin-1")
