"""The measured loops. Each runs in a process of its own inside the cgroup, on the standard library alone.

Usage: jobs.py FUNCTION, with its keyword arguments as JSON on standard input; the result is printed as JSON.
"""

import itertools
import json
import mmap
import os
import random
import sys
import time
from collections.abc import Iterable

MIB = 1 << 20


def time_command(command: list[str | int], cwd: str | None = None) -> float:
    """Run a program. Returns seconds."""
    import subprocess

    started = time.perf_counter()
    # Into /dev/null, grep would stop at each file's first match.
    status = subprocess.run(list(map(str, command)), cwd=cwd, stdout=subprocess.PIPE).returncode
    if status:
        sys.exit(f"{command[0]} gave status {status}")
    return time.perf_counter() - started


def read_files(paths: list[str], seconds: float = 0) -> list[float]:
    """Open, fstat, read and close each file, in passes for `seconds`. Returns µs a file, by pass."""
    names = [os.fsencode(path) for path in paths]
    open_, fstat, read, close = os.open, os.fstat, os.read, os.close
    passes: list[float] = []
    deadline = time.perf_counter() + seconds
    while not passes or time.perf_counter() < deadline:
        started = time.perf_counter()
        for name in names:
            descriptor = open_(name, 0)
            read(descriptor, fstat(descriptor).st_size)
            close(descriptor)
        passes.append((time.perf_counter() - started) * 1e6 / len(names))
    return passes


def read_tree(path: str) -> float:
    """List a tree and read every file. Returns seconds."""
    started = time.perf_counter()
    for folder, _, names in os.walk(path):
        if names:
            read_files([f"{folder}/{name}" for name in names])
    return time.perf_counter() - started


def prefetch(path: str) -> None:
    """Have the kernel start reading every file in a tree, which is far quicker than waiting for each."""
    _advise(
        (f"{folder}/{name}" for folder, _, names in os.walk(path) for name in names), os.POSIX_FADV_WILLNEED
    )


def regenerate(paths: list[str]) -> None:
    """Replace each file by a copy with the same times."""
    import shutil

    for path in paths:
        os.replace(shutil.copy2(path, f"{path}.new"), path)


def drop_pages(paths: list[str]) -> None:
    """Drop the kernel's pages of these files, and leave their inodes and names cached."""
    _advise(paths, os.POSIX_FADV_DONTNEED)


def _advise(paths: Iterable[str], advice: int) -> None:
    for path in paths:
        descriptor = os.open(path, os.O_RDONLY)
        os.posix_fadvise(descriptor, 0, 0, advice)
        os.close(descriptor)


def _read_at(path: str, offsets: Iterable[int], request_bytes: int, direct: bool) -> None:
    buffers = [mmap.mmap(-1, request_bytes)]  # aligned, as direct I/O needs
    descriptor = os.open(path, os.O_DIRECT if direct else os.O_RDONLY)
    for offset in offsets:
        if os.preadv(descriptor, buffers, offset) != request_bytes:
            raise EOFError(f"short read of {path} at {offset}")
    os.close(descriptor)


def read_in_order(
    paths: list[str], size_bytes: int, request_bytes: int = MIB // 8, rounds: int = 1, direct: bool = False
) -> float:
    """Read the start of each file from first byte to last. Returns seconds."""
    started = time.perf_counter()
    for path in itertools.islice(itertools.cycle(paths), len(paths) * rounds):
        _read_at(path, range(0, size_bytes, request_bytes), request_bytes, direct)
    return time.perf_counter() - started


def read_at_random(path: str, size_bytes: int, request_bytes: int, reads: int, direct: bool = False) -> float:
    """Read the same seeded places on every call. Returns seconds."""
    offsets = random.Random(0).choices(range(0, size_bytes, request_bytes), k=reads)
    started = time.perf_counter()
    _read_at(path, offsets, request_bytes, direct)
    return time.perf_counter() - started


def read_by_turns(daemons: dict[str, int], size_bytes: int, reads: int, turns: int) -> list[float]:
    """Random 4 KiB reads of each path in short turns, so that noise falls on all alike.

    Returns µs of processor time a read: this process's and that of the path's daemon, with all its threads.
    """
    clocks = {path: ~pid << 3 | 2 for path, pid in daemons.items()}  # as clock_getcpuclockid(3) makes them
    seconds = {path: -time.clock_gettime(clock) for path, clock in clocks.items()}
    for _ in range(turns):
        offsets = random.choices(range(0, size_bytes, 4096), k=reads)
        for path in random.sample(list(daemons), len(daemons)):
            started = time.process_time()
            _read_at(path, offsets, 4096, direct=False)
            seconds[path] += time.process_time() - started
    return [(seconds[path] + time.clock_gettime(clocks[path])) * 1e6 / (reads * turns) for path in daemons]


def write_in_order(path: str, size_bytes: int) -> list[float]:
    """Write a file in place, 128 KiB at a time. Returns the seconds without and with the fsync."""
    content = os.urandom(MIB // 8)
    started = time.perf_counter()
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT, 0o644)
    for _ in range(size_bytes // len(content)):
        os.write(descriptor, content)
    written = time.perf_counter()
    os.fsync(descriptor)
    os.close(descriptor)
    return [written - started, time.perf_counter() - started]


def time_hits(paths: list[str], reads: int) -> list[float]:
    """Microseconds of single reads, a millisecond apart, each after the kernel's page has been dropped."""
    descriptors = [os.open(path, os.O_RDONLY) for path in paths]
    latencies = []
    for descriptor in itertools.islice(itertools.cycle(descriptors), reads):
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
        time.sleep(0.001)
        started = time.perf_counter()
        os.pread(descriptor, 1, 0)
        latencies.append((time.perf_counter() - started) * 1e6)
    return latencies


def read_twice(path: str, size_bytes: int, rounds: int = 1) -> None:
    """Read each 16 MiB twice before going on. The second reading puts the pages on the active list."""
    for _ in range(rounds):
        for start in range(0, size_bytes, 16 * MIB):
            offsets = range(start, start + 16 * MIB, MIB)
            _read_at(path, [*offsets, *offsets], MIB, direct=False)


def read_anywhere(path: str) -> None:
    """Read unpredictable places without end."""
    size_bytes = os.stat(path).st_size
    _read_at(path, (random.randrange(0, size_bytes, 4096) for _ in itertools.count()), 4096, direct=False)


def make_bank(path: str, accounts: int) -> None:
    """The tables of TPC-B, with its rows of 100 bytes."""
    import sqlite3

    bank = sqlite3.connect(path)
    bank.execute("PRAGMA journal_mode = WAL")
    for table, rows in (("branches", 1), ("tellers", 10), ("accounts", accounts)):
        bank.execute(f"CREATE TABLE {table} (id INTEGER PRIMARY KEY, balance INTEGER, filler BLOB)")
        bank.executemany(f"INSERT INTO {table} VALUES (?, 0, zeroblob(88))", zip(range(rows)))
    bank.execute("CREATE TABLE history (account, teller, branch, delta, time, filler)")
    bank.commit()
    bank.close()


def transact(path: str, accounts: int, transactions: int) -> float:
    """TPC-B's transaction, each committed with fsync. Returns seconds, the last checkpoint included."""
    import sqlite3

    chance = random.Random(0)
    started = time.perf_counter()
    bank = sqlite3.connect(path)
    bank.execute("PRAGMA synchronous = FULL")
    for _ in range(transactions):
        rows = {"accounts": chance.randrange(accounts), "tellers": chance.randrange(10), "branches": 0}
        delta = chance.randint(-5000, 5000)
        with bank:
            for table, row in rows.items():
                bank.execute(f"UPDATE {table} SET balance = balance + ? WHERE id = ?", (delta, row))
            bank.execute("SELECT balance FROM accounts WHERE id = ?", (rows["accounts"],)).fetchone()
            entry = (*rows.values(), delta, time.time())
            bank.execute("INSERT INTO history VALUES (?, ?, ?, ?, ?, zeroblob(22))", entry)
    bank.close()
    return time.perf_counter() - started


def audit_bank(path: str) -> list[int]:
    """The number of transactions, then four sums that must agree."""
    import sqlite3

    bank = sqlite3.connect(path)
    totals = list(bank.execute("SELECT count(*), sum(delta) FROM history").fetchone())
    for table in ("accounts", "tellers", "branches"):
        totals += bank.execute(f"SELECT sum(balance) FROM {table}").fetchone()
    bank.close()
    return totals


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](**json.load(sys.stdin))))
