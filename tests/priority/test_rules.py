"""Every kind of rule, and how rules and files find each other."""

import json
import math
import os
import shutil
from pathlib import Path

import pytest

from dirprio import DirprioError
from dirprio.priority.saved_rules import SavedRules, rule_to_json
from harness import KIB, MIB, dirprio, eventually
from trees import UNCACHED, fill, pools, read_bytes_for, rules

BLOCK = 64 * KIB


@pytest.fixture
def mounted(mount, source, driver):
    for name in ("a", "a/sub", "b", "c"):
        fill(source / name, 4)
    return mount("--driver", driver, "--size", "1M", *UNCACHED)


def test_no_recursive_is_the_papers_direct_parent_rule(mounted):
    dirprio("add", mounted.path / "a", "--no-recursive")
    read_bytes_for(mounted, "a")
    assert pools(mounted) == (4 * BLOCK, 4 * BLOCK)


def test_a_higher_level_outlasts_a_lower_one(mounted):
    fill(mounted.source / "low", 32)
    dirprio("add", mounted.path / "b", "--level", "6")
    dirprio("add", mounted.path / "c", mounted.path / "low")
    for name in ("b", "c", "low"):
        read_bytes_for(mounted, name)
    assert rules(mounted) == {"b": 4 * BLOCK, "c": 0, "low": 12 * BLOCK}


@pytest.mark.parametrize("cap", ["128K", "12.5%"])
def test_a_capped_rule_evicts_from_itself(mounted, cap):
    dirprio("add", mounted.path / "a", "--max", cap)
    read_bytes_for(mounted, "b")
    read_bytes_for(mounted, "a")
    assert pools(mounted) == (2 * BLOCK, 4 * BLOCK)
    assert mounted.call("list")[0]["evictions"] == 6


def test_excluded_files_are_normal(mounted):
    dirprio("add", mounted.path / "a", "--exclude", "sub/", "--exclude", "file[01]")
    read_bytes_for(mounted, "a")
    assert pools(mounted) == (2 * BLOCK, 6 * BLOCK)
    (mounted.path / "a" / "file0").rename(mounted.path / "a" / "wanted")
    assert pools(mounted) == (3 * BLOCK, 5 * BLOCK)


def test_bypass_inside_a_protected_tree(mounted):
    mounted.call("add", path="a")
    read_bytes_for(mounted, "a")
    dirprio("add", mounted.path / "a" / "sub", "--bypass")
    (mounted.path / "a" / "sub" / "new").write_bytes(bytes(BLOCK))
    assert read_bytes_for(mounted, "a") == read_bytes_for(mounted, "a") == 5 * BLOCK
    assert pools(mounted) == (4 * BLOCK, 0)


def test_files_change_pool_as_they_are_made_moved_and_linked(mounted):
    top = mounted.path
    mounted.call("add", path="a")
    (top / "a" / "new").write_bytes(bytes(100))
    assert pools(mounted) == (100, 0)
    (top / "a" / "new").rename(top / "b" / "new")
    assert pools(mounted) == (0, 100)
    os.link(top / "b" / "new", top / "a" / "link")
    assert pools(mounted) == (100, 0)
    (top / "a" / "link").unlink()
    assert pools(mounted) == (0, 100)
    read_bytes_for(mounted, "b")
    (top / "b").rename(top / "a" / "sub" / "b")
    assert pools(mounted) == (4 * BLOCK + 100, 0)
    assert read_bytes_for(mounted, "a/sub/b") == 0


@pytest.mark.parametrize("side", ["path", "source"])
def test_a_rule_follows_its_directory_and_its_directorys_parent(mounted, side):
    top = getattr(mounted, side)
    mounted.call("add", path="a/sub")
    read_bytes_for(mounted, "a/sub")
    (top / "a" / "sub").rename(top / "a" / "moved")
    eventually(lambda: rules(mounted) == {"a/moved": 4 * BLOCK})
    (top / "a").rename(top / "z")
    eventually(lambda: rules(mounted) == {"z/moved": 4 * BLOCK})
    assert read_bytes_for(mounted, "z/moved") == 0
    assert mounted.call("list")[0]["inode"] == (mounted.source / "z" / "moved").stat().st_ino


@pytest.mark.parametrize("side", ["path", "source"])
def test_a_rule_binds_again_to_a_directory_made_anew(mounted, side):
    top = getattr(mounted, side)
    mounted.call("add", path="a/sub")
    read_bytes_for(mounted, "a/sub")
    shutil.rmtree(top / "a")
    eventually(lambda: mounted.call("list")[0]["inode"] is None)
    fill(top / "other", 1)  # it may get the old inode number
    fill(top / "a" / "sub", 2)
    eventually(lambda: (mounted.path / "a" / "sub" / "file1").exists())
    read_bytes_for(mounted, "other")
    eventually(lambda: read_bytes_for(mounted, "a/sub") == 0)
    assert rules(mounted) == {"a/sub": 2 * BLOCK}


def test_rules_return_at_the_next_mount_of_the_same_source(mount, source, tmp_path):
    odd = os.fsdecode(b"odd\xff\n, name")
    fill(source / "a", 2)
    fill(source / "gone", 1)
    first = mount("--priority", "gone")
    first.call("add", path="a", level=7, max_bytes=MIB, exclude=["*.o"], recursive=False)
    (first.path / "a").rename(first.path / odd)
    first.stop()
    shutil.rmtree(source / "gone")
    second = mount(*UNCACHED)
    read_bytes_for(second, odd)
    missing, kept = second.call("list")
    assert (missing["path"], missing["inode"]) == (str(second.path / "gone"), None)
    assert kept["path"] == str(second.path / odd)
    assert (kept["level"], kept["max_bytes"], kept["exclude"], kept["recursive"]) == (7, MIB, ["*.o"], False)
    assert kept["resident_bytes"] == 2 * BLOCK
    fill(tmp_path / "another", 1)
    assert mount(source=tmp_path / "another").call("list") == []


VERSION_1 = """{"version": 1, "source": "/src", "rules": [{"path": "a", "recursive": true, "level": 9,
"max_bytes": null, "max_percent": 50.0, "exclude": ["*.o"], "bypass": false, "warm": true}]}"""


def saved_file(state_home, source, text):
    saved = SavedRules(state_home / "dirprio", str(source))
    saved.path.write_text(text)
    return saved


def test_saved_rules_of_version_1_load_whole(state_home, source):
    """The sample was written by the first release."""
    text = (Path(__file__).parent / "samples/rules-v1.json").read_text()
    defaults = {"keep": False, "processes": [], "revalidate_seconds": None}
    saved = saved_file(state_home, source, text)
    expected = [fields | defaults for fields in json.loads(text)["rules"]]
    assert [rule_to_json(rule) for rule in saved.load()] == expected
    saved.save(saved.load())
    assert json.loads(saved.path.read_text()) == {"version": 2, "source": str(source), "rules": expected}


def test_keep_processes_and_revalidate_are_listed_and_saved(mount, source, state_home):
    fill(source / "a", 1)
    fill(source / "b", 1)
    first = mount()
    dirprio("add", first.path / "a", "--keep", "--revalidate", "never")
    dirprio("add", first.path / "a", "--bypass", "--process", "tar", "--process", "rsync")
    dirprio("add", first.path / "b", "--revalidate", "2.5")
    first.stop()
    intervals = {rule.revalidate_seconds for rule in SavedRules(state_home / "dirprio", str(source)).load()}
    assert intervals == {math.inf, None, 2.5}
    second = mount()
    listed = [(rule["keep"], rule["processes"], rule["revalidate_seconds"]) for rule in second.call("list")]
    assert listed == [(True, [], "never"), (False, ["tar", "rsync"], None), (False, [], 2.5)]
    dirprio("remove", second.path / "a")
    assert list(rules(second)) == ["b"]


@pytest.mark.parametrize(
    "text",
    ["", VERSION_1[:70], "[]", VERSION_1.replace("9", "12"), VERSION_1.replace('"a"', '"../a"'),
     json.dumps({"version": 1, "rules": [3]})],
)  # fmt: skip
def test_a_damaged_rules_file_is_set_aside_with_a_warning(mount, source, state_home, text):
    saved = saved_file(state_home, source, text)
    mounted = mount()
    assert mounted.call("list") == []
    assert "WARNING the saved rules are damaged" in mounted.log()
    assert [path.read_text() for path in saved.path.parent.glob("*.damaged-*")] == [text]


def test_a_bad_rule_is_refused_and_changes_nothing(mount, source):
    fill(source, 1)
    (source / "out").symlink_to("/")
    mounted = mount()
    for arguments, cause in [
        ({"path": "absent"}, "No such file"),
        ({"path": "file0"}, "not a directory"),
        ({"path": "out"}, "not a directory"),
        ({"path": "../source"}, "stay inside"),
        ({"path": 3}, "must be a string"),
        ({"path": "", "level": 0}, "from 1 to 9"),
        ({"path": "", "level": "5"}, "level cannot be"),
        ({"path": "", "max_percent": 101}, "at most 100%"),
        ({"path": "", "exclude": ["x"] * 1000}, "at most 256 patterns"),
        ({"path": "", "processes": ["tar"]}, "only a bypass rule"),
        ({"path": "", "bypass": True, "processes": [""]}, "not the name of a process"),
        ({"path": "", "bypass": True, "keep": True}, "can keep nothing"),
        ({"path": "", "revalidate_seconds": -1}, "from 0 to 1e9"),
        ({"path": "", "revalidate_seconds": math.nan}, "from 0 to 1e9"),
        ({"path": "", "revalidate_seconds": "soon"}, "cannot be 'soon'"),
    ]:
        with pytest.raises(DirprioError, match=cause):
            mounted.call("add", **arguments)
    assert mounted.call("list") == []


def test_the_daemon_never_goes_through_its_own_mount_to_save_rules(mount, source, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(source / "state"))
    fill(source / "a", 1)
    mounted = mount(at=source)
    mounted.call("add", path="a", exclude=["*.o"])
    assert mounted.status()["source"]["writes"] == 0
    mounted.stop()
    assert rules(mount()) == {"a": 0}
