import os
import pwd
from types import SimpleNamespace

import pytest

from dirprio import DirprioError, mounts, state

TABLE = mounts.parse_mount_table(
    b"20 1 8:1 / / rw - ext4 /dev/sda1 rw\n"
    b"21 20 0:40 / /a/hidden rw - fuse.dirprio /one rw,user_id=0\n"
    b"22 20 0:41 / /a rw shared:1 master:2 - tmpfs  rw\n"
    b"23 22 0:42 / /a/x\\040y\\012\\134\xff\r rw - fuse.dirprio /two\\0543 rw,user_id=1000,group_id=7\n"
    b"24 20 0:43 / /b rw - nfs4 host:/b rw\n"
    b"25 24 0:44 / /b rw - fuse.dirprio /b rw,user_id=0\n"
)


def test_escapes_optional_fields_and_owners_are_read():
    entry = TABLE[3]
    assert (os.fsencode(entry.mountpoint), entry.source) == (b"/a/x y\n\\\xff\r", "/two,3")
    assert (entry.is_dirprio, entry.owner_uid, entry.owner_gid) == (True, 1000, 7)
    assert (TABLE[2].filesystem_type, TABLE[2].source) == ("tmpfs", "")


@pytest.mark.parametrize(
    ("path", "mount_id"),
    {"/": 20, "/ab": 20, "/a/hidden/f": 22, TABLE[3].mountpoint + "/f": 23, "/b": 25}.items(),
)
def test_a_path_lies_in_the_mount_that_shows_it(path, mount_id):
    assert mounts.holder(path, TABLE).mount_id == mount_id


def test_links_are_followed_as_realpath_does(tmp_path):
    (tmp_path / "real/sub").mkdir(parents=True)
    (tmp_path / "relative").symlink_to("real/sub")
    (tmp_path / "absolute").symlink_to(tmp_path / "relative")
    (tmp_path / "loop").symlink_to("loop")
    for path in ("absolute/..", "relative/./x//y", "real/../absolute/"):
        assert mounts.resolve_outside(f"/{tmp_path}/{path}", []) == os.path.realpath(tmp_path / path)
    with pytest.raises(DirprioError, match="symbolic links"):
        mounts.resolve_outside(f"{tmp_path}/loop", [])


def test_nothing_in_a_mount_or_above_it_is_looked_at(monkeypatch):
    looked_at = []
    monkeypatch.setattr(os.path, "islink", looked_at.append)
    inside = TABLE[3].mountpoint + "/deep/file"
    assert mounts.resolve_outside(inside, TABLE) == inside
    assert mounts.resolve_outside("/a/other", TABLE) == "/a/other"
    assert looked_at == ["/a/other"]


def test_the_state_directory_is_private(state_home):
    assert state.state_directory() == state_home / "dirprio"
    assert state.state_directory().stat().st_mode & 0o777 == 0o700
    assert state.log_path("/a/same") != state.log_path("/b/same")


def test_the_state_directory_needs_no_home_variable(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", "relative/so/ignored")
    monkeypatch.delenv("HOME", raising=False)
    monkeypatch.setattr(pwd, "getpwuid", lambda uid: SimpleNamespace(pw_dir=str(tmp_path)))
    assert state.state_directory() == tmp_path / ".local/state/dirprio"
    assert (tmp_path / ".local").stat().st_mode & 0o777 == 0o700


def test_an_account_with_no_home_gets_a_directory_that_must_be_private(tmp_path, monkeypatch):
    monkeypatch.delenv("XDG_STATE_HOME")
    monkeypatch.setenv("HOME", str(tmp_path / "absent"))
    monkeypatch.setattr(state, "SHARED_DIRECTORY", tmp_path)
    assert state.state_directory() == tmp_path / f"dirprio-{os.geteuid()}"
    state.state_directory().chmod(0o777)
    with pytest.raises(DirprioError, match="not private"):
        state.state_directory()
