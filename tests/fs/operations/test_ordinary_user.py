"""No root is needed: an ordinary user mounts through fusermount3 and passes the POSIX suite."""

import os
import pwd
import stat
import subprocess
import sys
from pathlib import Path

import pytest

import dirprio
import syscalls
from children import Child, become, enter_mount_namespace, needs_root
from harness import dirprio as command_line
from harness import eventually, is_mounted
from modes import narrowed

pytestmark = needs_root  # to become the user. Run by an ordinary user, every other test is this test.
HERE = Path(__file__).resolve().parent


def make_reachable(folders):
    """Cover each private folder on the way to these, such as /root, with an open one that holds only them."""
    handles = {folder: os.open(folder, os.O_PATH) for folder in sorted(set(folders))}
    for folder, fd in handles.items():
        for above in reversed(folder.parents):
            if above.exists() and not above.stat().st_mode & stat.S_IXOTH:
                syscalls.mount("tmpfs", above, "tmpfs", data="mode=755")
        if not folder.exists():
            folder.mkdir(parents=True)
            syscalls.mount(f"/proc/self/fd/{fd}", folder, flags=syscalls.MS_BIND | syscalls.MS_REC)


def provide_fuse_device(folder):
    """A node open to everyone stands in for /dev/fuse, which on some hosts is root's alone."""
    folder.mkdir()
    syscalls.mount("tmpfs", folder, "tmpfs")
    os.mknod(folder / "fuse", stat.S_IFCHR, os.stat("/dev/fuse").st_rdev)
    (folder / "fuse").chmod(0o666)
    syscalls.mount(folder / "fuse", "/dev/fuse", flags=syscalls.MS_BIND)


@pytest.fixture
def as_ordinary_user(tmp_path):
    """Calls a function as `nobody`, in a home of its own and a private mount namespace."""
    user, home = pwd.getpwnam("nobody"), tmp_path / "home"
    home.mkdir()
    os.chown(home, user.pw_uid, user.pw_gid)

    def act(function):
        enter_mount_namespace()
        provide_fuse_device(tmp_path / "dev")
        needed = [sys.prefix, sys.base_prefix, Path(dirprio.__file__).parents[1], HERE.parents[2], home]
        make_reachable(Path(folder).resolve() for folder in needed)
        become(user.pw_uid, user.pw_gid)
        os.chdir(home)
        for name in [name for name in os.environ if name.startswith(("XDG_", "PYTEST_", "COV"))]:
            del os.environ[name]
        os.environ.update(HOME=str(home), USER="nobody", LOGNAME="nobody", TMPDIR=str(home))
        return function(home)

    return lambda function: Child(lambda: act(function)).result()


@pytest.mark.parametrize("mode_name", narrowed("kernel", "kernel-journal", "fusepy"))
def test_the_posix_suite_passes(as_ordinary_user, mode_name):
    def run_suite(home):
        files = [*HERE.glob("test_posix_*.py"), HERE / "test_real_programs.py"]
        command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *files]
        environment = os.environ | {"DIRPRIO_TEST_MODES": mode_name}
        return subprocess.run(command, env=environment, capture_output=True, text=True, check=False)

    done = as_ordinary_user(run_suite)
    assert done.returncode == 0, done.stdout[-20000:] + done.stderr


def test_mounting_in_place_in_the_background_and_clearing_a_dead_mount(as_ordinary_user, driver):
    def session(home):
        tree = home / "a tree, with \\ and \udcff"
        (tree / "include").mkdir(parents=True)
        try:
            command_line("mount", tree, "--driver", driver)
            (tree / "include/file").write_bytes(b"written")
            command_line("add", tree / "include")
            pid = dirprio.Client(tree).call("status")["pid"]
            assert Path(f"/proc/{pid}/status").read_text().count(f"Uid:\t{os.getuid()}\t{os.getuid()}") == 1
            os.kill(pid, 9)
            eventually(lambda: subprocess.run(["stat", "-f", tree], capture_output=True).returncode)
            command_line("mount", tree, "--driver", driver)
            assert [rule["path"] for rule in dirprio.Client(tree).call("list")] == [str(tree / "include")]
        finally:
            command_line("unmount", tree)
        assert not is_mounted(tree)
        return (tree / "include/file").read_bytes()

    assert as_ordinary_user(session) == b"written"
