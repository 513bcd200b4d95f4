"""After kill -9 the keeper starts a new daemon, and programs in the mount carry on."""

import contextlib
import errno
import mmap
import os
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

import dirprio as api
from checked_mount import descriptors
from children import needs_root
from contents import assert_holds, noise, opened, read_afresh
from harness import MIB, Mount, dirprio, eventually, is_mounted
from ordinary_user import as_ordinary_user
from patched_daemon import patched
from syscalls import fails_with

DATA = noise(300_000)
WITHOUT_RESEND = """
from dirprio.drivers.kernel.driver import KernelDriver
greet = KernelDriver._greet
KernelDriver._greet = lambda self, fd: greet(self, fd) & ~(1 << 39)
"""


@pytest.fixture(params=["crash", "restart"])
def replace(request):
    """Whatever survives a crash must survive a restart too."""
    return lambda mounted: mounted.crash() if request.param == "crash" else api.Client(mounted.path).restart()


@pytest.mark.parametrize("where", ["beside", "in place", "sshfs"])
def test_what_is_open_goes_on_working_although_it_was_renamed(mount, source, make_source, replace, where):
    source = make_source("sshfs").path if where == "sshfs" else source
    (source / "old/inner").mkdir(parents=True)
    (source / "old/inner/file").write_bytes(DATA)
    names = {f"name-{index}-{'x' * (index % 90)}" for index in range(900)}
    for name in names:
        (source / "old" / name).touch()
    mounted = mount(source=source, at=source if where == "in place" else None)
    top = mounted.path
    with (
        opened(top / "old/inner/file") as fd,
        os.scandir(top / "old") as listing,
        subprocess.Popen(
            ["sh", "-c", "read go; cat moved"], cwd=top / "old/inner", stdin=-1, stdout=-1
        ) as shell,
    ):
        seen = [next(listing).name]
        os.pwrite(fd, b"before", 0)
        (top / "old/inner/file").rename(top / "old/inner/moved")
        (top / "old").rename(top / "new")
        inode = os.fstat(fd).st_ino
        for _ in range(2):
            replace(mounted)
        os.pwrite(fd, b"after", 6)
        os.fsync(fd)
        expected = b"beforeafter" + DATA[11:]
        assert shell.communicate(b"\n")[0] == read_afresh(top / "new/inner/moved") == expected
        assert sorted([*seen, *(each.name for each in listing)]) == sorted([*names, "inner"])
        assert os.fstat(fd).st_ino == (top / "new/inner/moved").stat().st_ino == inode
    assert mounted.status()["restarts"] == 2


def test_changes_in_the_source_are_seen_from_before_and_after(mount, source):
    (source / "folder").mkdir()
    for name in ("edited", "edited later", "removed", "moved"):
        (source / "folder" / name).write_text("old")
    mounted = mount()
    real, shown = source / "folder", mounted.path / "folder"
    assert [path.read_text() for path in shown.iterdir()] == ["old"] * 4
    assert not (shown / "new").exists() and not (shown / "newer").exists()
    with opened(shown / "moved") as moved:
        mounted.process.send_signal(signal.SIGSTOP)
        (real / "edited").write_text("new")
        (real / "new").touch()
        (real / "removed").unlink()
        (real / "moved").rename(real / "elsewhere")
        mounted.killed = True
        mounted.process.kill()
        eventually(lambda: (shown / "edited").read_text() == "new" and (shown / "new").exists())
        eventually(lambda: not (shown / "removed").exists())
        assert sorted(os.listdir(shown)) == sorted(os.listdir(real))
        os.pwrite(moved, b"NEW", 0)
    assert (real / "elsewhere").read_text() == "NEW"
    (real / "edited later").write_text("new")
    (real / "newer").touch()
    eventually(lambda: (shown / "edited later").read_text() == "new" and (shown / "newer").exists())


@pytest.mark.parametrize("kind", ["ext4", "sshfs"])
def test_the_holder_of_an_unlinked_file_gets_errors_and_never_its_successor(mount, make_source, kind):
    mounted = mount("--kernel-cache", "off", source=make_source(kind).path)
    fd = os.open(mounted.path / "file", os.O_RDWR | os.O_CREAT)
    try:
        os.write(fd, b"first")
        (mounted.path / "file").unlink()
        mounted.crash()
        (mounted.path / "file").write_bytes(b"other")
        for call in (lambda: os.pread(fd, 5, 0), lambda: os.pwrite(fd, b"x", 0), lambda: os.fsync(fd)):
            with fails_with(errno.ESTALE):
                call()
    finally:
        with fails_with(errno.EIO) if kind == "sshfs" else contextlib.nullcontext():
            os.close(fd)
    assert (mounted.path / "file").read_bytes() == b"other"


def test_a_mapping_keeps_what_was_stored_in_it(mount, source, replace):
    (source / "file").write_bytes(bytes(MIB))
    mounted = mount()
    with opened(mounted.path / "file") as fd, mmap.mmap(fd, 0) as pages:
        pages[:3] = b"one"
        replace(mounted)
        pages[-3:] = b"two"
        pages.flush()
    assert_holds(source / "file", b"one" + bytes(MIB - 6) + b"two")


@pytest.mark.parametrize("saved", ["on", "off"])
def test_rules_size_and_the_disk_tier_come_back(mount, source, tmp_path, replace, saved):
    for name in ("hot", "dropped"):
        (source / name).mkdir()
    (source / "hot/file").write_bytes(DATA)
    os.utime(source / "hot/file", (0, 0))
    mounted = mount("--saved-rules", saved, "--priority", "dropped", "--disk-cache", tmp_path / "tier")
    mounted.call("add", path="hot", level=7)
    mounted.call("remove", path="dropped")
    mounted.call("resize", size_bytes=9 * MIB)
    assert read_afresh(mounted.path / "hot/file") == DATA
    mounted.call("flush")
    replace(mounted)
    assert read_afresh(mounted.path / "hot/file") == DATA
    status = mounted.status()
    assert [(rule["level"], rule["resident_bytes"]) for rule in status["rules"]] == [(7, len(DATA))]
    assert (status["size_bytes"], status["source"]["read_bytes"]) == (9 * MIB, 0)


def test_fsynced_writes_are_replayed_and_the_holder_of_others_gets_errors(mount, source, tmp_path):
    mounted = mount("--write-back", "--disk-cache", tmp_path / "tier", at=source)
    mounted.errors_expected = True
    create = os.O_RDWR | os.O_CREAT
    with opened(source / "synced", create) as synced, opened(source / "unsynced", create) as unsynced:
        for fd in (synced, unsynced):
            os.write(fd, b"kept")
            os.fsync(fd)
        os.write(unsynced, b" and lost")
        assert mounted.crash()["lost_files"] == 1
        os.write(synced, b" too")
        os.fsync(synced)
        mounted.crash()
        for call in (lambda: os.fsync(unsynced), lambda: os.write(unsynced, b"more")):
            with fails_with(errno.ESTALE):
                call()
        assert read_afresh(source / "synced") == b"kept too"
        assert read_afresh(source / "unsynced") == b"kept"
    assert "unsynced lost its locks, or writes" in mounted.log()


def test_a_daemon_that_is_killed_while_an_invalidation_waits_for_a_request_is_replaced(
    mount, source, tmp_path
):
    """The look-up holds its directory's lock in the kernel, so that the daemon cannot finish dying."""
    stuck = """
    import os, signal, time
    from dirprio.drivers.kernel.queries import Queries
    lookup = Queries.lookup
    def hang(self, header, request):
        if request[40:48] == b"trigger\\0":
            self._fs.dentries.invalidate_in_kernel(self.directory(header[3]), b"other", listing=False)
            time.sleep(0.3)
            os.kill(os.getpid(), signal.SIGKILL)
        return lookup(self, header, request)
    Queries.lookup = hang
    """
    (source / "trigger").write_text("text")
    mounted = mount("--disk-cache", tmp_path / "tier", prefix=patched(stuck))
    mounted.killed = True
    assert (mounted.path / "trigger").read_text() == "text"
    assert mounted.status()["crashes"] == 1


def test_a_kernel_that_cannot_resend_fails_the_request_in_flight_and_no_other(mount, source):
    dying = "import os; os.symlink = lambda *_, **__: os.kill(os.getpid(), 9)"
    (source / "file").write_bytes(DATA)
    mounted = mount(prefix=patched(WITHOUT_RESEND, dying))
    mounted.killed = True
    with fails_with(errno.ECONNABORTED):
        (mounted.path / "link").symlink_to("file")
    assert_holds(mounted.path / "file", DATA)
    api.Client(mounted.path).restart()
    (mounted.path / "link").symlink_to("file")


def test_repeated_crashes_end_the_mount_with_a_line_in_the_log(mount, tmp_path):
    mounted = mount("--disk-cache", tmp_path / "tier")
    mounted.errors_expected = mounted.killed = True
    (tmp_path / "tier/stranger").touch()
    mounted.process.kill()
    with pytest.raises(OSError, match=r"not connected|abort"):
        os.statvfs(mounted.path)
    eventually(lambda: not is_mounted(mounted.path))
    assert "which is not part of a disk cache" in mounted.log()
    assert "ERROR the daemon has crashed 5 times in a row" in mounted.log()


@needs_root
def test_an_ordinary_users_mount_survives_a_crash_and_a_restart(tmp_path):
    def session(home):
        (home / "tree").mkdir()
        mounted = Mount(home / "tree", home / "tree", [], home / "log")
        try:
            with opened(mounted.path / "file", os.O_RDWR | os.O_CREAT) as fd:
                mounted.crash()
                dirprio("restart", mounted.path)
                os.write(fd, DATA)
        finally:
            mounted.stop()
        assert_holds(home / "tree/file", DATA)

    as_ordinary_user(tmp_path, session)


def test_a_keeper_that_is_killed_is_replaced(mount):
    mounted = mount()
    first = mounted.status()["keeper_pid"]
    os.kill(first, signal.SIGKILL)
    eventually(lambda: mounted.status()["keeper_pid"] not in (first, None))
    assert mounted.crash()["crashes"] == 1


def test_sigterm_to_the_keeper_ends_the_mount_cleanly(mount, source):
    mounted = mount("--write-back")
    keeper = psutil.Process(mounted.crash()["keeper_pid"])
    (mounted.path / "file").write_bytes(DATA)
    keeper.terminate()
    eventually(lambda: "unmounted" in mounted.log() and not is_mounted(mounted.path))
    eventually(lambda: (source / "file").read_bytes() == DATA)


def test_the_keeper_is_small_and_asleep(mount):
    mounted = mount()
    keeper = psutil.Process(mounted.status()["keeper_pid"])
    eventually(lambda: "/dev/fuse" in descriptors(keeper.pid))
    eventually(lambda: keeper.name() == "dirprio-keeper" and keeper.status() == "sleeping")
    before = keeper.num_ctx_switches()
    for index in range(200):
        (mounted.path / str(index)).write_bytes(b"x")
    assert keeper.num_ctx_switches().voluntary - before.voluntary <= 2
    assert keeper.memory_full_info().uss < 8 * MIB


@pytest.mark.parametrize("options", [("--auto-restart", "off"), ("--driver", "fusepy")])
def test_without_a_keeper_the_mount_dies_with_its_daemon(mount, options):
    mounted = mount(*options)
    assert mounted.status()["keeper_pid"] is None
    mounted.kill()
    with fails_with(errno.ENOTCONN):
        os.statvfs(mounted.path)


def test_whoever_killed_a_foreground_daemon_may_clear_its_mount_and_recover(mount, source, tmp_path):
    """Closing a file does not count as a use of the mount."""
    mounted = mount("--write-back", "--disk-cache", tmp_path / "tier")
    keeper = psutil.Process(mounted.status()["keeper_pid"])
    with opened(mounted.path / "file", os.O_RDWR | os.O_CREAT) as fd:
        os.write(fd, DATA)
        os.fsync(fd)
        mounted.killed = True
        mounted.process.kill()
    subprocess.run(["fusermount3", "-u", "-z", mounted.path], check=True)
    eventually(lambda: not keeper.is_running() or keeper.status() == "zombie")
    dirprio("recover", tmp_path / "tier")
    assert_holds(source / "file", DATA)


def test_a_background_mount_survives_and_status_counts_it(source):
    (source / "file").write_bytes(DATA)
    dirprio("mount", source)
    try:
        os.kill(api.Client(source).status()["pid"], signal.SIGKILL)
        assert read_afresh(source / "file") == DATA
        dirprio("restart", source)
        assert "Restarts    2, 1 of them after a crash" in dirprio("status", source).stdout
        assert f'dirprio_restarts_total{{mountpoint="{source}"}} 2.0' in dirprio("metrics", source).stdout
    finally:
        dirprio("unmount", source)
    assert not is_mounted(source)


def test_a_with_block_survives_and_still_ends_its_mount(source):
    with api.mount(source) as client:
        os.kill(client.status()["pid"], signal.SIGKILL)
        (source / "file").write_bytes(DATA)
    assert not is_mounted(source)
    assert_holds(source / "file", DATA)


def test_the_mount_may_cover_the_installation_and_the_saved_rules(source):
    """As a mount over a home directory does."""
    subprocess.run(["cp", "-r", Path(api.__file__).parent, source], check=True)
    (source / "hot").mkdir()
    environment = {**os.environ, "XDG_STATE_HOME": str(source / "state"), "PYTHONPATH": str(source)}

    def run(*words):
        subprocess.run([sys.executable, "-P", "-m", "dirprio", *words], env=environment, cwd="/", check=True)

    run("mount", source, "--priority", "hot")
    try:
        os.kill(api.Client(source).status()["pid"], signal.SIGKILL)
        run("restart", source)
        assert api.Client(source).status()["rule_count"] == 1
    finally:
        dirprio("unmount", source)
