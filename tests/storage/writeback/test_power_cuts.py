"""DIRPRIO_POWER_CUTS sets the number of random cuts, and DIRPRIO_TEST_SEED varies them."""

import os
import random
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import eventually
from patched_daemon import patched
from power_cuts import Machine, Workload, identity_of, stopped

CUTS = int(os.environ.get("DIRPRIO_POWER_CUTS", "16"))
SEED = int(os.environ.get("DIRPRIO_TEST_SEED", "0"))
CUTS_PER_MOUNT = 50
# So that cuts also fall within write-outs and compactions, which otherwise come once in many seconds.
HURRIED = """
    from dirprio.storage.writeback import journal, write_back
    write_back.AGE_SECONDS, write_back.JOURNALLED_AGE_SECONDS, write_back.TICK_SECONDS = 0.004, 0.01, 0.002
    journal.COMPACT_ABOVE_BYTES, journal.GROWTH_BYTES, journal.RESERVE_BYTES = 96 << 10, 64 << 10, 4 << 10
"""


@pytest.fixture
def machine(make_source):
    return Machine(make_source)


def batches():
    """Each is one mount: its number, and how many cuts it gets."""
    count = max(2, -(-CUTS // CUTS_PER_MOUNT))
    return [(number, len(range(number, CUTS, count))) for number in range(count)]


@pytest.mark.parametrize(("batch", "cuts"), batches())
def test_every_fsynced_byte_survives_power_cuts_at_random_moments(mount, machine, batch, cuts):
    chance = random.Random(f"{SEED} {batch}")
    mounted = mount(*machine.options, source=machine.source, prefix=patched(HURRIED) if batch % 2 else ())
    daemon = mounted.status()["pid"]
    programs = [
        Workload(mounted.path / name, machine.source / name, random.Random(chance.random())) for name in "xy"
    ]
    checked = replayed = 0

    def work(program, done, until):
        while not until:
            program.step()
            done.append(None)

    for cut in range(cuts):
        done, until, steps = [], [], chance.randrange(10, 60)
        with ThreadPoolExecutor() as threads:
            working = [threads.submit(work, program, done, until) for program in programs]
            try:
                while len(done) < steps and not any(each.done() for each in working):
                    time.sleep(chance.random() / 500)
                with stopped(daemon):
                    for disk in chance.sample([0, 1], chance.randrange(3)):
                        machine.commit_metadata(disk)
                    machine.copy_disks()
                    promises = [promise for program in programs for promise in program.promises()]
            finally:
                until.append(None)
        for each in working:
            each.result()
        with machine.rebooted() as source:
            files = {identity_of(path): path.read_bytes() for path in source.rglob("*") if path.is_file()}
        assert [*machine.report.kept_both, *filter(None, (each.breach(files) for each in promises))] == [], (
            cut
        )
        checked, replayed = checked + len(promises), replayed + machine.report.files
    print(f"{cuts} cuts: {checked} files checked, {replayed} replayed from the journal")
    assert checked


def put(path, data):
    with open(path, "r+b" if path.exists() else "wb", buffering=0) as file:
        file.write(data)
        os.fsync(file)


@pytest.mark.parametrize("renamed_in", ["mount", "source"])
def test_an_fsync_after_the_rename_of_a_directory_survives(mount, machine, renamed_in):
    mounted = mount(*machine.options, source=machine.source)
    (mounted.path / "a/b").mkdir(parents=True)
    with open(mounted.path / "a/b/file", "wb", buffering=0) as file:
        put(mounted.path / "a/b/file", b"1111")
        mounted.call("flush")
        top = mounted.path if renamed_in == "mount" else machine.source
        (top / "a").rename(top / "moved")
        eventually((mounted.path / "moved/b/file").exists)
        file.write(b"22")
        os.fsync(file)
        with stopped(mounted.status()["pid"]):
            machine.copy_disks()
    with machine.rebooted() as source:
        assert (source / "moved/b/file").read_bytes() == b"2211"
