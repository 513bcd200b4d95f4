"""Foreseeing a walk from listings alone."""

import itertools
import random
import stat
import zlib

import pytest

from dirprio.fs.ahead.orders import DIRECTORY, FILE, ORDERS, Orders, Position, by_name
from dirprio.fs.ahead.walks import Walks
from dirprio.fs.inodes.listing import Listing, cookie_of
from dirprio.fs.inodes.nodes import ROOT_ID, Directory, Index

MOST_AHEAD = 64


def listed(names, parent=None, name=b""):
    """A directory from a dict, in which a subdirectory is another dict and a file is None."""
    directory = Directory(None, None, ROOT_ID, 0, bytes(88))
    directory.parent, directory.name, directory.index = parent, name, Index(directory)
    kinds = {name: stat.S_IFREG if below is None else stat.S_IFDIR for name, below in names.items()}
    directory.index.listing = Listing(
        ((name, zlib.crc32(name) % 9973, kind >> 12) for name, kind in kinds.items()), 0
    )
    directory.children = {
        name: listed(below, directory, name) for name, below in names.items() if below is not None
    }
    return directory


def tree(files=12, suffixes=(b".c",)):
    leaf = {b"f%d%s" % (number, suffix): None for number in range(files) for suffix in suffixes}
    return listed(leaf | {b"d%d" % number: leaf | {b"e": leaf} for number in range(6)})


def files_in(directory, key, files_first):
    """An independent walker."""
    names = sorted(directory.listing.names(), key=lambda name: key(directory.listing, name))
    for name in sorted(names, key=lambda name: files_first and name in directory.children):
        if name in directory.children:
            yield from files_in(directory.children[name], key, files_first)
        else:
            yield directory, name


def prefetched(places):
    """What would be fetched ahead of a reader of these files, and how much of that it then reads."""
    walks, fetched, read, used = Walks(Orders(), lambda entry: entry[2] == FILE), {}, set(), 0
    for place in places:
        used += place in fetched
        read.add(place)
        if walk := walks.step(place, Position(*place), fetched.get(place), MOST_AHEAD):
            expected = (
                entry[:2] for entry in walks.upcoming(walk) if entry[2] == FILE and walk.expects(entry[1])
            )
            fetched |= {place: walk for place in itertools.islice(expected, walk.window) if place not in read}
    return len(fetched), used


@pytest.mark.parametrize("order", ORDERS, ids=lambda order: f"{order.key.__name__}-{order.files_first}")
def test_each_order_is_foreseen(order):
    places = list(files_in(tree(), *order))
    assert prefetched(places)[1] >= 0.85 * len(places)


def test_a_walk_does_not_leave_the_directory_that_it_has_kept_to():
    places = list(files_in(tree(30).children[b"d2"], by_name, False))
    fetched, used = prefetched(places)
    assert fetched == used > 50


def test_a_suffix_that_is_always_passed_over_is_left_alone():
    places = [
        place for place in files_in(tree(suffixes=(b".c", b".h", b".o")), by_name, False) if b".h" in place[1]
    ]
    fetched, used = prefetched(places)
    assert fetched == used > 0.85 * len(places)


def test_a_reader_that_passes_most_files_over_is_given_up():
    assert prefetched(list(files_in(tree(100), by_name, False))[::4])[0] < 20


def test_random_reads_are_not_taken_for_a_walk():
    places = list(files_in(tree(100), by_name, False))
    assert prefetched(random.Random(0).sample(places, 100))[0] <= 8


def test_threads_that_share_a_walk_keep_it_going():
    places = list(files_in(tree(40), by_name, False))
    chance = random.Random(0)
    shuffled = places[:8] + [
        place
        for at in range(8, len(places), 8)
        for place in chance.sample(places[at : at + 8], len(places[at : at + 8]))
    ]
    assert prefetched(shuffled)[1] >= 0.7 * len(places)


def test_two_walks_at_once_are_both_foreseen():
    root = tree(40)
    first, second = (files_in(root.children[name], by_name, False) for name in (b"d1", b"d4"))
    places = [place for pair in zip(first, second, strict=True) for place in pair]
    assert prefetched(places)[1] >= 0.85 * len(places)


def test_directories_are_foreseen_as_find_lists_them():
    root = tree()
    walks = Walks(Orders(), lambda entry: entry[2] == DIRECTORY)
    first, second, *_ = (root.children[name] for name in sorted(root.children, key=cookie_of))
    for directory in (root, first, first.children[b"e"]):
        walk = walks.step(
            (directory.parent or root, directory.name), Position(directory, None), None, MOST_AHEAD
        )
    assert walk.window
    assert next(entry[:2] for entry in walks.upcoming(walk) if entry[2] == DIRECTORY) == (root, second.name)
