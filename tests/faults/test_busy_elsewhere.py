"""A mount that is in use through a bind mount or in another namespace is busy."""

import contextlib
import subprocess

import pytest

from children import needs_root
from harness import PATIENCE_SECONDS, dirprio, is_mounted, unmount_by

pytestmark = needs_root
# Copies of other tests' mounts would keep their daemons alive.
DROP_OTHERS = (
    """awk -v own="$0" '$3 ~ /^fuse/ && $2 != own {print $2}' /proc/mounts | xargs -rn1 umount -lc 2>&-"""
)


@pytest.fixture
def mounted(mount, source, driver):
    (source / "folder").mkdir()
    (source / "folder/file").write_text("text")
    return mount("--driver", driver)


@contextlib.contextmanager
def namespace(mounted, setup, path):
    """Run `setup` in a new mount namespace. The result reads `path` there."""
    script = f'{DROP_OTHERS}; {setup} && echo ready && read go && cat "$1"'
    command = ["unshare", "--mount", "--propagation", "private", "sh", "-c", script, mounted.path, path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout.readline() == "ready\n"
        yield lambda: process.communicate("\n")[0]


def refusal(mounted):
    done = dirprio("unmount", mounted.path, check=False)
    assert (done.returncode, is_mounted(mounted.path)) == (1, True)
    return done.stderr


def test_a_bind_mount(mounted, tmp_path):
    (bound := tmp_path / "bound").mkdir()
    subprocess.run(["mount", "--bind", mounted.path / "folder", bound], check=True)
    try:
        assert f"`umount {bound}`" in refusal(mounted)
        assert (bound / "file").read_text() == "text"
    finally:
        unmount_by("umount", bound)


def test_a_containers_volume(mounted, tmp_path):
    (volume := tmp_path / "volume").mkdir()
    with namespace(mounted, f'mount --bind "$0" {volume} && umount "$0"', volume / "folder/file") as read:
        assert f"mounted at {volume} in the container or namespace of sh (pid" in refusal(mounted)
        assert read() == "text"


def test_a_process_that_stands_in_its_own_copy(mounted):
    with namespace(mounted, 'cd "$0/folder"', "file") as read:
        assert "in use by sh (pid" in refusal(mounted)
        assert read() == "text"


def test_an_unused_copy_is_served_until_its_namespace_ends(mounted):
    with namespace(mounted, "true", mounted.path / "folder/file") as read:
        assert "another mount namespace has a copy" in dirprio("unmount", mounted.path).stderr
        assert not is_mounted(mounted.path)
        assert read() == "text"
    assert mounted.process.wait(PATIENCE_SECONDS) == 0
