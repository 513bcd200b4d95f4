"""When watches run out or events are lost, the mount says so and revalidates by time."""

import os
import signal
from pathlib import Path

import psutil

import source_changes
from children import Child, enter_user_namespace, needs_root
from harness import Mount, eventually

REVALIDATE = ["--revalidate", "0.2"]
SOON_SECONDS = 3


def assert_said(mounted, word):
    assert word in eventually(lambda: mounted.status()["watch"]["fallback"])
    eventually(lambda: "WARNING" in mounted.log())


def with_inotify_limit(name, value, driver, source, tmp_path):
    """The limit is that of a user namespace, so the machine's is untouched."""
    source_changes.prepare(source)
    (tmp_path / "mount").mkdir()

    def run():
        enter_user_namespace()
        Path(f"/proc/sys/user/max_inotify_{name}").write_text(str(value))
        mounted = Mount(source, tmp_path / "mount", ["--driver", driver], tmp_path / "daemon.log")
        try:
            source_changes.cache_all(mounted.path)
            assert_said(mounted, name)
            assert mounted.status()["watch"]["directories"] <= value
            source_changes.apply_all(source)
            source_changes.assert_all_show(mounted.path, source, SOON_SECONDS)
        finally:
            mounted.stop()

    Child(run).result()


@needs_root
def test_watches_run_out(driver, source, tmp_path):
    with_inotify_limit("watches", 5, driver, source, tmp_path)


@needs_root
def test_no_inotify_instance_is_to_be_had(driver, source, tmp_path):
    with_inotify_limit("instances", 0, driver, source, tmp_path)


def test_events_are_lost(mount, driver, source):
    for part in ("during", "after"):
        source_changes.prepare(source / part)
    mounted = mount("--driver", driver)
    mounted.call("add", path="")
    source_changes.cache_all(mounted.path / "during")
    daemon = psutil.Process(mounted.process.pid)
    daemon.send_signal(signal.SIGSTOP)
    try:
        eventually(lambda: daemon.status() == psutil.STATUS_STOPPED)
        # Two names take turns, because the kernel merges an event with an equal one before it.
        for index in range(int(Path("/proc/sys/fs/inotify/max_queued_events").read_text()) + 100):
            os.utime(source / ("during", "after")[index % 2])
        source_changes.apply_all(source / "during")
    finally:
        daemon.send_signal(signal.SIGCONT)
    assert_said(mounted, "lost")
    source_changes.assert_all_show(mounted.path / "during", source / "during", SOON_SECONDS)

    source_changes.cache_all(mounted.path / "after")
    source_changes.apply_all(source / "after")
    source_changes.assert_all_show(mounted.path / "after", source / "after", SOON_SECONDS)


def test_revalidate_catches_what_raises_no_event(mount, driver, source):
    """A write under a name outside the source is reported to no directory within it."""
    (source / "file").write_bytes(b"before")
    mounted = mount("--driver", driver, *REVALIDATE)
    assert (mounted.path / "file").read_bytes() == b"before"
    os.link(source / "file", source.parent / "outside")
    (source.parent / "outside").write_bytes(b"edited")
    eventually(lambda: (mounted.path / "file").read_bytes() == b"edited", SOON_SECONDS)
    assert mounted.status()["watch"]["revalidate_seconds"] == 0.2
