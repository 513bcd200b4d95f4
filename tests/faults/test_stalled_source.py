"""A network source stops answering: what is cached is served, callers can be killed, `unmount` answers."""

import contextlib
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from checked_mount import descriptors
from children import needs_root
from contents import noise, opened, read_afresh
from harness import PATIENCE_SECONDS, dirprio, eventually, is_mounted
from patched_daemon import patched
from sources import SSHFS_UNCACHED

DATA = noise(100_000)
IMPATIENT = """
from dirprio.daemon import draining
from dirprio.drivers import overdue
overdue.STALL_SECONDS, overdue._CAUGHT_SIGNAL_SECONDS, draining._PROBE_SECONDS = 0.3, 0.2, 0.5
"""


@contextlib.contextmanager
def stopped(remote):
    """It goes on by itself in the end, since no time limit can interrupt a call that waits for it."""
    rescue = threading.Timer(2 * PATIENCE_SECONDS, remote.process.send_signal, [signal.SIGCONT])
    remote.process.send_signal(signal.SIGSTOP)
    rescue.start()
    try:
        yield
        assert rescue.is_alive(), "something waited for the source"
    finally:
        rescue.cancel()
        remote.process.send_signal(signal.SIGCONT)


@contextlib.contextmanager
def waiting(mounted, *command):
    """A program whose request the daemon has had for a while."""
    before = count_waiting(mounted)
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            eventually(lambda: count_waiting(mounted) > before)
            yield process
        finally:
            process.kill()


def count_waiting(mounted):
    return sum(wait["requests"] for wait in mounted.status()["waiting"])


@pytest.fixture
def remote(make_source):
    remote = make_source("sshfs", options=SSHFS_UNCACHED)
    (remote.backing / "hot").mkdir()
    for name in ("hot/file", "cold"):
        (remote.backing / name).write_bytes(DATA)
    for name in ("hot/file", "cold", "hot", "."):  # what has only just changed is not trusted
        os.utime(remote.backing / name, (0, 0))
    return remote


@pytest.mark.parametrize(
    "option", ["rw", "kernel-cache=off", "track-opens=off", pytest.param("allow_other", marks=needs_root)]
)
def test_what_is_cached_is_served_and_status_and_the_log_say_so(mount, remote, option):
    mounted = mount("--revalidate", "0", "-o", option, source=remote.path, prefix=patched(IMPATIENT))

    def look():
        hot = mounted.path / "hot"
        return read_afresh(hot / "file"), os.listdir(hot), (hot / "absent").exists()

    expected = look()
    with stopped(remote):
        assert look() == expected == (DATA, ["file"], False)
        eventually(lambda: [wait["serving_stale"] for wait in mounted.status()["waiting"]] == [True])
        assert "WARNING     the source has not answered" in dirprio("status", mounted.path).stdout
        assert "what is cached is served unchecked" in mounted.log()
        (remote.backing / "hot/file").write_text("new")
    # An open that comes before the change has shown is of the old file, which this source cannot give.
    eventually(lambda: (mounted.path / "hot/file").stat().st_size == 3)
    assert look()[0] == b"new"
    eventually(lambda: "the source answers again" in mounted.log() and not mounted.status()["waiting"])


def test_a_waiting_caller_can_be_killed_even_after_a_signal_that_it_catches(mount, remote, driver):
    mounted = mount("--driver", driver, source=remote.path, prefix=patched(IMPATIENT))
    program = "import os, signal, sys; signal.signal(signal.SIGUSR1, print); os.mkdir(sys.argv[1])"
    with stopped(remote), waiting(mounted, sys.executable, "-c", program, mounted.path / "new") as caller:
        caller.send_signal(signal.SIGUSR1)
        with pytest.raises(subprocess.TimeoutExpired):
            caller.wait(0.4)
        caller.kill()
        assert caller.wait(PATIENCE_SECONDS) == -signal.SIGKILL


def test_ctrl_c_reaches_a_reader_that_catches_it(mount, remote):
    mounted = mount(source=remote.path, prefix=patched(IMPATIENT))
    program = "import os, sys\ntry: os.stat(sys.argv[1])\nexcept KeyboardInterrupt: print('interrupted')"
    with stopped(remote), waiting(mounted, sys.executable, "-c", program, mounted.path / "cold") as reader:
        reader.send_signal(signal.SIGINT)
        assert reader.communicate(timeout=PATIENCE_SECONDS)[0] == "interrupted\n"
    assert read_afresh(mounted.path / "cold") == DATA


def test_the_change_of_a_killed_caller_shows_once_the_source_has_made_it(flaky, mount):
    (flaky.backing / "file").write_text("old")
    mounted = mount("--revalidate", "3600", source=flaky.path, prefix=patched(IMPATIENT))
    assert (mounted.path / "file").read_text() == "old"
    program = "import os, sys; os.write(os.open(sys.argv[1], os.O_WRONLY), b'killed')"
    with (
        flaky.misbehaving("write", "hang"),
        waiting(mounted, sys.executable, "-c", program, mounted.path / "file"),
    ):
        pass
    with opened(mounted.path / "file") as fd:
        os.pwrite(fd, b"K", 0)  # it must not overtake the other
    eventually(
        lambda: (mounted.path / "file").read_text() == (flaky.backing / "file").read_text() == "Killed"
    )


@needs_root
def test_a_hung_filesystem_beneath_the_source_holds_up_nothing_outside_it(mount, source, flaky):
    callers = 150  # far more than it may have threads
    (source / "inner").mkdir()
    for index in range(callers):
        (flaky.backing / str(index)).write_bytes(DATA)
    for index in range(300):
        (source / f"cold{index}").write_bytes(DATA[:999])
    subprocess.run(["mount", "--bind", flaky.path, source / "inner"], check=True)
    try:
        mounted = mount("--revalidate", "3600", prefix=patched(IMPATIENT))
        for index in range(callers):
            (mounted.path / f"inner/{index}").stat()
        with ThreadPoolExecutor(callers + 1) as threads, flaky.misbehaving("all", "hang"):
            for index in range(callers):
                path = mounted.path / f"inner/{index}"
                threads.submit(read_afresh if index % 2 else lambda path: os.truncate(path, 5), path)
            eventually(lambda: count_waiting(mounted) >= callers)

            def work_outside():
                for index in range(300):
                    assert (mounted.path / f"cold{index}").read_bytes() == DATA[:999]
                    (mounted.path / f"new{index}").write_bytes(b"written")
                    (mounted.path / f"new{index}").unlink()

            threads.submit(work_outside).result(PATIENCE_SECONDS)
            assert [
                wait["filesystem"].startswith("the filesystem at ") for wait in mounted.status()["waiting"]
            ] == [True]
        mounted.stop()
    finally:
        subprocess.run(["umount", "--lazy", source / "inner"], check=True)


@needs_root
def test_closing_the_files_of_a_hung_filesystem_holds_up_no_other_close(mount, source, make_source):
    (source / "inner").mkdir()
    inner = make_source("sshfs", at=source / "inner")
    for index in range(100):
        (inner.backing / str(index)).write_text("text")
    mounted = mount()
    for index in range(100):
        read_afresh(mounted.path / f"inner/{index}")
    with stopped(inner):
        for index in range(600):
            (mounted.path / str(index)).write_text("text")
            assert read_afresh(mounted.path / str(index)) == b"text"
        (mounted.path / "0").unlink()
        eventually(lambda: f"{source}/599" not in descriptors(mounted.process.pid))


def test_unmount_names_who_waits_and_force_ends_the_mount(mount, remote):
    mounted = mount(source=remote.path, prefix=patched(IMPATIENT))
    mounted.errors_expected = True
    with stopped(remote), waiting(mounted, "cat", mounted.path / "cold") as reader:
        refusal = dirprio("unmount", mounted.path, check=False).stderr
        assert "the source has not answered" in refusal
        assert f"`dirprio unmount --force {mounted.path}`" in refusal
        assert "cannot restart now" in dirprio("restart", mounted.path, check=False).stderr
        dirprio("unmount", "--force", mounted.path)
        assert not is_mounted(mounted.path)
        assert reader.wait(PATIENCE_SECONDS) == 1


def test_unmount_says_that_delayed_writes_wait_and_force_keeps_the_fsynced_ones(mount, remote, tmp_path):
    options = "--write-back", "--disk-cache", tmp_path / "tier"
    mounted = mount(*options, source=remote.path, prefix=patched(IMPATIENT))
    mounted.errors_expected = True
    with opened(mounted.path / "cold") as fd:
        os.write(fd, b"fsynced")
        os.fsync(fd)
    with stopped(remote):
        refusal = dirprio("unmount", mounted.path, check=False).stderr
        assert "7 B of delayed writes wait" in refusal and "--force" in refusal
        assert "`dirprio recover`" in dirprio("unmount", "--force", mounted.path).stderr
        assert not is_mounted(mounted.path)
    assert mounted.process.wait(PATIENCE_SECONDS) == 1
    dirprio("recover", tmp_path / "tier")
    assert (remote.backing / "cold").read_bytes() == b"fsynced" + DATA[7:]


def test_an_idle_mount_of_a_hung_source_is_unmounted(mount, remote):
    mounted = mount(source=remote.path, prefix=patched(IMPATIENT))
    read_afresh(mounted.path / "cold")
    with stopped(remote):
        dirprio("unmount", mounted.path)
        assert not is_mounted(mounted.path)
    assert mounted.process.wait(PATIENCE_SECONDS) == 0
