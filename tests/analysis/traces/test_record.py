"""Recording on real mounts, and predictions held against them."""

import contextlib
import json
import os
import random
import signal
import subprocess
import sys

import pytest

from harness import DIRPRIO, KIB, MIB, detach, dirprio, eventually, is_mounted
from trace_samples import answer, read

EXACT = ("--kernel-cache", "off", "--read-ahead", "0")
CASE_1 = """
for _ in range(10):
    for name in [f"{folder}/{number}" for folder in ("hot", "cold") for number in range(3)]:
        with open(name, "rb", buffering=0) as file:
            while file.read(32768):
                pass
"""


@pytest.fixture
def plain(source):
    """A directory that `record` mounts in place, and must leave unmounted."""
    (source / "a.txt").write_text("hello")
    yield source
    if is_mounted(source):
        detach(source)
        pytest.fail("left mounted")


@contextlib.contextmanager
def recorder(path, trace, *command):
    """`record` in the background. It has begun by the time that this yields."""
    with subprocess.Popen(
        [*DIRPRIO, "record", path, "-o", trace, *command], stderr=subprocess.PIPE
    ) as process:
        try:
            eventually(lambda: trace.exists() and trace.stat().st_size > 100)
            yield process
        finally:
            process.terminate()


def test_a_command_in_a_plain_directory(plain):
    script = 'cat a.txt a.txt; echo "$@" > b.txt; exit 3'
    done = dirprio(
        "record", "-o", "t", ".", "--", "sh", "-c", script, "sh", "--", "-o", cwd=plain, check=False
    )
    assert (done.returncode, done.stdout, (plain / "b.txt").read_text()) == (3, "hellohello", "-- -o\n")
    found, events, notes = read(plain / "t")
    reads = [event for event in events if event.op == "read" and event.offset == 0]
    assert (found, notes) == ("dirprio", [])
    assert [(each.path, each.process, each.source_bytes) for each in reads] == [
        ("a.txt", "cat", 5),
        ("a.txt", "cat", 0),
    ]
    assert reads[0].source_seconds > 0 and reads[0].time_seconds < reads[1].time_seconds
    assert [(event.path, event.length) for event in events if event.op == "write"] == [("b.txt", 6)]


@pytest.mark.parametrize(
    ("command", "status"), [(["no-such-program"], 127), (["sh", "-c", "kill -9 $$"], 137)]
)
def test_exit_statuses_are_a_shells(plain, tmp_path, command, status):
    assert dirprio("record", plain, "-o", tmp_path / "t", "--", *command, check=False).returncode == status


def test_a_signal_reaches_the_command_and_the_trace_is_closed(plain, tmp_path):
    script = f"cat {plain}/a.txt > {tmp_path}/seen; exec sleep 60"
    with recorder(plain, tmp_path / "t", "--", "sh", "-c", script) as process:
        eventually(lambda: (tmp_path / "seen").exists() and (tmp_path / "seen").read_text())
        process.terminate()
        assert process.wait() == 128 + signal.SIGTERM
    _, events, notes = read(tmp_path / "t")
    assert (events[0].path, notes) == ("a.txt", [])


def test_attaching_warns_of_the_kernels_cache_and_keeps_old_traces_safe(mount, source, tmp_path):
    (source / "a").write_text("hello")
    live, old = mount(), tmp_path / "old"
    old.write_text("precious")
    with recorder(live.path, live.path / "t") as process:
        (live.path / "a").read_text()
        second = dirprio("record", live.path, "-o", old, "--", "true", check=False)
        process.terminate()
        assert process.wait() == 0
        assert b"kernel's cache hides" in process.stderr.read()
    assert (second.returncode, old.read_text()) == (1, "precious")
    assert {event.path for event in read(source / "t")[1]} == {"a"}
    assert "kernel's cache" in answer("analyze", source / "t")["notes"][0]


def test_files_that_the_kernel_holds_are_recorded_each_time(mount, source, tmp_path, driver):
    names = [f"{number}.h" for number in range(5)]
    for name in names:
        (source / name).write_bytes(os.urandom(50 * KIB))
    live, trace = mount("--driver", driver), tmp_path / "t"

    def read_all_and_count():
        assert all((live.path / name).read_bytes() == (source / name).read_bytes() for name in names)
        seen = [event.path for event in read(trace)[1] if event.offset == 0] if trace.exists() else []
        return min(map(seen.count, names))

    read_all_and_count()
    fetched_bytes = live.status()["source"]["read_bytes"]
    dirprio("record", ".", "-o", tmp_path / "once", "--", "cksum", *names, cwd=live.path)
    assert {event.path for event in read(tmp_path / "once")[1]} == set(names)
    with recorder(live.path, trace):
        eventually(lambda: read_all_and_count() >= 3)
    assert live.status()["source"]["read_bytes"] == fetched_bytes


def test_a_killed_recorder_leaves_a_trace_that_opens(mount, source, tmp_path):
    (source / "a").write_text("hello")
    live, trace = mount(*EXACT), tmp_path / "t"
    with recorder(live.path, trace) as process:
        (live.path / "a").read_text()
        eventually(lambda: read(trace)[1])
        process.kill()
    _, events, notes = read(trace)
    assert events[0].path == "a" and "up to the cut" in notes[-1]


def test_case_1_is_predicted_advised_and_confirmed(mount, source, tmp_path, driver):
    for folder in ("hot", "cold"):
        (source / folder).mkdir()
        for number in range(3):
            (source / folder / str(number)).write_bytes(os.urandom(MIB))
    live, trace = mount("--size", "4M", "--driver", driver, *EXACT), tmp_path / "t"
    workload = [sys.executable, "-c", CASE_1]
    dirprio("record", ".", "-o", trace, "--", *workload, cwd=live.path)
    without = live.status()["source"]
    (predicted,) = answer("simulate", trace, "--size", "4M")
    assert predicted["source_read_bytes"] == without["read_bytes"] == 60 * MIB
    assert predicted["source_reads"] == without["reads"]
    assert predicted["source_seconds"] == pytest.approx(sum(event.source_seconds for event in read(trace)[1]))

    advice = json.loads(dirprio("advise", trace, "--size", "4M", "--apply", "--json").stdout)
    assert {rule["path"] for rule in live.call("list")} == {rule["path"] for rule in advice["rules"]}
    live.call("evict", paths=[""])
    subprocess.run(workload, cwd=live.path, check=True)
    read_bytes = live.status()["source"]["read_bytes"] - without["read_bytes"]
    assert read_bytes == advice["with_rules"]["source_read_bytes"] == 24 * MIB  # 4 of the 6 MiB stay


@pytest.mark.parametrize("policy", ["lru", "clock"])
def test_mixed_work_is_predicted(mount, source, tmp_path, policy):
    rng = random.Random(1)
    names = [f"{folder}/{number}" for folder in ("hot", "cold") for number in range(6)]
    for name in names:
        (source / name).parent.mkdir(exist_ok=True)
        (source / name).write_bytes(bytes(rng.randrange(60 * KIB)))
    options = ("--size", "200K", "--block-size", "8K", "--policy", policy, "--priority", "hot")
    live, trace = mount(*options, *EXACT), tmp_path / "t"
    with recorder(live.path, trace):
        for _ in range(600):
            path, offset, length = (
                live.path / rng.choice(names),
                rng.randrange(60 * KIB),
                rng.randrange(20 * KIB),
            )
            action = rng.choices(["read", "write", "truncate", "delete"], [30, 8, 1, 0.3])[0]
            fd = os.open(path, os.O_RDWR | os.O_CREAT)
            if action == "read":
                os.pread(fd, length, offset)
            elif action == "write":
                os.pwrite(fd, bytes(length), offset)
            elif action == "truncate":
                os.ftruncate(fd, offset)
            os.close(fd)
            if action == "delete":
                path.unlink()
    (predicted,), status = answer("simulate", trace, *options), live.status()
    assert predicted["source_write_bytes"] == status["source"]["write_bytes"]
    assert predicted["source_read_bytes"] == pytest.approx(status["source"]["read_bytes"], rel=0.02)


def test_kept_and_bypassed_reads_are_predicted(mount, source, tmp_path):
    rng, names = random.Random(2), [f"train/{number}" for number in range(30)]
    (source / "train").mkdir()
    for name in names:
        (source / name).write_bytes(bytes(96 * KIB))
    live, trace = mount("--size", "1M", *EXACT), tmp_path / "t"
    dirprio("add", live.path / "train", "--keep")
    dirprio("add", live.path, "--bypass", "--process", "cksum")
    with recorder(live.path, trace):
        for _ in range(3):
            subprocess.run(["cksum", *names], cwd=live.path, check=True, capture_output=True)
            for name in rng.sample(names, len(names)):
                with open(live.path / name, "rb", buffering=0) as file:
                    while file.read(16 * KIB):
                        pass
    rules = ("--keep", "train", "--bypass", ".", "--process", "cksum")
    (predicted,) = answer("simulate", trace, "--size", "1M", *rules)
    assert predicted["source_read_bytes"] == live.status()["source"]["read_bytes"]
