"""fstab, systemd, ordinary users and machines that lack something. Most have their own mount namespace."""

import functools
import json
import os
import re
import shlex
import shutil
import socket
import stat
import subprocess
import tempfile
from pathlib import Path

import pytest

import syscalls
from children import Child, enter_mount_namespace, needs_root
from cli_checks import has_ended, kill_daemon, refusal
from dirprio import Client, mounts
from dirprio.cli.mount import doctor
from harness import DIRPRIO, dirprio, eventually, is_mounted, unmount_by

UNITS = Path(__file__).parents[2] / "examples/systemd"
NOBODY = 65534
MS_BIND = 4096


def in_own_namespace(test):
    """The test sees no other test's mounts, and its own end with it."""

    @functools.wraps(test)
    def run(**fixtures):
        def isolated():
            enter_mount_namespace()
            try:
                test(**fixtures)
            finally:
                for entry in reversed(mounts.dirprio_mounts()):
                    syscalls.umount(entry.mountpoint, syscalls.MNT_DETACH)

        Child(isolated).result()

    return needs_root(run)


@pytest.fixture
def public():
    """A folder that other users can reach, unlike pytest's."""
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)
        yield Path(folder)


def use_own_fuse_device(folder, mode):
    devices = folder / "devices"
    devices.mkdir()
    syscalls.mount("tmpfs", devices, "tmpfs")
    os.mknod(devices / "fuse", stat.S_IFCHR, os.stat("/dev/fuse").st_rdev)
    os.chmod(devices / "fuse", mode)
    syscalls.mount(devices / "fuse", "/dev/fuse", flags=MS_BIND)


def as_user(uid, *arguments, home="/nonexistent"):
    """Run dirprio as another user, who is let read the interpreter even if that lies in root's home."""
    identity = [f"--reuid={uid}", f"--regid={uid}", "--clear-groups"]
    reading = ["--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"]
    command = ["setpriv", *identity, *reading, *DIRPRIO, *arguments]
    environment = {"PATH": os.environ["PATH"], "XDG_STATE_HOME": str(home)}
    return subprocess.run(command, capture_output=True, text=True, env=environment, cwd="/")


@in_own_namespace
def test_an_fstab_line_works_with_mount_and_umount(tree, place, tmp_path, driver):
    (tmp_path / "bin").mkdir()
    helper = tmp_path / "bin/dirprio"
    helper.write_text(f'#!/bin/sh\nunset HOME\nexec {shlex.join(DIRPRIO)} "$@"\n')
    helper.chmod(0o755)
    syscalls.mount(tmp_path / "bin", "/usr/local/sbin", flags=MS_BIND)
    options = (
        f"ro,noauto,nofail,_netdev,noexec,x-systemd.mount-timeout=9,size=8M,priority=hot,driver={driver}"
    )
    (tmp_path / "fstab").write_text(f"{tree} {place} fuse.dirprio {options} 0 0\n")

    bare = {"XDG_STATE_HOME": os.environ["XDG_STATE_HOME"]}
    done = subprocess.run(
        [shutil.which("mount"), "-T", tmp_path / "fstab", place], capture_output=True, env=bare
    )
    assert (done.returncode, done.stdout, done.stderr) == (0, b"", b"")
    assert (place / "hot/a").read_bytes() == (tree / "hot/a").read_bytes()
    assert os.statvfs(place).f_flag & (os.ST_RDONLY | os.ST_NOEXEC) == os.ST_RDONLY | os.ST_NOEXEC
    status = Client(place).status()
    assert (status["size_bytes"], status["rules"][0]["path"]) == (8 << 20, f"{place}/hot")

    unmount_by("umount", place)
    eventually(lambda: has_ended(status["pid"]))


@pytest.mark.parametrize("unit", ["dirprio@.service", "user/dirprio-project.service"])
def test_a_units_command_notifies_when_ready_and_stops_on_sigterm(unit, tmp_path, place):
    text = (UNITS / unit).read_text()
    assert "\nType=notify\n" in text
    for directory in ("remote/project", "project"):
        (tmp_path / directory).mkdir(parents=True)
    mountpoint = tmp_path / "project"
    command = re.search(r"^ExecStart=\S+ (.*)", text, re.MULTILINE)[1]
    if os.geteuid() != 0:
        command = command.replace("--allow-other", "")
    arguments = [word.replace("%f", str(mountpoint)).replace("%h", str(tmp_path)) for word in command.split()]
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind("")
        manager.settimeout(60)
        environment = {**os.environ, "NOTIFY_SOCKET": "@" + manager.getsockname()[1:].decode()}
        with subprocess.Popen([*DIRPRIO, *arguments], env=environment) as service:
            try:
                assert manager.recv(100) == b"READY=1"
                status = Client(mountpoint).status()
                assert status["pid"] == service.pid
                assert manager.recv(100) == b"MAINPID=%d" % status["keeper_pid"]
                assert os.listdir(mountpoint) == []
            finally:
                service.terminate()
    assert (service.returncode, is_mounted(mountpoint)) == (0, False)


@in_own_namespace
def test_an_ordinary_user_mounts_and_only_they_and_root_have_control(public, driver):
    use_own_fuse_device(public, 0o666)
    tree, home = public / "tree", public / "home"
    for directory in (tree, tree / "hot", home):
        directory.mkdir()
        os.chown(directory, NOBODY, NOBODY)

    def owner(*arguments):
        done = as_user(NOBODY, *arguments, home=home)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def mount_then_die():
        owner("mount", tree, "--driver", driver, "--auto-restart", "off")
        kill_daemon(json.loads(owner("status", "--json"))["pid"])

    mount_then_die()
    mount_then_die()
    assert "Cleared" in owner("unmount", tree)
    mount_then_die()
    assert "Cleared" in dirprio("unmount", tree).stdout

    owner("mount", tree, "--driver", driver)
    assert "you may mount through" in owner("doctor")
    owner("add", tree / "hot")
    stranger = as_user(NOBODY - 1, "status", tree)
    assert (stranger.returncode, stranger.stdout) == (1, "")
    assert "only that user and root" in stranger.stderr
    assert f"{tree}/hot" in dirprio("list", tree).stdout
    assert "Already protecting" in dirprio("add", tree / "hot").stdout
    dirprio("unmount", tree)
    assert not is_mounted(tree)


@in_own_namespace
def test_with_no_path_the_only_mount_is_meant(tree, place, tmp_path):
    assert "nothing is mounted" in refusal("status", cwd="/")
    dirprio("mount", tree, place)
    assert str(place) in dirprio("status", cwd="/").stdout
    examined = dirprio("doctor")
    assert f"ok    {place} is served by pid" in examined.stdout

    (tmp_path / "part").mkdir()
    syscalls.mount(place / "hot", tmp_path / "part", flags=MS_BIND)
    assert f"{place}/hot/deep " in dirprio("add", tmp_path / "part/deep").stdout
    assert str(place) in dirprio("status", cwd="/").stdout  # a bind mount is no second mount
    syscalls.umount(tmp_path / "part")

    (tmp_path / "second").mkdir()
    dirprio("mount", tmp_path / "second")
    assert "2 mounts, so name one" in refusal("status", cwd="/")
    assert str(place) in dirprio("status", cwd=place / "hot").stdout


@in_own_namespace
def test_a_machine_without_fuse_is_told_the_cure(tree, place):
    syscalls.mount("tmpfs", "/dev", "tmpfs")
    assert "no FUSE" in refusal("mount", tree, place)
    examined = dirprio("doctor", check=False)
    assert examined.returncode == 1
    assert re.search(r"FAIL  this machine has no FUSE.*\n +cure: run `sudo modprobe fuse`", examined.stdout)


@in_own_namespace
def test_doctor_finds_what_an_ordinary_user_lacks(public):
    use_own_fuse_device(public, 0o600)
    (public / "plain").touch(0o755)
    syscalls.mount(public / "plain", shutil.which("fusermount3"), flags=MS_BIND)
    (public / "few").write_text("128\n")
    syscalls.mount(public / "few", "/proc/sys/fs/inotify/max_user_watches", flags=MS_BIND)
    examined = as_user(NOBODY, "doctor")
    assert examined.returncode == 1
    for fault in ("FAIL  you may not open", "FAIL  .* is not setuid", "note  only 128", "FAIL  cannot make"):
        assert re.search(rf"^{fault}.*\n +cure: \w", examined.stdout, re.MULTILINE), examined.stdout


def test_doctor_notes_a_missing_libfuse(monkeypatch):
    monkeypatch.setattr(doctor, "LIBFUSE", "libfuse.so.absent")
    (finding,) = doctor._libfuse()
    assert (finding.verdict, "libfuse2" in finding.cure) == ("note", True)
