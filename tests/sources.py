"""Real filesystems of each kind, to mount dirprio over. In a test, use the fixture `make_source`.

Each maker is a context manager that keeps all it needs in `folder` and yields a Source. None uses a network.
"""

import contextlib
import os
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

import pytest

from harness import MIB, detach, eventually

SFTP_SERVER_FOLDERS = "/usr/lib/openssh:/usr/libexec/openssh:/usr/lib/ssh"
SSHFS_UNCACHED = "dir_cache=no,attr_timeout=0,entry_timeout=0,direct_io"
NEED_ROOT = {"ext4", "tmpfs", "overlayfs", "exfat"}


@dataclass(frozen=True)
class Source:
    path: Path  # where the filesystem is mounted
    backing: Path | None = None  # the server's folder, the overlay's lower layer, or the disk image
    process: subprocess.Popen | None = None  # what serves sshfs or rclone


@contextlib.contextmanager
def ext4(folder, size_bytes=512 * MIB, options="defaults"):
    image = _new_image(folder, size_bytes)
    _run("mkfs.ext4", "-q", "-b", 4096, "-I", 256, "-m", 0, "-E", "lazy_journal_init", image)
    with _kernel_mount(folder, "ext4", image, f"loop,noinit_itable,{options}") as path:
        (path / "lost+found").rmdir()
        yield Source(path, image)


@contextlib.contextmanager
def tmpfs(folder, size_bytes=512 * MIB, options="mode=755"):
    with _kernel_mount(folder, "tmpfs", "tmpfs", f"size={size_bytes},{options}") as path:
        yield Source(path)


@contextlib.contextmanager
def overlayfs(folder, fill=lambda lower: None, options="rw"):
    """`fill(lower)` writes the lower layer, which must not change once it is mounted.

    The layers are on an ext4 of their own: in a container `folder` is on an overlay, which cannot hold them.
    """
    with ext4(folder / "layers") as disk:
        lower, upper, work = (_new_folder(disk.path / name) for name in ("lower", "upper", "work"))
        fill(lower)
        layers = f"lowerdir={lower},upperdir={upper},workdir={work},{options}"
        with _kernel_mount(folder, "overlay", "overlay", layers) as path:
            yield Source(path, lower)


@contextlib.contextmanager
def sshfs(folder, backing=None, options="rw", at=None):
    """sshfs talks to an SFTP server through two pipes. Two with the same `backing` are two machines."""
    backing = backing or _new_folder(folder / "server")
    program = shutil.which("sftp-server", path=SFTP_SERVER_FOLDERS)
    assert program, "install openssh-sftp-server"
    with subprocess.Popen([program], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as server:
        command = ["sshfs", "-f", "-o", f"passive,{options}", f"localhost:{backing}"]
        try:
            with _fuse_mount(folder, backing, command, at, stdin=server.stdout, stdout=server.stdin) as made:
                yield made
        finally:
            server.kill()


@contextlib.contextmanager
def rclone(folder, backing=None, options=()):
    """With rclone's defaults a file is written as one stream, from its open to its close."""
    backing = backing or _new_folder(folder / "server")
    command = ["rclone", "mount", "--config", os.devnull, "--cache-dir", folder / "cache", *options, backing]
    with _fuse_mount(folder, backing, command) as source:
        yield source


def rclone_cached(folder, backing=None, options=()):
    """Files are written in rclone's own cache, at any offset, and uploaded when they are closed."""
    return rclone(folder, backing, ("--vfs-cache-mode", "writes", "--vfs-write-back", "100ms", *options))


@contextlib.contextmanager
def exfat(folder, size_bytes=256 * MIB, options="rw"):
    """Through exfat-fuse, since not every kernel has a driver of its own."""
    image, path = _new_image(folder, size_bytes), _new_folder(folder / "mounted")
    _run("mkfs.exfat", "--cluster-size=4K", image)
    device = _run("losetup", "--find", "--show", image).strip()
    try:
        _run("mount.exfat-fuse", "-o", options, device, path)
    finally:
        _run("losetup", "--detach", device)  # the kernel frees it at its last close
    try:
        yield Source(path, image)
    finally:
        _unmount(path)


MAKERS = {maker.__name__: maker for maker in (ext4, tmpfs, overlayfs, sshfs, rclone, rclone_cached, exfat)}
KINDS = ["ext4", "tmpfs", "overlayfs", "sshfs", "rclone", "exfat"]


def made_source(kind, folder, **settings):
    if kind in NEED_ROOT and os.geteuid() != 0:
        pytest.skip(f"needs root, to mount {kind}")
    return MAKERS[kind](folder, **settings)


@contextlib.contextmanager
def _kernel_mount(folder, kind, device, options):
    path = _new_folder(folder / "mounted")
    _run("mount", "-t", kind, "-o", options, device, path)
    try:
        yield path
    finally:
        _unmount(path)


@contextlib.contextmanager
def _fuse_mount(folder, backing, command, at=None, **popen):
    path, log = _new_folder(at or folder / "mounted"), _new_folder(folder) / "log"
    with open(log, "w") as output:
        process = subprocess.Popen([*map(str, command), path], stderr=output, **popen)
    try:
        eventually(lambda: process.poll() is not None or os.path.ismount(path))
        assert process.poll() is None, log.read_text()
        yield Source(path, backing, process)
    finally:
        detach(path)
        process.kill()
        process.wait()


def _unmount(path):
    subprocess.run(["umount", "--lazy", "--no-canonicalize", path], capture_output=True, check=False)


def _new_folder(path):
    path.mkdir(parents=True, exist_ok=True)
    return path


def _new_image(folder, size_bytes):
    image = _new_folder(folder) / "image"
    with open(image, "wb") as file:
        file.truncate(size_bytes)
    return image


def _run(*command):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=False)
    assert done.returncode == 0, f"{command} gave {done.returncode}: {done.stderr}"
    return done.stdout
