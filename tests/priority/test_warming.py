"""What `warm` counts, how far it goes, and `warm --from`."""

import os
import time

import pytest

from dirprio import Client
from harness import KIB, MIB, dirprio
from trees import UNCACHED, fill, pools, read_bytes_for

NAMES = ["a/plain", "a/with space", "b/-dash", os.fsdecode(b"b/\xff")]


def resident(mounted, names):
    return [row["resident_bytes"] for row in mounted.call("resident", paths=names)]


@pytest.fixture
def mounted(source, mount):
    for name in (*NAMES, "a/new\nline", "a/other"):
        (source / name).parent.mkdir(exist_ok=True)
        (source / name).write_bytes(b"x" * KIB)
    return mount(*UNCACHED)


def test_warming_counts_as_no_use(mount, source, tmp_path):
    fill(source / "a", 4)
    time.sleep(0.05)  # the tier takes no file whose timestamps could yet hide a change
    mounted = mount("--priority", "a", "--disk-cache", tmp_path / "disk")
    for _ in range(2):
        assert mounted.call("warm", paths=[""])["files"] == 4
    status = mounted.status()
    for counters in (*status["pools"].values(), status["disk"]):
        assert (counters["hits"], counters["misses"], counters.get("hit_bytes", 0)) == (0, 0, 0)
    assert status["pools"]["protected"]["bytes"] == status["disk"]["bytes"] > 0


@pytest.mark.parametrize("rule", [("--priority", "a"), ()], ids=["protected", "normal"])
@pytest.mark.parametrize(("disk_mib", "warmed_mib"), [(64, 24), (16, 16)])
def test_warming_goes_on_as_far_as_the_disk_tier_has_room(
    mount, source, tmp_path, rule, disk_mib, warmed_mib
):
    fill(source / "a", 24, MIB)
    time.sleep(0.05)
    tier = ("--disk-cache", tmp_path / "disk", "--disk-size", f"{disk_mib}M")
    mounted = mount("--size", "4M", *tier, *rule)
    warmed = mounted.call("warm", paths=["a"])
    assert warmed["complete"] == (warmed_mib == 24)
    assert 0.9 * warmed_mib * MIB < warmed["bytes"] <= warmed_mib * MIB
    assert mounted.status()["disk"]["evictions"] == 0 and sum(pools(mounted)) <= 4 * MIB
    if warmed["complete"]:
        assert warmed["files"] == 24
        assert read_bytes_for(mounted, "a") == 0


def test_a_remote_tree_is_warmed_whole(make_source, mount):
    remote = make_source("sshfs")
    fill(remote.backing / "a" / "b", 40, 5 * KIB)
    fill(remote.backing / "a", 2, 3 * MIB + 1)
    for path in remote.backing.rglob("*"):
        os.utime(path, (1000, 1000))
    mounted = mount("--size", "64M", source=remote.path)
    warmed = mounted.call("warm", paths=["a"])
    assert (warmed["files"], warmed["bytes"], warmed["complete"]) == (42, warmed["total_bytes"], True)
    assert mounted.status()["source"]["read_bytes"] == warmed["bytes"] == 6 * MIB + 2 + 200 * KIB
    assert read_bytes_for(mounted, "a") == 0


@pytest.mark.parametrize(
    "encode",
    [
        lambda names: os.fsencode("\n".join(names)),
        lambda names: b"\xef\xbb\xbf" + os.fsencode("\r\n\r\n".join(names * 2) + "\r\n"),
        lambda names: os.fsencode("\0".join(names) + "\0"),
    ],
    ids=["lines", "windows", "nul"],
)
def test_a_list_loads_just_its_files(mounted, tmp_path, encode):
    (tmp_path / "list").write_bytes(encode(NAMES))
    done = dirprio("warm", "--from", tmp_path / "list", cwd=mounted.path)
    assert "in 4 files" in done.stdout and not done.stderr
    assert resident(mounted, [*NAMES, "a/other"]) == [KIB] * 4 + [0]


def test_standard_input_may_name_anything(mounted, source):
    (source / "link").symlink_to("b")
    (source / "to-plain").symlink_to("a/plain")
    (source / "loop").symlink_to("loop")
    names = [
        "a/new\nline",
        "link/-dash",
        "to-plain",
        "link/../a/with space",
        "gone",
        "loop",
        "a/plain/x",
        "/etc",
    ]
    done = dirprio("warm", "--from", "-", mounted.path, input="\0".join(names))
    assert "in 4 files" in done.stdout
    assert "3 names not found" in done.stderr and "1 name not in a dirprio mount" in done.stderr
    assert resident(mounted, ["a/new\nline", *NAMES[:3], "a/other"]) == [KIB] * 4 + [0]


def test_a_trace_loads_what_was_read_on_this_mount_or_another(mounted, mount, tmp_path):
    trace = tmp_path / "build.trace"
    script = "cat a/plain b/-dash; echo >> a/other; echo > tmp; cat tmp; rm tmp"
    dirprio("record", mounted.path, "-o", trace, "--", "sh", "-c", script, cwd=mounted.path)
    mounted.stop()
    second = mount()
    assert "in 2 files" in dirprio("warm", "--from", trace, cwd="/").stdout
    assert resident(second, ["a/plain", "b/-dash", "a/other"]) == [KIB, KIB, 0]


def test_the_output_of_strace_loads_what_was_read(mounted, tmp_path):
    root, trace = mounted.path, tmp_path / "build.strace"
    trace.write_text(
        f'7 openat(AT_FDCWD<{root}>, "a/plain", O_RDONLY) = 3<{root}/a/plain>\n'
        f'7 read(3<{root}/a/plain>, "x"..., 4096) = 1024\n'
        f'7 write(1<{root}/a/other>, "x", 1) = 1\n'
    )
    assert "in 1 file" in dirprio("warm", "--from", trace, cwd="/").stdout
    assert resident(mounted, ["a/plain", "a/other"]) == [KIB, 0]


def test_a_list_longer_than_one_request_is_sent_in_parts(mounted):
    names = [f"{mounted.path}/{'x' * 200}{number}" for number in range(6000)]
    warmed = Client(mounted.path).warm_from([*names, mounted.path / "a/plain"])
    assert (warmed["files"], warmed["missing"], warmed["outside"]) == (1, names, [])


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (None, "No such file"),
        (b"gone\n", "no file was found"),
        (b"x" * 5000, "too long"),
        (b"\x1f\x8b" + b"x" * 100, "damaged"),
        (b"dirprio-trace 99 {}\n", "version 99"),
    ],
)
def test_a_bad_list_gets_one_line(mounted, tmp_path, content, complaint):
    if content is not None:
        (tmp_path / "list").write_bytes(content)
    done = dirprio("warm", "--from", tmp_path / "list", cwd=mounted.path, check=False)
    assert done.returncode == 1 and complaint in done.stderr.splitlines()[-1]
    assert "Traceback" not in done.stderr
