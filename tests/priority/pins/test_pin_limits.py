"""Past each limit a pin does what fits, and says what did not, with the cure."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import dirprio
from children import Child, enter_user_namespace, needs_root
from harness import DIRPRIO, KIB, MIB, eventually
from pinning import PAGE, await_all_locked, locked_by_path, pid, the_pin, write


def pin_under(prefix, *arguments, **popen):
    """The warnings of a `dirprio pin` that starts the background process, which inherits its limits."""
    command = list(map(str, [*prefix, *DIRPRIO, "pin", *arguments]))
    done = subprocess.run(command, capture_output=True, text=True, **popen)
    assert done.returncode == 0, done.stderr
    return done.stderr


def without(*capabilities):
    dropped = ",".join(f"-{name}" for name in capabilities)
    return ["setpriv", f"--bounding-set={dropped}", f"--inh-caps={dropped}"] if os.geteuid() == 0 else []


def test_max_takes_small_files_whole_and_then_the_start_of_a_large_one(tree):
    write(tree / "a-large", 5 * MIB)
    for name in "bcd":
        write(tree / name / "small")
    assert re.search(r"4 MiB in 1 file is not locked: .*--max", pin_under([], tree, "--max", "1M"))
    assert locked_by_path(tree) == {"a-large": MIB - 3 * PAGE} | {f"{name}/small": PAGE for name in "bcd"}
    (tree / "b/small").unlink()
    eventually(lambda: locked_by_path(tree)["a-large"] == MIB - 2 * PAGE)
    assert dirprio.pin(tree, max_size=2 * PAGE)["locked_files"] == 2
    assert locked_by_path(tree) == {"c/small": PAGE, "d/small": PAGE}
    assert dirprio.pin(tree)["limited_by"] is None
    assert locked_by_path(tree)["a-large"] == 5 * MIB


def test_exclude_holds_for_new_files_and_can_be_changed(tree):
    for name in ("a.h", "a.o", "build/b.h", "sub/build.h", "sub/kept.o"):
        write(tree / name)
    dirprio.pin(tree, exclude=["*.o", "/build/", "!kept.o"])
    for name in ("new.o", "build/new.h", "new.h"):
        write(tree / name)
    eventually(lambda: set(locked_by_path(tree)) == {"a.h", "new.h", "sub/build.h", "sub/kept.o"})
    dirprio.pin(tree, exclude="*.h")
    assert set(locked_by_path(tree)) == {"a.o", "new.o", "sub/kept.o"}


@pytest.mark.parametrize("allowed", [0, 256 * KIB])
def test_the_memlock_limit(tree, allowed):
    for number in range(8):
        write(tree / str(number), 64 * KIB)
    warning = pin_under(["prlimit", f"--memlock=0:{allowed}", *without("ipc_lock")], tree)
    assert "memlock limit" in warning and "ulimit -l" in warning
    locked = locked_by_path(tree)
    assert sum(locked.values()) == allowed == the_pin(tree)["locked_bytes"]
    for name in locked:
        (tree / name).unlink()
    if allowed:
        await_all_locked(tree)


@needs_root
def test_the_limit_on_mappings(tree, make_source):
    most = int(Path("/proc/sys/vm/max_map_count").read_text())
    if most > 70_000:
        pytest.skip("vm.max_map_count is too high to reach quickly")
    top = make_source("tmpfs").path
    for number in range(most):
        with open(f"{top}/{number}", "wb", 0) as file:
            file.write(b"x")
    assert "vm.max_map_count" in pin_under([], top)
    assert the_pin(top)["locked_files"] == dirprio.pin_status()["most_files"] > most - 2000


@needs_root
@pytest.mark.parametrize(("limit", "value"), [("max_inotify_watches", 1), ("max_inotify_instances", 0)])
def test_past_the_inotify_limits_changes_are_found_by_scanning(tree, limit, value):
    def pin_in_namespace():
        enter_user_namespace()
        Path("/proc/sys/user", limit).write_text(str(value))
        return pin_under([], tree)

    for name in "abc":
        write(tree / name / "file")
    assert "fs.inotify.max_user_watches" in Child(pin_in_namespace).result()
    assert the_pin(tree)["unwatched_directories"] == 4 - value
    (tree / "a/file").unlink()
    write(tree / "b/file", 3 * PAGE)
    write(tree / "c/new/file")
    await_all_locked(tree)


def test_what_cannot_be_read_is_named_and_tried_again(tree):
    for name in ("open", "secret", "closed/file"):
        write(tree / name)
    for name in ("secret", "closed"):
        (tree / name).chmod(0)
    warning = pin_under(without("dac_override", "dac_read_search"), tree)
    assert f"2 names cannot be read, such as {tree}/closed/: Permission denied" in warning
    assert set(locked_by_path(tree)) == {"open"}
    (tree / "closed").chmod(0o700)
    write(tree / "readable")
    (tree / "readable").rename(tree / "secret")
    await_all_locked(tree)
    assert the_pin(tree)["unreadable"] == 0


@needs_root
def test_pins_give_way_in_a_cgroup_and_come_back(tree):
    from examples.benchmarks.rig import cgroups

    try:
        own = cgroups.own_cgroup()
    except dirprio.DirprioError as error:
        pytest.skip(str(error))
    if not isinstance(own, cgroups.Version1) or not os.access(own.memory, os.W_OK):
        pytest.skip("needs a cgroup v1 to make children in; the guest checks v2")
    with open(tree / "large", "wb") as file:
        file.truncate(100 * MIB)  # so its pages are first read, and charged, in the cgroup
    write(tree / "small")
    with cgroups.child_of(own, f"dirprio-test-{os.getpid()}") as cgroup:
        try:
            cgroup.limit_memory(200 * MIB)
            assert not pin_under([], tree, preexec_fn=cgroup.join)
            eventually(lambda: Path(f"/proc/{pid()}/oom_score_adj").read_text() == "1000\n")
            script = f"held = []\nwhile not input():\n held.append(b'x' * {10 * MIB}); print(flush=True)"
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
            with subprocess.Popen([sys.executable, "-c", script], preexec_fn=cgroup.join, **pipes) as hog:
                for taken in range(10 * MIB, 121 * MIB, 10 * MIB):
                    hog.stdin.write(b"\n")
                    assert hog.stdout.readline() == b"\n"
                    eventually(lambda taken=taken: the_pin(tree)["locked_bytes"] + taken < 165 * MIB)
                assert the_pin(tree)["limited_by"] == "memory"
                eventually(lambda: locked_by_path(tree).get("small") == PAGE)
                hog.stdin.write(b"end\n")
            await_all_locked(tree)
        finally:
            cgroup.end_members()
