"""Odd names in the source's path, the mountpoint, rules and JSON."""

import os

import pytest

from harness import dirprio, is_mounted

ODD_NAMES = [
    "commas,ro,allow_other and spaces",
    "back\\slash\\040 'quote\" fsname=x",
    "new\nline\tand tab",
    os.fsdecode(b"not-utf8-\xff\xe9"),
    "n" * 255,
]


def test_a_source_and_a_mountpoint_with_odd_names(mount, driver, tmp_path):
    source, at = tmp_path.joinpath("from", *ODD_NAMES), tmp_path.joinpath("to", *ODD_NAMES)
    source.mkdir(parents=True)
    at.mkdir(parents=True)
    mounted = mount("--driver", driver, source=source, at=at)
    (at / "file").write_bytes(b"written")
    assert (source / "file").read_bytes() == b"written"
    status = mounted.json("status", at)
    assert (status["source_path"], status["mountpoint"]) == (str(source), str(at))
    dirprio("unmount", at)
    assert not is_mounted(at)


@pytest.fixture
def odd_folders(source):
    folders = [*ODD_NAMES, "/".join(["deep"] * 100)]
    for name in folders:
        (source / name).mkdir(parents=True)
        (source / name / ODD_NAMES[3]).write_bytes(b"x" * 1000)
    return folders


def test_rules_on_odd_names_apply_are_listed_saved_and_removed(mount, driver, odd_folders):
    def listed():
        return {rule["path"]: rule["resident_bytes"] for rule in mounted.json("list", mounted.path)}

    mounted = mount("--driver", driver)
    paths = [mounted.path / name for name in odd_folders]
    dirprio("add", *paths)
    for path in paths:
        assert (path / ODD_NAMES[3]).read_bytes() == b"x" * 1000
    assert set(listed()) == set(map(str, paths))
    assert min(listed().values()) >= 1000
    assert {rule["path"] for rule in mounted.json("status", mounted.path)["rules"]} == set(map(str, paths))
    assert dirprio("list", mounted.path, "--json").stdout.isascii()
    mounted.stop()

    mounted = mount("--driver", driver, at=mounted.path)
    assert set(listed()) == set(map(str, paths))
    dirprio("remove", *paths)
    assert listed() == {}


def test_odd_names_given_at_mounting(mount, source, odd_folders):
    mounted = mount(*[word for name in odd_folders for word in ("--priority", source / name)])
    assert {rule["path"] for rule in mounted.call("list")} == {
        str(mounted.path / name) for name in odd_folders
    }
