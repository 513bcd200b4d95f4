"""Two NFS clients use one export. With dirprio on either or both, each must see what it sees without."""

import contextlib
import fcntl
import os
import shutil
import sqlite3
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from guest_fixtures import Mounts, eventually, in_child, outcome, sh, unique

MIB = 1 << 20


@pytest.fixture(scope="module")
def compare(version):
    """Runs `scenario(a, b)` on the bare mounts, which must give `expected`, then with dirprio over them."""
    with Mounts() as mounts:
        export = mounts.export("24M")
        a, b = (mounts.nfs(export, version, client) for client in "ab")
        over_a, over_b = (mounts.dirprio(mounts.nfs(export, version, client)) for client in "ab")
        pairs = {"bare": (a, b), "over a": (over_a, b), "over b": (a, over_b), "over both": (over_a, over_b)}

        def run(scenario, expected):
            seen = {}
            for way, (first, second) in pairs.items():
                name = unique("case")
                (export / name).mkdir()
                try:
                    seen[way] = outcome(scenario, first / name, second / name)
                finally:
                    shutil.rmtree(first / name, ignore_errors=True)
                    eventually(lambda: os.sync() or shutil.disk_usage(export).free > 12 * MIB)
            assert seen == dict.fromkeys(pairs, expected), seen

        yield run


def test_a_full_export_is_reported_by_write_or_close(compare):
    def scenario(a, _):
        fd = os.open(a / "large", os.O_WRONLY | os.O_CREAT)
        results = [outcome(os.write, fd, bytes(MIB)) for _ in range(24)]
        return "ENOSPC" in [*results, outcome(os.close, fd)]

    compare(scenario, True)


def test_a_small_write_to_a_full_export_fails_at_close(compare):
    def scenario(a, b):
        fd = os.open(a / "small", os.O_WRONLY | os.O_CREAT)
        subprocess.run(["dd", "if=/dev/zero", f"of={b}/filler", "bs=1M", "count=24"], capture_output=True)
        return outcome(os.write, fd, bytes(2 * MIB)), outcome(os.close, fd)

    compare(scenario, (2 * MIB, "ENOSPC"))


def test_mv_onto_a_full_export_keeps_the_original(compare, tmp_path):
    def scenario(a, _):
        (tmp_path / "only-copy").write_bytes(bytes(24 * MIB))
        moved = subprocess.run(["mv", tmp_path / "only-copy", a], capture_output=True)
        return moved.returncode, (tmp_path / "only-copy").exists()

    compare(scenario, (1, True))


def test_appends_in_turn_overwrite_nothing(compare):
    def scenario(a, b):
        (a / "log").touch()
        for number in range(20):
            with open((a, b)[number % 2] / "log", "a") as log:
                log.write(f"{number}\n")
        return [(each / "log").read_text().split() for each in (a, b)]

    compare(scenario, [list(map(str, range(20)))] * 2)


@pytest.mark.parametrize("lock", [fcntl.flock, fcntl.lockf], ids=["flock", "fcntl"])
def test_appends_under_a_lock_through_files_that_stay_open(compare, lock):
    def scenario(a, b):
        with open(a / "log", "ab", 0) as first, open(b / "log", "ab", 0) as second:
            for number in range(20):
                log = (first, second)[number % 2]
                lock(log, fcntl.LOCK_EX)
                log.write(b"%d\n" % number)
                lock(log, fcntl.LOCK_UN)
        return (a / "log").read_text().split()

    compare(scenario, list(map(str, range(20))))


def test_close_to_open_shows_each_change_at_once(compare):
    texts = ["one", "two", "longer than before", "x", "", "six"]

    def scenario(a, b):
        seen = []
        for text in texts:
            (a / "file").write_text(text)
            seen.append((b / "file").read_text())
        return seen

    compare(scenario, texts)


def test_close_to_open_shows_a_change_in_place(compare):
    def scenario(a, b):
        (a / "file").write_bytes(bytes(100_000))
        seen = []
        for value in range(1, 5):
            (b / "file").read_bytes()
            with open(a / "file", "r+b") as file:
                file.seek(70_000)
                file.write(bytes([value]))
            seen.append((b / "file").read_bytes()[70_000])
        return seen

    compare(scenario, [1, 2, 3, 4])


def test_close_to_open_shows_a_file_replaced_by_rename(compare):
    def scenario(a, b):
        seen = []
        for text in ("one", "two", "six"):
            (a / "new").write_text(text)
            (a / "new").rename(a / "file")
            seen.append((b / "file").read_text())
        return seen

    compare(scenario, ["one", "two", "six"])


def test_only_one_client_creates_a_file_exclusively(compare):
    def scenario(a, b):
        assert not (b / "lock").exists()
        return [outcome(lambda path: path.touch(exist_ok=False), each / "lock") for each in (a, b)]

    compare(scenario, [None, "EEXIST"])


def test_a_removed_file_stays_readable_while_it_is_open(compare):
    def scenario(a, _):
        (a / "file").write_text("kept")
        with open(a / "file") as file:
            (a / "file").unlink()
            text = file.read()
        return text, eventually(lambda: not os.listdir(a), 20)

    compare(scenario, ("kept", True))


def _try(lock, path, kind, *extent):
    with open(path, "r+b") as file:
        lock(file, kind | fcntl.LOCK_NB, *extent)


@pytest.mark.parametrize("lock", [fcntl.flock, fcntl.lockf], ids=["flock", "fcntl"])
def test_locks_exclude_the_other_client(compare, lock):
    def scenario(a, b):
        seen = []
        with open(a / "file", "w+b") as held:
            for kind in (fcntl.LOCK_EX, fcntl.LOCK_UN, fcntl.LOCK_SH):
                lock(held, kind)
                seen.append(
                    [in_child(_try, lock, b / "file", each) for each in (fcntl.LOCK_SH, fcntl.LOCK_EX)]
                )
        eventually(lambda: in_child(_try, lock, b / "file", fcntl.LOCK_EX) is None, 20)
        return seen

    compare(scenario, [["EAGAIN", "EAGAIN"], [None, None], [None, "EAGAIN"]])


def test_fcntl_locks_cover_only_their_range(compare):
    def scenario(a, b):
        with open(a / "file", "w+b") as held:
            fcntl.lockf(held, fcntl.LOCK_EX, 10, 100)
            return [in_child(_try, fcntl.lockf, b / "file", fcntl.LOCK_EX, 10, at) for at in (90, 95, 110)]

    compare(scenario, [None, "EAGAIN", None])


def test_a_waiter_for_locks_stalls_nothing_and_can_be_killed(compare):
    def scenario(a, b):
        with open(a / "file", "w") as held:
            fcntl.flock(held, fcntl.LOCK_EX)
            doomed, patient = (subprocess.Popen(["flock", b / "file", "true"]) for _ in range(2))
            time.sleep(2)
            (b / "other").write_text("served")
            doomed.terminate()
            waited = doomed.wait(20), patient.poll()
        return *waited, patient.wait(90)

    compare(scenario, (-15, None, 0))


def test_sqlite_locks_exclude_the_other_client(compare):
    def scenario(a, b):
        with contextlib.closing(sqlite3.connect(a / "db", isolation_level=None)) as database:
            database.executescript("create table t(n); begin immediate; insert into t values (1)")
            refused = subprocess.run(["sqlite3", b / "db", "insert into t values (2)"], capture_output=True)
            database.execute("commit")
        return b"locked" in refused.stderr, sh("sqlite3", b / "db", "select n from t").split()

    compare(scenario, (True, ["1"]))


def test_sqlite_loses_no_update_from_two_clients(compare):
    def count(folder: Path):
        sh("sqlite3", "-cmd", ".timeout 120000", folder / "db", "update t set n = n + 1;" * 25)

    def scenario(a, b):
        sh("sqlite3", a / "db", "create table t(n); insert into t values (0)")
        with ThreadPoolExecutor() as writers:
            list(writers.map(count, (a, b)))
        return sh("sqlite3", b / "db", "select n from t; pragma integrity_check").split()

    compare(scenario, ["50", "ok"])
