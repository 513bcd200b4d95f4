"""warm, evict and resident."""

from harness import KIB, MIB, dirprio, eventually
from trees import UNCACHED, fill, pools, read_bytes_for, rules

BLOCK = 64 * KIB


def test_a_warmed_tree_is_read_with_no_source_io(mount, source, driver):
    fill(source / "a" / "b", 30, 5 * KIB)
    fill(source / "a", 2, 3 * MIB)
    (source / "a" / "link").symlink_to("b")
    mounted = mount("--driver", driver, "--size", "16M")
    dirprio("add", mounted.path / "a", "--warm")
    before = mounted.status()["source"]
    assert before["read_bytes"] == pools(mounted)[0] == 6 * MIB + 150 * KIB
    read_bytes_for(mounted, "a")
    assert mounted.status()["source"] == before


def test_warming_stops_at_what_fits_and_spares_other_rules(mount, source):
    fill(source / "first", 4)
    fill(source / "large", 40)
    fill(source / "plain", 40)
    mounted = mount("--size", "1M", *UNCACHED, "--priority", "first", "--priority", "large")
    assert mounted.call("warm", paths=["first"])["complete"]
    plain = mounted.call("warm", paths=["plain"])
    assert (plain["complete"], plain["bytes"], plain["total_bytes"]) == (False, 12 * BLOCK, 40 * BLOCK)
    large = mounted.call("warm", paths=["large"])
    assert (large["complete"], large["files"], large["total_files"]) == (False, 12, 40)
    assert rules(mounted) == {"first": 4 * BLOCK, "large": 12 * BLOCK}
    assert mounted.status()["source"]["read_bytes"] == 28 * BLOCK


def test_a_warmed_rule_is_warmed_again_after_a_remount(mount, source):
    fill(source / "warm", 4)
    fill(source / "cold", 4)
    first = mount("--priority", "cold")
    dirprio("add", first.path / "warm", "--warm", "--exclude", "file0")
    first.stop()
    second = mount()
    eventually(lambda: rules(second) == {"cold": 0, "warm": 3 * BLOCK})
    assert pools(second) == (3 * BLOCK, 0)


def test_evict_empties_the_pools_and_the_kernels_cache(mount, source, driver):
    fill(source / "a" / "b", 3)
    fill(source / "c", 2)
    mounted = mount("--driver", driver, "--priority", "a")
    assert read_bytes_for(mounted, "") == 5 * BLOCK
    assert mounted.call("evict", paths=["a"]) == {"files": 3, "bytes": 3 * BLOCK}
    assert pools(mounted) == (0, 2 * BLOCK)
    assert read_bytes_for(mounted, "") == 3 * BLOCK


def test_resident_shows_how_much_and_under_which_rule(mount, source):
    fill(source / "a", 2, 4 * BLOCK)
    fill(source / "b", 1)
    mounted = mount(*UNCACHED, "--priority", "a")
    with open(mounted.path / "a" / "file0", "rb", buffering=0) as file:
        file.read(10)
    rows = mounted.json("resident", *(mounted.path / name for name in ("a", "a/file0", "b")))
    assert [
        (row["kind"], row["files"], row["size_bytes"], row["resident_bytes"], row["rule"]) for row in rows
    ] == [
        ("directory", 2, 8 * BLOCK, BLOCK, str(mounted.path / "a")),
        ("file", 1, 4 * BLOCK, BLOCK, str(mounted.path / "a")),
        ("directory", 1, BLOCK, 0, None),
    ]
