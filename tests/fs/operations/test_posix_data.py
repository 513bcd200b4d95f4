"""Bytes come back as they were written, however they got there."""

import errno
import mmap
import os
import random
import stat

import pytest

from children import Child
from contents import assert_holds, assert_same_bytes, drop_pages, noise, opened, read_all
from harness import KIB, MIB
from matrix import FIXTURE_FILES
from syscalls import (
    FALLOC_COLLAPSE_RANGE,
    FALLOC_KEEP_SIZE,
    FALLOC_PUNCH_HOLE,
    FALLOC_ZERO_RANGE,
    fails_with,
    fallocate,
)

CREATE = os.O_RDWR | os.O_CREAT
BLOCK = 64 * KIB
EDGES = [0, 1, 4095, 4096, 4097, BLOCK - 1, BLOCK, BLOCK + 1, 2 * BLOCK, MIB + 1]
DATA = FIXTURE_FILES["cached"]


def test_files_of_every_size(directory):
    for size_bytes in [*EDGES, 5 * MIB + 17]:
        data = noise(size_bytes, size_bytes)
        (directory / str(size_bytes)).write_bytes(data)
        assert_holds(directory / str(size_bytes), data)


def test_reads_across_every_edge_and_past_the_end(cached):
    with opened(cached, os.O_RDONLY) as fd:
        for offset in [*EDGES, len(DATA) - 1, len(DATA)]:
            drop_pages(fd)
            for length in EDGES:
                assert_same_bytes(os.pread(fd, length, offset), DATA[offset : offset + length])


def test_overlapping_writes(cached):
    model, chance = bytearray(DATA), random.Random(1)
    with opened(cached) as fd:
        for index in range(60):
            offset, data = chance.randrange(len(model)), noise(chance.choice(EDGES[:-1]), index)
            assert os.pwrite(fd, data, offset) == len(data)
            model[offset : offset + len(data)] = data
            if index % 10 == 0:
                assert_holds(cached, model)
    assert_holds(cached, model)


def test_a_partial_write_through_a_write_only_descriptor(cached):
    with opened(cached, os.O_WRONLY) as fd:
        drop_pages(fd)
        os.pwrite(fd, b"patch", 5000)
        with fails_with(errno.EBADF):
            os.read(fd, 1)
    assert_holds(cached, DATA[:5000] + b"patch" + DATA[5005:])


def test_append_goes_to_the_end_wherever_that_is(file):
    with opened(file, os.O_WRONLY | os.O_APPEND) as appender, opened(file) as other:
        os.lseek(appender, 0, os.SEEK_SET)
        os.write(appender, b"-1")
        os.pwrite(other, b"CON", 0)
        os.pwrite(other, b"-other", 10)
        os.write(appender, b"-2")
        assert_holds(file, b"CONtents-1-other-2")
        os.ftruncate(other, 3)
        os.write(appender, b"-3")
    assert_holds(file, b"CON-3")


def test_appends_from_several_processes_all_arrive_whole(directory):
    def append(writer):
        with opened(directory / "log", os.O_WRONLY | os.O_APPEND | os.O_CREAT) as fd:
            for index in range(100):
                os.write(fd, b"%d %d %s\n" % (writer, index, b"." * 90))

    for child in [Child(lambda writer=writer: append(writer)) for writer in range(4)]:
        child.result()
    lines = (directory / "log").read_bytes().splitlines()
    for writer in range(4):
        own = [line for line in lines if line.startswith(b"%d " % writer)]
        assert own == [b"%d %d %s" % (writer, index, b"." * 90) for index in range(100)]
    assert len(lines) == 400


def test_a_reader_at_the_end_sees_what_is_appended(file):
    with opened(file, os.O_RDONLY) as reader, opened(file, os.O_WRONLY | os.O_APPEND) as writer:
        assert os.read(reader, 100) == b"contents"
        for size_bytes in (1, 4096, BLOCK):
            assert os.read(reader, 100) == b""
            os.write(writer, noise(size_bytes))
            assert_same_bytes(os.read(reader, MIB), noise(size_bytes))


@pytest.mark.parametrize("kept_bytes", [0, 100, BLOCK, 2 * BLOCK + 1])
def test_truncating_down_then_up_gives_zeros(cached, kept_bytes):
    os.truncate(cached, kept_bytes)
    assert_holds(cached, DATA[:kept_bytes])
    os.truncate(cached, len(DATA) + BLOCK)
    assert_holds(cached, DATA[:kept_bytes].ljust(len(DATA) + BLOCK, b"\0"))


def test_truncating_between_writes_with_no_read_in_between(directory):
    with opened(directory / "file", CREATE) as fd:
        os.write(fd, DATA)
        os.ftruncate(fd, 10)
        os.pwrite(fd, b"end", 3 * BLOCK)
    assert_holds(directory / "file", DATA[:10].ljust(3 * BLOCK, b"\0") + b"end")


def test_opening_with_truncation_empties_the_file_for_everyone(cached):
    with opened(cached, os.O_RDONLY) as reader, opened(cached, os.O_WRONLY | os.O_TRUNC):
        assert os.read(reader, 10) == b""
    assert_holds(cached, b"")


def test_a_write_past_the_end_leaves_zeros(cached):
    with opened(cached) as fd:
        os.pwrite(fd, b"far", 9 * BLOCK + 5)
    assert_holds(cached, DATA.ljust(9 * BLOCK + 5, b"\0") + b"far")


def test_a_huge_hole_takes_no_space(directory):
    offset = (1 << 40) + 3
    with opened(directory / "sparse", CREATE) as fd:
        for place in (4 * MIB, offset):  # a source without holes fails on the first, before it fills up
            os.pwrite(fd, b"tail", place)
            os.fsync(fd)
            assert os.fstat(fd).st_blocks * 512 < MIB
        drop_pages(fd)
        assert os.pread(fd, 100, offset - 2) == b"\0\0tail"
        assert os.pread(fd, 100, (1 << 32) - 50) == bytes(100)
        assert os.fstat(fd).st_size == offset + 4


def test_seeking_for_data_never_skips_any(directory):
    """A filesystem may report fewer holes than there are, never more: cp and tar would lose data."""
    with opened(directory / "sparse", CREATE) as fd:
        os.ftruncate(fd, 4 * MIB)
        os.pwrite(fd, b"island", 2 * MIB)
        assert os.lseek(fd, 0, os.SEEK_DATA) <= 2 * MIB
        assert os.lseek(fd, 2 * MIB, os.SEEK_DATA) == 2 * MIB
        assert os.lseek(fd, 2 * MIB, os.SEEK_HOLE) >= 2 * MIB + 6
        with fails_with(errno.ENXIO):
            os.lseek(fd, 4 * MIB, os.SEEK_DATA)


def test_a_file_with_data_never_claims_to_have_no_blocks(directory):
    """tar --sparse takes such a file for one hole."""
    (directory / "file").write_bytes(DATA)
    assert (directory / "file").stat().st_blocks > 0


def test_fallocate_reserves_space_and_keeps_data(cached):
    with opened(cached) as fd:
        fallocate(fd, FALLOC_KEEP_SIZE, 0, MIB)
        assert os.fstat(fd).st_blocks * 512 >= MIB
        assert_holds(cached, DATA)
        fallocate(fd, 0, 100, MIB)
    assert_holds(cached, DATA.ljust(MIB + 100, b"\0"))


def test_a_punched_hole_reads_as_zeros(cached):
    with opened(cached) as fd:
        os.pwrite(fd, b"just written", BLOCK)
        fallocate(fd, FALLOC_PUNCH_HOLE | FALLOC_KEEP_SIZE, 1000, 2 * BLOCK)
    assert_holds(cached, DATA[:1000] + bytes(2 * BLOCK) + DATA[1000 + 2 * BLOCK :])


@pytest.mark.parametrize(
    ("flag", "filling"),
    [(FALLOC_ZERO_RANGE, bytes(BLOCK)), (FALLOC_COLLAPSE_RANGE, b"")],
    ids=["zero", "collapse"],
)
def test_other_fallocate_modes_are_honoured_or_refused(cached, flag, filling):
    with opened(cached) as fd:
        try:
            fallocate(fd, flag, 4096, BLOCK)
        except OSError as error:
            assert error.errno == errno.EOPNOTSUPP
            filling = DATA[4096 : 4096 + BLOCK]
    assert_holds(cached, DATA[:4096] + filling + DATA[4096 + BLOCK :])


def test_direct_and_buffered_callers_see_each_other(cached):
    with opened(cached, os.O_RDWR | os.O_DIRECT) as direct, opened(cached) as buffered:
        aligned = mmap.mmap(-1, 2 * BLOCK)
        aligned[:] = patch = noise(2 * BLOCK, 1)
        assert os.pwrite(direct, aligned, 4096) == len(patch)
        assert_holds(cached, DATA[:4096] + patch + DATA[4096 + len(patch) :])
        os.pwrite(buffered, b"buffered", 5 * BLOCK)
        assert os.preadv(direct, [aligned], 5 * BLOCK) == 123
        assert aligned[:123] == b"buffered" + DATA[5 * BLOCK + 8 :]


def test_a_file_is_created_for_direct_io(directory):
    aligned = mmap.mmap(-1, 3 * MIB)
    aligned[:] = data = noise(3 * MIB)
    with opened(directory / "file", CREATE | os.O_DIRECT) as fd:
        assert os.write(fd, aligned) == len(data)
    assert_holds(directory / "file", data)


def test_a_shared_mapping_agrees_with_reads_and_writes(cached):
    with opened(cached) as fd, mmap.mmap(fd, 0) as mapping:
        mapping[BLOCK - 3 : BLOCK + 3] = b"mapped"
        assert os.pread(fd, 6, BLOCK - 3) == b"mapped"
        assert mapping[:7] == DATA[:7]
        os.pwrite(fd, b"written", 0)
        assert mapping[:7] == b"written"
        mapping.flush()
    assert_holds(cached, b"written" + DATA[7 : BLOCK - 3] + b"mapped" + DATA[BLOCK + 3 :])


def test_a_shared_mapping_is_shared_between_processes(cached):
    def store():
        with opened(cached) as fd, mmap.mmap(fd, 0) as mapping:
            mapping[-5:] = b"child"

    with opened(cached, os.O_RDONLY) as fd, mmap.mmap(fd, 0, prot=mmap.PROT_READ) as mapping:
        assert mapping[-5:] == DATA[-5:]
        Child(store).result()
        assert mapping[-5:] == b"child"
    assert_holds(cached, DATA[:-5] + b"child")


def test_a_shared_mapping_is_saved_without_msync(directory):
    data = noise(3 * MIB + 5)
    with opened(directory / "file", CREATE | os.O_APPEND) as fd:
        os.ftruncate(fd, len(data))
        mapping = mmap.mmap(fd, 0)
    with mapping:
        (directory / "file").rename(directory / "moved")
        mapping[:] = data
    assert_holds(directory / "moved", data)


def test_a_private_mapping_changes_nothing(cached):
    with opened(cached) as fd, mmap.mmap(fd, 0, flags=mmap.MAP_PRIVATE) as mapping:
        assert_same_bytes(mapping[:], DATA)
        mapping[:7] = b"private"
    assert_holds(cached, DATA)


@pytest.mark.parametrize("permissions", [0o444, 0], ids=oct)
def test_a_file_created_without_write_permission_is_written(directory, permissions):
    with opened(directory / "file", CREATE | os.O_EXCL, permissions) as fd:
        os.write(fd, DATA)
        os.ftruncate(fd, BLOCK)
        os.fsync(fd)
        drop_pages(fd)
        assert_same_bytes(read_all(fd), DATA[:BLOCK])
    assert stat.S_IMODE((directory / "file").stat().st_mode) == permissions


def test_an_open_file_outlasts_the_loss_of_permission(directory):
    folder = directory / "folder"
    folder.mkdir()
    (folder / "file").write_bytes(DATA)
    with opened(folder / "file") as fd:
        (folder / "file").chmod(0)
        folder.chmod(0)
        try:
            os.pwrite(fd, b"still", 0)
            drop_pages(fd)
            assert_same_bytes(read_all(fd), b"still" + DATA[5:])
        finally:
            folder.chmod(0o755)


@pytest.mark.parametrize("flag", [0, os.O_SYNC, os.O_DSYNC], ids=["buffered", "O_SYNC", "O_DSYNC"])
def test_the_durable_way_to_replace_a_file(directory, file, flag):
    with opened(directory / "new", CREATE | flag) as fd:
        os.write(fd, DATA)
        os.fdatasync(fd)
        os.fsync(fd)
    (directory / "new").rename(file)
    for path in (directory, file):
        with opened(path, os.O_RDONLY) as fd:
            os.fsync(fd)
            os.fdatasync(fd)
    assert_holds(file, DATA)


def test_copies_made_inside_the_kernel(directory, cached):
    with opened(cached) as origin, opened(directory / "copy", CREATE) as copy:
        os.write(copy, bytes(BLOCK))
        read_all(copy)
        assert os.copy_file_range(origin, copy, BLOCK, 7, 3) == BLOCK
        os.lseek(copy, 0, os.SEEK_END)
        assert os.sendfile(copy, origin, 0, 5000) == 5000
    assert_holds(directory / "copy", bytes(3) + DATA[7 : 7 + BLOCK] + DATA[:5000])


def test_the_filesystem_reports_the_space_of_its_source(directory, beneath):
    seen, real = os.statvfs(directory), os.statvfs(beneath)
    assert seen.f_blocks * seen.f_frsize == real.f_blocks * real.f_frsize
    assert 0 < seen.f_bavail <= seen.f_bfree <= seen.f_blocks
