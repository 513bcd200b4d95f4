"""No root is needed: an ordinary user mounts through fusermount3 and passes the POSIX suite."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import dirprio
from children import needs_root
from harness import dirprio as command_line
from harness import eventually, is_mounted
from modes import narrowed
from ordinary_user import as_ordinary_user

pytestmark = needs_root  # to become the user. Run by an ordinary user, every other test is this test.
HERE = Path(__file__).resolve().parent


@pytest.mark.slow
@pytest.mark.timeout(0)  # each test of the suite has its own limit
@pytest.mark.parametrize("mode_name", narrowed("kernel", "fusepy-journal"))
def test_the_posix_suite_passes(tmp_path, mode_name):
    def run_suite(home):
        files = [*HERE.glob("test_posix_*.py"), HERE / "test_real_programs.py"]
        command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *files]
        environment = os.environ | {"DIRPRIO_TEST_MODES": mode_name}
        return subprocess.run(command, env=environment, capture_output=True, text=True, check=False)

    done = as_ordinary_user(tmp_path, run_suite)
    assert done.returncode == 0, done.stdout[-20000:] + done.stderr


def test_mounting_in_place_in_the_background_and_clearing_a_dead_mount(tmp_path, driver):
    def session(home):
        tree = home / "a tree, with \\ and \udcff"
        (tree / "include").mkdir(parents=True)
        try:
            command_line("mount", tree, "--driver", driver, "--auto-restart", "off")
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

    assert as_ordinary_user(tmp_path, session) == b"written"
