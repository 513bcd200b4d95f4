"""Attaching and detaching a mount: with system calls as root, and through fusermount3 otherwise."""

import errno
import os
import shutil
import socket
import subprocess

from dirprio.errors import DirprioError
from dirprio.mounts import MountEntry
from dirprio.options import MountOptions
from dirprio.source import syscalls
from dirprio.text import shell_quote

SUBTYPE = "dirprio"
_DEVICE = "/dev/fuse"
_FLAG_BITS = {"ro": 1, "nosuid": 2, "nodev": 4, "noexec": 8, "sync": 16, "dirsync": 128, "noatime": 1024}
_FLAG_BITS["nosymfollow"] = 256
_FLAGS_CLEARED_BY = {"suid": "nosuid", "dev": "nodev", "exec": "noexec", "async": "sync", "atime": "noatime"}
_MNT_FORCE, _MNT_DETACH, _UMOUNT_NOFOLLOW = 1, 2, 8
_CONNECTIONS = "/sys/fs/fuse/connections"


def generic_flags(options: MountOptions, inherited: frozenset[str]) -> list[str]:
    """The generic mount flags in force. `inherited` are those that the source's mounts impose."""
    flags = {"nosuid", "nodev"}
    for flag in options.mount_flags:
        if flag in _FLAG_BITS:
            flags.add(flag)
        flags.discard(_FLAGS_CLEARED_BY.get(flag, ""))
    flags |= inherited
    if options.read_only:
        flags.add("ro")
    return sorted(flags)


def escaped(value: str) -> str:
    """A value as libfuse and fusermount read it in a list of options."""
    return value.replace("\\", "\\\\").replace(",", "\\,")


def attach(options: MountOptions, inherited_flags: frozenset[str]) -> int:
    """Mount, and return the descriptor on which the kernel's requests arrive."""
    flags = generic_flags(options, inherited_flags)
    fuse_options = ["default_permissions", *(["allow_other"] if options.allow_other else [])]
    if os.geteuid() != 0:
        return _attach_through_helper(options, [*fuse_options, *flags])
    fd = open_device()
    data = ",".join([f"fd={fd}", "rootmode=40000", "user_id=0", f"group_id={os.getegid()}", *fuse_options])
    bits = sum(_FLAG_BITS[flag] for flag in flags)
    source, target = os.fsencode(options.source), os.fsencode(options.mountpoint)
    try:
        syscalls.mount(source, target, f"fuse.{SUBTYPE}".encode(), bits, data.encode())
    except OSError as error:
        os.close(fd)
        cure = "; a container needs CAP_SYS_ADMIN" if isinstance(error, PermissionError) else ""
        raise DirprioError(f"cannot mount on {options.mountpoint}: {error.strerror}{cure}") from None
    return fd


def open_device() -> int:
    try:
        return os.open(_DEVICE, os.O_RDWR)
    except OSError as error:
        raise DirprioError(f"cannot use FUSE ({_DEVICE}: {error.strerror}); run `dirprio doctor`") from None


def detach(mountpoint: str, lazily: bool = False) -> None:
    """Unmount. `lazily` takes a mount out of the tree even while it is in use."""
    if os.geteuid() == 0:
        try:
            return syscalls.unmount(
                os.fsencode(mountpoint), _UMOUNT_NOFOLLOW | (_MNT_DETACH if lazily else 0)
            )
        except OSError as error:
            reason = "it is busy" if error.errno == errno.EBUSY else error.strerror
    else:
        done = _run_helper(["-u", *(["-z"] if lazily else []), "--", mountpoint])
        if done.returncode == 0:
            return None
        reason = _last_line(done.stderr).rpartition(": ")[2]
    raise DirprioError(f"cannot unmount {mountpoint}: {reason}")


def abort(entry: MountEntry) -> None:
    """Fail every request of a mount, now and later. It may be unmounted too."""
    try:
        with open(f"{_CONNECTIONS}/{entry.device.partition(':')[2]}/abort", "wb", buffering=0) as switch:
            switch.write(b"1")
    except OSError:
        try:
            syscalls.unmount(os.fsencode(entry.mountpoint), _UMOUNT_NOFOLLOW | _MNT_FORCE | _MNT_DETACH)
        except OSError:
            raise DirprioError(
                f"the kernel holds on to the dead daemon of {entry.mountpoint}: "
                f"run `sudo umount --force --lazy --no-canonicalize {shell_quote(entry.mountpoint)}`"
            ) from None


def _attach_through_helper(options: MountOptions, mount_options: list[str]) -> int:
    mount_options += [f"subtype={SUBTYPE}", f"fsname={escaped(options.source)}"]
    ours, theirs = socket.socketpair()
    with ours:
        with theirs:
            done = _run_helper(["-o", ",".join(mount_options), "--", options.mountpoint], theirs.fileno())
        fds = socket.recv_fds(ours, 1, 1)[1] if done.returncode == 0 else []
    if not fds:
        raise DirprioError(
            f"cannot mount on {options.mountpoint}: {_last_line(done.stderr)}; run `dirprio doctor`"
        )
    os.set_inheritable(fds[0], False)
    return fds[0]


def _run_helper(arguments: list[str], channel: int | None = None) -> subprocess.CompletedProcess[bytes]:
    search_path = os.pathsep.join([os.environ.get("PATH", ""), os.defpath])
    helper = shutil.which("fusermount3", path=search_path) or shutil.which("fusermount", path=search_path)
    if helper is None:
        raise DirprioError("fusermount3 is missing; install the fuse3 package")
    return subprocess.run(
        [helper, *arguments],
        env={"LC_ALL": "C", "_FUSE_COMMFD": str(channel)},
        pass_fds=() if channel is None else (channel,),
        stdin=subprocess.DEVNULL,
        capture_output=True,
    )


def _last_line(output: bytes) -> str:
    return os.fsdecode(output).strip().rpartition("\n")[2]
