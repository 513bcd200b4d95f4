"""Neither the socket, the caches nor a swapped directory gives a way round the source's permissions."""

import contextlib
import errno
import os
import socket
import stat
import subprocess
from pathlib import Path

import psutil
import pytest

from children import User, needs_root
from contents import describe_tree, noise, opened, read_afresh
from harness import eventually
from syscalls import fails_with

STRANGER = 4002


@needs_root
def test_other_users_are_kept_out_of_a_mount_by_default(mount, driver, source):
    (source / "file").write_bytes(b"open to all")
    mounted = mount("--driver", driver)
    with fails_with(errno.EACCES):
        User(mounted.path, STRANGER)(read_afresh, "file")


@needs_root
def test_access_that_is_taken_away_in_the_source_ends_in_the_mount(mount, driver, source):
    def is_denied(name):
        try:
            stranger(Path(name).read_bytes)
        except PermissionError:
            return True
        return False

    source.chmod(0o755)
    (source / "folder").mkdir(0o755)
    names = ["by-mode", "by-acl", "folder/by-parent"]
    for name in names:
        (source / name).write_bytes(b"cached")
        (source / name).chmod(0o644)
    mounted = mount("--driver", driver, "--allow-other")
    mounted.call("add", path="")
    stranger = User(mounted.path, STRANGER)
    assert not any(map(is_denied, names))
    (source / "by-mode").chmod(0o600)
    subprocess.run(["setfacl", "-m", f"u:{STRANGER}:---", source / "by-acl"], check=True)
    (source / "folder").chmod(0o700)
    for name in names:
        eventually(lambda name=name: is_denied(name))


def test_a_read_only_mount_changes_nothing(mount, driver, source):
    (source / "file").write_bytes(b"contents")
    before = describe_tree(source)
    file = mount("--driver", driver, "--read-only").path / "file"
    for attempt in (
        lambda: file.write_bytes(b"no"),
        lambda: file.chmod(0o600),
        lambda: file.rename(file.with_name("moved")),
        lambda: os.setxattr(file, "user.note", b"no"),
        file.with_name("new").mkdir,
        file.unlink,
    ):
        with fails_with(errno.EROFS):
            attempt()
    assert describe_tree(file.parent) == describe_tree(source) == before


@needs_root
def test_the_control_socket_does_nothing_for_other_users(mount, driver, source):
    (source / "private-name").mkdir()
    mounted = mount("--driver", driver, "--allow-other")
    mounted.call("add", path="private-name")
    address = next(
        end.laddr for end in psutil.Process(mounted.process.pid).net_connections("unix") if end.laddr
    )

    def ask():
        with (
            socket.socket(socket.AF_UNIX) as connection,
            contextlib.suppress(PermissionError, ConnectionError),
        ):
            connection.connect("\0" + address[1:] if address.startswith("@") else address)
            connection.sendall(b'{"version": 1, "command": "list", "arguments": {}}\n')
            return connection.recv(65536)
        return b""

    assert b"private-name" in User("/", 0)(ask)
    assert b"private-name" not in User("/", STRANGER)(ask)


def test_what_the_daemon_stores_is_private(mount, driver, source, tmp_path, state_home):
    (source / "folder").mkdir()
    (source / "folder/secret").write_bytes(noise(300_000))
    tier = tmp_path / "tier"
    options = ["--disk-cache", tier, "--disk-size", "16M", "--write-back"]
    mounted = mount("--driver", driver, *options, prefix=["sh", "-c", 'umask 0; exec "$@"', "sh"])
    mounted.call("add", path="folder")
    read_afresh(mounted.path / "folder/secret")
    with opened(mounted.path / "folder/secret") as fd:
        os.write(fd, b"journalled")
        os.fsync(fd)
    eventually(lambda: mounted.status()["disk"]["bytes"])
    for root in (tier, *state_home.iterdir()):
        assert list(root.iterdir())
        assert stat.S_IMODE(root.stat().st_mode) & 0o077 == 0, root


@pytest.mark.parametrize("noticed", [False, True], ids=["at-once", "once-noticed"])
def test_a_directory_swapped_for_a_symlink_leads_nowhere_outside(mount, driver, source, tmp_path, noticed):
    outside = tmp_path / "outside"
    for root, content in ((source / "folder", b"inside"), (outside, b"OUTSIDE")):
        (root / "inner").mkdir(parents=True)
        for name in ("known", "inner/unknown"):
            (root / name).write_bytes(content)
    (outside / "inner/outside-only").touch()
    before = describe_tree(outside)
    mounted = mount("--driver", driver, *["--allow-other"] * (os.geteuid() == 0))
    inner = mounted.path / "folder/inner"
    with opened(inner, os.O_RDONLY) as fd, opened(mounted.path / "folder/known", os.O_PATH) as known:
        (source / "folder").rename(tmp_path / "gone")
        (source / "folder").symlink_to(outside)
        if noticed:
            eventually((mounted.path / "folder").is_symlink)
        here, seen = f"/proc/self/fd/{fd}", []
        for attempt in (
            lambda: seen.append(read_afresh(f"{here}/unknown")),
            lambda: seen.append(read_afresh(f"/proc/self/fd/{known}")),
            lambda: seen.extend(os.listdir(fd)),
            lambda: os.close(os.open(f"{here}/planted", os.O_CREAT | os.O_WRONLY)),
            lambda: os.mkdir(f"{here}/planted-folder"),
            lambda: os.truncate(f"/proc/self/fd/{known}", 0),
            lambda: os.chmod(f"/proc/self/fd/{known}", 0o666),
            lambda: os.chmod(here, 0o777),
            lambda: os.rename(f"{here}/unknown", f"{here}/renamed"),
            lambda: os.unlink(f"{here}/outside-only"),
        ):
            with contextlib.suppress(OSError):
                attempt()
    assert not {b"OUTSIDE", "outside-only"} & set(seen)
    assert describe_tree(outside) == before


def test_a_file_swapped_for_a_symlink_leads_nowhere_outside(mount, driver, source, tmp_path):
    outside = tmp_path / "outside"
    outside.write_bytes(b"OUTSIDE")
    (source / "file").write_bytes(b"inside!")
    before, seen = describe_tree(outside), []
    mounted = mount("--driver", driver)
    with opened(mounted.path / "file", os.O_PATH) as fd:
        (source / "file").unlink()
        (source / "file").symlink_to(outside)
        for attempt in (
            lambda path: seen.append(read_afresh(path)),
            lambda path: os.chmod(path, 0o777),
            lambda path: os.utime(path, (1, 1)),
            lambda path: os.setxattr(path, "user.note", b"x"),
            lambda path: os.truncate(path, 0),
        ):
            with contextlib.suppress(OSError):
                attempt(f"/proc/self/fd/{fd}")
    assert b"OUTSIDE" not in seen
    assert (describe_tree(outside), os.listxattr(outside)) == (before, [])
