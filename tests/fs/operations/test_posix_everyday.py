"""What every kind of source can do. No source is excused from these, so a broken one cannot pass unseen."""

import os
import shutil
import subprocess
import time

import pytest

from contents import assert_holds, assert_same_bytes, noise, opened
from harness import MIB

pytestmark = pytest.mark.every_source
DATA = noise(3 * MIB + 17)


def test_a_file_is_written_in_pieces_and_read_back(directory):
    with opened(directory / "file", os.O_WRONLY | os.O_CREAT | os.O_EXCL) as fd:
        for start in range(0, len(DATA), 100_000):
            os.write(fd, DATA[start : start + 100_000])
    assert_holds(directory / "file", DATA)


def test_a_writer_may_pause_for_longer_than_an_idle_file_stays_open(directory):
    with opened(directory / "file", os.O_WRONLY | os.O_CREAT | os.O_TRUNC) as fd:
        os.write(fd, b"before ")
        time.sleep(1.5)
        os.write(fd, b"and after")
    assert_holds(directory / "file", b"before and after")


def test_a_file_is_rewritten_longer_and_shorter(file):
    for data in (DATA, b"short"):
        file.write_bytes(data)
        assert_holds(file, data)


def test_a_file_is_replaced_by_renaming_a_new_one_over_it(directory, cached):
    (directory / "draft").write_bytes(b"replacement")
    (directory / "draft").replace(cached)
    assert_holds(cached, b"replacement")
    assert os.listdir(directory) == ["cached"]


def test_a_tree_is_copied_in_copied_out_and_removed(directory, tmp_path):
    (tmp_path / "tree/inner").mkdir(parents=True)
    files = {"empty": b"", "inner/small": b"small", "inner/large": DATA}
    for name, data in files.items():
        (tmp_path / "tree" / name).write_bytes(data)
    subprocess.run(["cp", "-r", tmp_path / "tree", directory], check=True)
    subprocess.run(["cp", "-r", directory / "tree", tmp_path / "back"], check=True)
    shutil.rmtree(directory / "tree")
    for name, data in files.items():
        assert_same_bytes((tmp_path / "back" / name).read_bytes(), data, name)
    assert os.listdir(directory) == []
