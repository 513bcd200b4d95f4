"""Changes made directly in a local source are noticed by watching it."""

import errno
import os
import subprocess
import time
from pathlib import Path

import pytest

import source_changes
from checked_mount import checked_mount, descriptors
from contents import assert_holds, drop_pages, noise, opened, read_afresh
from harness import KIB, MIB, eventually
from known_limits import expect_known_limit
from modes import MOUNTED
from source_changes import assert_old_or_stale, shows

PROMISED_SECONDS = 1


@pytest.mark.parametrize("mode", MOUNTED)
def test_every_kind_of_change_shows_within_a_second(tmp_path, source, mode):
    source_changes.prepare(source)
    with checked_mount(mode, tmp_path, source=source) as mounted:
        source_changes.cache_all(mounted.path)
        source_changes.apply_all(source)
        source_changes.assert_all_show(mounted.path, source, PROMISED_SECONDS)
        assert mounted.status()["watch"]["fallback"] is None


def test_changes_show_when_mounted_in_place(mount, driver, source):
    source_changes.prepare(source)
    with opened(source, os.O_RDONLY) as fd:
        covered = Path(f"/proc/self/fd/{fd}")
        mount("--driver", driver, at=source)
        assert covered.stat().st_dev != source.stat().st_dev
        source_changes.cache_all(source)
        source_changes.apply_all(covered)
        source_changes.assert_all_show(source, covered, PROMISED_SECONDS)


def test_changes_show_in_a_tree_that_was_made_and_renamed_through_the_mount(mount, driver, source):
    mounted = mount("--driver", driver)
    source_changes.prepare(mounted.path / "made")
    source_changes.cache_all(mounted.path / "made")
    (mounted.path / "made").rename(mounted.path / "renamed")
    source_changes.apply_all(source / "renamed")
    source_changes.assert_all_show(mounted.path / "renamed", source / "renamed", PROMISED_SECONDS)


@pytest.fixture
def mounted(mount, driver, source):
    (source / "file").write_bytes(b"before")
    return mount("--driver", driver)


def assert_soon(condition):
    eventually(condition, PROMISED_SECONDS)


def test_a_file_that_is_held_open_shows_edits_and_growth(request, driver, mounted, source):
    expect_known_limit(request, driver)
    with opened(mounted.path / "file", os.O_RDONLY) as fd, opened(source / "file") as behind:
        assert os.pread(fd, 100, 0) == b"before"
        for content in (b"edited", b"edited and longer"):
            os.pwrite(behind, content, 0)
            assert_soon(lambda content=content: os.pread(fd, 100, 0) == content)


def test_an_edit_under_another_name_shows(mounted, source):
    (source / "elsewhere").mkdir()
    os.link(source / "file", source / "elsewhere/link")
    assert (mounted.path / "file").read_bytes() == b"before"
    (source / "elsewhere/link").write_bytes(b"edited")
    eventually(lambda: (mounted.path / "file").read_bytes() == b"edited")


def test_extended_attributes_show(mounted, source):
    assert os.listxattr(mounted.path / "file") == []
    for value in (b"first", b"other"):
        os.setxattr(source / "file", "user.note", value)
        assert_soon(lambda: os.listxattr(mounted.path / "file") == ["user.note"])
        assert_soon(lambda value=value: os.getxattr(mounted.path / "file", "user.note") == value)


def test_an_edit_right_after_our_own_write_is_not_taken_for_ours(mounted, source):
    paths = [mounted.path / str(index) for index in range(100)]
    for path in paths:
        with opened(path, os.O_RDWR | os.O_CREAT) as ours, opened(source / path.name) as theirs:
            os.write(ours, b"ours ours")
            os.pwrite(theirs, b"THEM", 0)
    assert_soon(lambda: {path.read_bytes() for path in paths} == {b"THEM ours"})


def test_an_edit_right_before_our_own_write_is_not_hidden_by_it(mounted, source):
    paths = [mounted.path / str(index) for index in range(100)]
    for path in paths:
        path.write_bytes(b"old. old.")
        path.read_bytes()
        with opened(path) as ours, opened(source / path.name) as theirs:
            os.pwrite(theirs, b"THEM", 0)
            os.pwrite(ours, b"ours", 5)
    assert_soon(lambda: {path.read_bytes() for path in paths} == {b"THEM ours"})


def test_the_last_of_a_burst_of_edits_shows(mounted, source):
    for burst in range(10):
        with opened(source / "file") as behind:
            for index in range(50):
                os.pwrite(behind, b"%03d%03d" % (burst, index), 0)
                (mounted.path / "file").read_bytes()
        assert_soon(lambda burst=burst: (mounted.path / "file").read_bytes() == b"%03d049" % burst)


def test_a_program_written_through_the_mount_soon_runs_from_the_source(mounted, source):
    def runs():
        try:
            return subprocess.run([source / "program"], check=False).returncode == 0
        except OSError as error:
            assert error.errno == errno.ETXTBSY
            return False

    subprocess.run(["cp", "/bin/true", mounted.path / "program"], check=True)
    eventually(runs)


@pytest.mark.parametrize("options", [(), ("--write-back",)], ids=["write-through", "write-back"])
def test_our_own_changes_keep_what_is_cached(mount, driver, source, options):
    data = noise(300 * KIB)
    (source / "patched").write_bytes(data)
    (source / "marker").write_bytes(b"old")
    mounted = mount("--driver", driver, *options)
    root = mounted.path
    for name in ("patched", "marker"):
        read_afresh(root / name)
    before = mounted.status()["source"]["read_bytes"]

    (root / "draft").write_bytes(data)
    (root / "draft").chmod(0o600)
    os.utime(root / "draft", (1, 1))
    (root / "draft").rename(root / "written")
    with opened(root / "patched") as fd:
        os.pwrite(fd, b"patch", 100)
    mounted.call("flush")
    # Events come in order: once the marker's shows, those of our own changes have been dealt with.
    (source / "marker").write_bytes(b"new")
    eventually(lambda: (root / "marker").read_bytes() == b"new")

    assert_holds(root / "written", data)
    assert_holds(root / "patched", data[:100] + b"patch" + data[105:])
    assert mounted.status()["source"]["read_bytes"] - before < KIB


def swap_by_rename(path, data):
    path.with_name("draft").write_bytes(data)
    path.with_name("draft").rename(path)


def swap_by_delete(path, data):
    path.unlink()
    path.write_bytes(data)


@pytest.mark.parametrize("kernel_cache", ["on", "off"])
def test_an_open_file_that_is_replaced_gives_old_bytes_or_estale(mount, driver, source, kernel_cache):
    old, new = b"o" * 4 * MIB, b"N" * 4 * MIB
    cases = [(swap, idle) for swap in (swap_by_rename, swap_by_delete) for idle in (False, True)]
    for index in range(len(cases)):
        (source / str(index)).write_bytes(old)
    mounted = mount("--driver", driver, "--kernel-cache", kernel_cache, "--size", "1M")
    for index, (swap, source_is_closed) in enumerate(cases):
        path, real = mounted.path / str(index), source / str(index)
        with opened(path) as fd:
            assert os.pread(fd, 10, 0) == old[:10]
            if source_is_closed:
                wait_until_idle(mounted)
            swap(real, new)
            assert_old_or_stale(fd)
            eventually(lambda path=path: shows(path, new))
            assert_old_or_stale(fd)
            drop_pages(fd)
            assert_old_or_stale(fd)
            try:
                os.pwrite(fd, b"meant for the old file", 0)
            except OSError as error:
                assert error.errno == errno.ESTALE
        assert_holds(real, new)
        assert_holds(path, new)


@pytest.mark.parametrize("swap", [swap_by_rename, swap_by_delete])
def test_an_open_file_does_not_end_where_its_shorter_replacement_does(mount, driver, source, swap):
    (source / "file").write_bytes(b"o" * 4 * MIB)
    path = mount("--driver", driver).path / "file"
    with opened(path) as fd:
        assert os.pread(fd, 1, 0) == b"o"
        swap(source / "file", b"short")
        eventually(lambda: shows(path, b"short"))
        for _ in range(2):
            eventually(lambda: path.stat().st_size == 5)
            assert_old_or_stale(fd)
        assert path.read_bytes() == b"short"


PAUSING_PROGRAM = """
#include <stdio.h>
static const volatile char table[8 << 20] __attribute__((section(".rodata"))) = {1};
int main(void) {
    long sum = 0;
    puts("started"), fflush(stdout), getchar();
    for (long at = 0; at < sizeof table; at += 4096) sum += table[at];
    printf("%ld\\n", sum);
}
"""


@pytest.mark.parametrize("swap", [swap_by_rename, swap_by_delete])
def test_a_running_program_outlives_its_replacement_by_a_shorter_one(mount, driver, source, swap):
    command = ["gcc", "-w", "-xc", "-", "-o", source / "program"]
    subprocess.run(command, input=PAUSING_PROGRAM, text=True, check=True)
    path = mount("--driver", driver).path / "program"
    with subprocess.Popen([path], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as running:
        assert running.stdout.readline() == b"started\n"
        swap(source / "program", b"short")
        eventually(lambda: shows(path, b"short"))
        assert running.communicate(b"\n")[0] == b"1\n"
    assert os.listdir(path.parent) == os.listdir(source) == ["program"]


def test_an_open_file_and_its_replacement_keep_their_own_attributes(mount, driver, source):
    (source / "file").write_bytes(b"#!" + bytes(MIB))
    path = mount("--driver", driver).path / "file"
    with opened(path) as fd:
        os.pread(fd, 2, 0)
        swap_by_rename(source / "file", b"short")
        eventually(lambda: shows(path, b"short"))
        path.chmod(0o600)
        assert (os.fstat(fd).st_size, os.fstat(fd).st_mode & 0o777) == (MIB + 2, 0o644)
        assert (source / "file").stat().st_mode & 0o777 == 0o600
        path.unlink()
        assert os.listdir(source) == []
        assert os.pread(fd, 2 * MIB, 0) == b"#!" + bytes(MIB)


def wait_until_idle(mounted):
    """Give the daemon the time after which it closes an idle file, if it ever does while the file is open."""
    deadline = time.monotonic() + 3.5
    while time.monotonic() < deadline and any(
        name.startswith(f"{mounted.source}/") and "(deleted)" not in name
        for name in descriptors(mounted.process.pid)
    ):
        time.sleep(0.05)
