"""`--auto-rules` on real mounts."""

import itertools

import pytest

from harness import KIB, dirprio, eventually
from trees import UNCACHED, fill, read_bytes_for, rules

FILE = 16 * KIB
HOT, SCAN = 40 * FILE, 80 * FILE
OPTIONS = ("--size", "1M", "--block-size", "16K", "--auto-rules", *UNCACHED)


@pytest.fixture
def tree(source):
    for name, count in (("a", 40), ("b", 40), ("scan", 80)):
        fill(source / name, count, FILE)


def work_until(mounted, hot, condition):
    """The planner runs beside the reads, so a slow machine may need more rounds."""
    for _ in itertools.takewhile(lambda _: not condition(), range(100)):
        read_bytes_for(mounted, hot)
        read_bytes_for(mounted, "scan")
    assert condition()


def test_the_hot_directory_is_protected_and_the_rule_follows_the_work(tree, mount, driver):
    mounted = mount("--driver", driver, *OPTIONS)
    for hot in "ab":
        work_until(mounted, hot, lambda hot=hot: rules(mounted) == {hot: HOT})
        assert (read_bytes_for(mounted, "scan"), read_bytes_for(mounted, hot)) == (SCAN, 0)
    (rule,) = mounted.json("list", mounted.path)
    assert (rule["auto"], rule["level"]) == (True, 0)
    (line,) = (line for line in dirprio("list", mounted.path).stdout.splitlines() if "/b (" in line)
    assert line.split()[0] == "auto" and "read again after being pushed out" in line
    assert 'dirprio_rule_automatic{mountpoint="' in dirprio("metrics", mounted.path).stdout
    mounted.stop()
    assert mount().call("list") == []


def test_the_users_lowest_level_outranks_it_and_a_users_rule_above_replaces_it(tree, mount):
    mounted = mount(*OPTIONS)
    work_until(mounted, "a", lambda: rules(mounted) == {"a": HOT})
    mounted.call("add", path="b", level=1)
    read_bytes_for(mounted, "b")
    read_bytes_for(mounted, "a")
    assert read_bytes_for(mounted, "b") == 0
    mounted.call("add", path="", bypass=True)
    assert rules(mounted) == {".": 0, "b": HOT}


def test_a_removed_automatic_rule_does_not_come_back(tree, mount):
    mounted = mount(*OPTIONS)
    work_until(mounted, "a", lambda: "a" in rules(mounted))
    dirprio("remove", mounted.path / "a")
    for _ in range(5):
        assert read_bytes_for(mounted, "scan") + read_bytes_for(mounted, "a") == HOT + SCAN
    assert rules(mounted) == {}


def test_writes_count_as_what_pushes_a_directory_out(tree, mount):
    mounted, rounds = mount(*OPTIONS), itertools.count()

    def is_protected_after_a_round():
        read_bytes_for(mounted, "a")
        (mounted.path / f"log{next(rounds) % 3}").write_bytes(bytes(SCAN))
        return rules(mounted) == {"a": HOT}

    eventually(is_protected_after_a_round)
