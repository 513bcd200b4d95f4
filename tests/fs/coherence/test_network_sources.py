"""A source that other machines change, here sshfs on a local folder, is revalidated by default."""

import os
import subprocess
import time

import pytest

import source_changes
from contents import assert_holds, assert_same_bytes, drop_pages, noise, opened, read_afresh, read_all
from harness import eventually
from source_changes import shows
from sources import SSHFS_UNCACHED

SOON_SECONDS = 4


@pytest.fixture
def server(tmp_path):
    (tmp_path / "server").mkdir()
    return tmp_path / "server"


@pytest.fixture
def remotes(server, make_source):
    """The server's folder as two machines see it."""
    return [make_source("sshfs", backing=server, options=SSHFS_UNCACHED).path for _ in range(2)]


def backdate(root):
    """SFTP tells only whole seconds and no ctime, so a change must not fall in the second of the last one."""
    for path in root.rglob("*"):
        os.utime(path, (1000, 1000), follow_symlinks=False)


# These keep both size and mtime, which is all that SFTP tells of a file.
INVISIBLE = {"edit-keeping-size-and-mtime", "replace", "delete-and-create"}


def test_changes_on_the_server_show_by_default(remotes, server, mount, driver):
    changes = [name for name in source_changes.CHANGES if name not in INVISIBLE]
    source_changes.prepare(server, changes)
    backdate(server)
    mounted = mount("--driver", driver, source=remotes[0])
    mounted.call("add", path="")
    watch = mounted.status()["watch"]
    assert watch["fallback"] and watch["revalidate_seconds"] == 1
    source_changes.cache_all(mounted.path, changes)
    source_changes.apply_all(server, changes)
    source_changes.assert_all_show(mounted.path, remotes[1], SOON_SECONDS, changes)


def test_an_edit_within_the_second_of_the_last_one_shows(remotes, server, mount, driver):
    mounted = mount("--driver", driver, source=remotes[0])
    time.sleep(1.02 - time.time() % 1)
    (server / "file").write_bytes(b"before")
    assert (mounted.path / "file").read_bytes() == b"before"
    (server / "file").write_bytes(b"edited")
    eventually(lambda: (mounted.path / "file").read_bytes() == b"edited", SOON_SECONDS)


def test_revalidating_an_unchanged_file_reads_none_of_it(remotes, server, mount, driver):
    (server / "file").write_bytes(noise(200_000))
    backdate(server)
    mounted = mount("--driver", driver, "--revalidate", "0.05", source=remotes[0])
    read_afresh(mounted.path / "file")
    before = mounted.status()["source"]
    time.sleep(0.2)
    assert_holds(mounted.path / "file", noise(200_000))
    after = mounted.status()["source"]
    assert after["metadata_reads"] > before["metadata_reads"]
    assert after["read_bytes"] == before["read_bytes"]


def test_two_machines_share_one_tree(remotes, server, mount, driver):
    first, second = (mount("--driver", driver, "--revalidate", "0.1", source=path).path for path in remotes)
    for turn, (writer, reader) in enumerate([(first, second), (second, first)] * 2, 1):
        data = noise(70_000 * turn, turn)
        (writer / "draft").write_bytes(data)
        (writer / "draft").rename(writer / "shared")
        assert_holds(server / "shared", data)
        eventually(lambda reader=reader, data=data: shows(reader / "shared", data), SOON_SECONDS)
    # sshfs hides a replaced file for as long as the daemon has it open.
    eventually(lambda: os.listdir(server) == os.listdir(first) == os.listdir(second) == ["shared"])


def test_an_open_file_replaced_on_the_server_is_never_a_mixture(remotes, server, mount, driver):
    (server / "file").write_bytes(b"o" * 4_000_000)
    backdate(server)
    mounted = mount("--driver", driver, "--revalidate", "0.1", "--size", "1M", source=remotes[0])
    with opened(mounted.path / "file", os.O_RDONLY) as fd:
        assert os.pread(fd, 1, 0) == b"o"
        (server / "draft").write_bytes(b"N" * 4_000_000)
        (server / "draft").rename(server / "file")
        eventually(lambda: shows(mounted.path / "file", b"N" * 4_000_000), SOON_SECONDS)
        source_changes.assert_old_or_stale(fd)


def test_a_tree_is_copied_in_and_removed_while_a_file_of_it_is_open(remotes, server, mount, driver, tmp_path):
    source_changes.prepare(tmp_path / "original")
    copy = mount("--driver", driver, source=remotes[0]).path / "copy"
    subprocess.run(["cp", "-R", tmp_path / "original", copy], check=True)
    for tree in (copy, server / "copy"):
        subprocess.run(["diff", "-r", "--no-dereference", tmp_path / "original", tree], check=True)
    with opened(copy / "edit/file", os.O_RDONLY) as fd:
        (copy / "edit/file").unlink()
        drop_pages(fd)
        assert_same_bytes(read_all(fd), noise(source_changes.SIZE_BYTES))
    subprocess.run(["rm", "-r", copy], check=True)
    assert os.listdir(server) == []


@pytest.mark.parametrize("how", ["unlink", "rename-over"])
def test_the_hidden_name_of_a_deleted_open_file_is_not_listed(remotes, server, mount, driver, how):
    for name in ("file", "other"):
        (server / name).write_text(name)
    backdate(server)
    path = mount("--driver", driver, source=remotes[0]).path
    with opened(path / "file", os.O_RDONLY) as fd:
        if how == "unlink":
            (path / "file").unlink()
        else:
            (path / "other").rename(path / "file")
        left = ["other" if how == "unlink" else "file"]
        assert len(os.listdir(server)) == 2
        assert os.listdir(path) == left
        assert read_all(fd) == b"file"
    while len(os.listdir(server)) == 2:
        assert os.listdir(path) == left


def test_a_file_that_only_looks_hidden_is_listed(remotes, server, mount, driver):
    stray, made = ".fuse_hidden0000000200000009", ".nfs000000000000000200000009"
    (server / stray).touch()
    path = mount("--driver", driver, source=remotes[0]).path
    (path / "file").touch()
    (path / "file").unlink()
    (path / made).touch()
    assert sorted(os.listdir(path)) == [stray, made]


def test_a_network_filesystem_beneath_a_local_source_is_revalidated_too(make_source, source, mount, driver):
    server = make_source("sshfs", options=SSHFS_UNCACHED, at=source / "remote").backing
    (server / "file").write_bytes(b"before")
    mounted = mount("--driver", driver)
    assert (mounted.path / "remote/file").read_bytes() == b"before"
    (server / "file").write_bytes(b"edited on the server")
    eventually(lambda: shows(mounted.path / "remote/file", b"edited on the server"), SOON_SECONDS)
