"""Where close means something, a program's open, writes and close are the source's."""

import errno
import os
import time

import pytest

from bind_mounts import bound
from contents import noise, opened
from harness import KIB, eventually

PAST_IDLE_SECONDS = 0.6  # a descriptor that the daemon opened by itself would be closed by then


@pytest.mark.parametrize(
    "flags", [os.O_CREAT | os.O_EXCL, os.O_TRUNC, os.O_APPEND], ids=["new", "emptied", "append"]
)
def test_an_open_with_its_writes_and_close_is_one_in_the_source(strict, mount, driver, flags):
    if not flags & os.O_CREAT:
        (strict.backing / "file").write_bytes(b"0,")
        (strict.backing / "file").chmod(0o666)
    with opened(mount("--driver", driver, source=strict.path).path / "file", os.O_WRONLY | flags) as fd:
        os.write(fd, b"1,")
        time.sleep(PAST_IDLE_SECONDS)
        os.write(fd, b"2")
        assert strict.requests("file") == ["create" if flags & os.O_CREAT else "open", "write", "write"]
    assert strict.requests("file")[3] == "flush"
    eventually(lambda: "release" in strict.requests("file"))
    assert set(strict.requests("file")[3:]) == {"flush", "release"}
    assert (strict.backing / "file").read_bytes() == (b"0,1,2" if flags & os.O_APPEND else b"1,2")


def test_reading_what_is_cached_opens_nothing_in_the_source(strict, mount, driver):
    (strict.backing / "file").write_bytes(b"cached")
    os.utime(strict.backing / "file", (1, 1))
    time.sleep(0.05)  # a change within the clock's tick could hide another
    path = mount("--driver", driver, "--revalidate", "1000", source=strict.path).path / "file"
    assert path.read_bytes() == b"cached"
    eventually(lambda: "release" in strict.requests("file"))
    assert [path.read_bytes() for _ in range(20)] == [b"cached"] * 20
    assert strict.requests("file").count("open") <= 2  # one more if this process was held up with it open


def full_server(make_source):
    disk = make_source("tmpfs", size_bytes=64 * KIB).path
    (disk / "filler").write_bytes(bytes(64 * KIB))
    return disk


def test_close_returns_the_servers_error_and_nothing_stays_cached(make_source, mount, driver):
    remote = make_source("sshfs", backing=full_server(make_source))
    path = mount("--driver", driver, source=remote.path).path / "file"
    with pytest.raises(OSError):
        path.write_bytes(noise(3000))
    eventually(lambda: path.read_bytes() == b"")


def test_a_network_filesystem_that_is_mounted_later_reports_with_each_write(make_source, source, mount):
    (source / "remote").mkdir()
    mounted = mount()
    assert os.listdir(mounted.path / "remote") == []
    make_source("sshfs", backing=full_server(make_source), at=source / "remote")
    eventually(lambda: os.listdir(mounted.path / "remote") == ["filler"])
    with pytest.raises(OSError):
        (mounted.path / "remote/file").write_bytes(noise(3000))
    assert "--track-opens on" in mounted.log()


def test_a_stream_to_rclone_outlasts_a_pause(make_source, mount, driver):
    remote = make_source("rclone")
    path = mount("--driver", driver, source=remote.path).path / "file"
    for last in (b"two", b"again"):
        with open(path, "wb", buffering=0) as file:
            file.write(b"one,")
            time.sleep(PAST_IDLE_SECONDS)
            file.write(last)
        assert (remote.backing / "file").read_bytes() == path.read_bytes() == b"one," + last


def test_opens_are_followed_only_where_they_matter(make_source, mount):
    def seen(*options, **where):
        mounted = mount(*options, **where)
        status = mounted.status()
        return status["source_kind"], status["track_opens"], "WARNING" in mounted.log()

    remote = make_source("sshfs").path
    assert seen(source=make_source("tmpfs").path) == ("local", False, False)
    assert seen("-o", "track_opens=on", source=make_source("overlayfs").path) == ("overlay", True, False)
    assert seen(source=remote) == ("fuse", True, False)
    assert seen("--track-opens", "off", source=remote) == ("fuse", False, True)


def test_a_followed_open_outlasts_the_replacement_of_its_file(source, mount):
    (source / "file").write_bytes(b"old")
    path = mount("--track-opens", "on").path / "file"
    with opened(path, os.O_RDWR) as fd:
        (source / "new").write_bytes(b"newer")
        (source / "new").rename(source / "file")
        eventually(lambda: path.read_bytes() == b"newer")
        os.pwrite(fd, b"O", 0)
        assert os.pread(fd, 9, 0) == b"Old"
    assert (source / "file").read_bytes() == b"newer"


def test_a_followed_open_is_refused_as_the_source_refuses_it(make_source, source, mount, driver):
    disk = make_source("tmpfs").path
    (disk / "file").touch()
    (source / "view").mkdir()
    with bound(disk, source / "view", "ro"):
        mounted = mount("--driver", driver, "--track-opens", "on")
        with pytest.raises(OSError) as refusal:
            os.open(mounted.path / "view/file", os.O_WRONLY)
        assert refusal.value.errno == errno.EROFS
        mounted.stop()
