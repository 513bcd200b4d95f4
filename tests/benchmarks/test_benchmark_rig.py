"""The rig's parts that need no root. Ordinary folders stand in for cgroups."""

import os
import subprocess

import pytest

from dirprio import DirprioError
from examples.benchmarks.rig import cgroups, jobs, tools
from examples.benchmarks.rig.arena import Interval, check_throttled
from examples.benchmarks.rig.disks import Traffic
from examples.benchmarks.rig.images import write_tree


def own_cgroup(root, memberships):
    (root / "cgroup").write_text(memberships)
    return cgroups.own_cgroup(proc=root, root=root)


def test_version_1_is_used_where_it_holds_the_controllers(tmp_path):
    own = own_cgroup(tmp_path, "7:blkio:/\n4:memory:/jobs/a:b\n1:cpu,cpuacct:/\n0::/\n")
    assert isinstance(own, cgroups.Version1)
    assert (own.memory, own.block) == (tmp_path / "memory/jobs/a:b", tmp_path / "blkio")


def test_version_2_limits_and_lifts(tmp_path):
    folder = tmp_path / "run.scope"
    folder.mkdir()
    (folder / "cgroup.controllers").write_text("cpu io memory\n")
    (folder / "memory.swap.max").write_text("max\n")
    (folder / "memory.events").write_text("low 0\nhigh 0\nmax 17\noom 0\n")
    own = own_cgroup(tmp_path, "0::/run.scope\n")
    own.limit_memory(4096)
    assert [(folder / name).read_text() for name in ("memory.max", "memory.swap.max")] == ["4096", "0"]
    assert own.limit_hits() == 17
    own.throttle("7:3", 500, 1000)
    assert (folder / "io.max").read_text() == "7:3 riops=500 wiops=500 rbps=1000 wbps=1000"
    own.throttle("7:3", 0, 0)
    assert (folder / "io.max").read_text() == "7:3 riops=max wiops=max rbps=max wbps=max"


def test_missing_controllers_are_named(tmp_path):
    (tmp_path / "cgroup.controllers").write_text("cpu memory\n")
    with pytest.raises(DirprioError, match="memory and block"):
        own_cgroup(tmp_path, "0::/\n")


def test_a_child_cgroup_is_removed_on_an_interrupt(tmp_path):
    parent = cgroups.Version1(tmp_path / "memory", tmp_path / "blkio")
    for folder in parent.folders:
        folder.mkdir()
    with pytest.raises(KeyboardInterrupt), cgroups.child_of(parent, "child"):
        assert len(list(tmp_path.glob("*/child"))) == 2
        raise KeyboardInterrupt
    assert not list(tmp_path.glob("*/child"))


def test_traffic_is_the_difference_of_the_device_counters():
    before = Traffic.parse("  10 1 80 5   3 0 24 9 0 0 0")
    assert Traffic.parse("  14 1 96 7   8 0 64 9 0 0 0") - before == Traffic(4, 16 * 512, 5)


def test_reads_that_escape_the_throttle_fail_the_run():
    check_throttled(Interval(2, Traffic(1050, 0, 0)), 500)
    with pytest.raises(DirprioError, match="did not hold"):
        check_throttled(Interval(2, Traffic(3000, 0, 0)), 500)


def test_a_missing_program_comes_with_its_package(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(DirprioError, match=r"apt-get install e2fsprogs vmtouch$"):
        tools.require("mkfs.ext4", "vmtouch")


def test_a_failed_program_gives_one_line():
    with pytest.raises(DirprioError, match=r"status 3: first / second$"):
        tools.run("sh", "-c", "echo first >&2; echo second >&2; exit 3")


def test_stopping_a_program_stops_its_children():
    with tools.start("sh", "-c", "sleep 100 & echo started; wait", stderr=subprocess.DEVNULL) as process:
        process.stdout.readline()
        tools.stop(process)
        assert process.stdout.read() == ""  # the end of the pipe, which `sleep` held too


def test_generated_trees_are_the_same_every_time(tmp_path):
    def content(root):
        write_tree(root, 120, 16, 256)
        return {path.relative_to(root): path.read_bytes() for path in root.rglob("file*")}

    first = content(tmp_path / "a")
    assert len(first) == 120 and first == content(tmp_path / "b")


def test_a_job_that_reads_less_than_it_claims_fails(tmp_path):
    (tmp_path / "short").write_bytes(os.urandom(4096))
    with pytest.raises(EOFError):
        jobs.read_in_order([str(tmp_path / "short")], size_bytes=8192, request_bytes=4096)


def test_transactions_keep_the_books_balanced(tmp_path):
    bank = str(tmp_path / "bank")
    jobs.make_bank(bank, accounts=100)
    jobs.transact(bank, accounts=100, transactions=20)
    committed, *sums = jobs.audit_bank(bank)
    assert committed == 20 and len(sums) == 4 and len(set(sums)) == 1 and sums[0] != 0
