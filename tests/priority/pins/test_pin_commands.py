"""`pin` and `unpin`, their process, and pins in `list`, `status` and `metrics`."""

import json
import os
import signal
import subprocess

import psutil
import pytest
from prometheus_client.parser import text_string_to_metric_families

import dirprio as api
from children import Child, enter_mount_namespace, needs_root
from dirprio.client.processes import state_of, wait_until_gone
from dirprio.control import protocol
from dirprio.control.pins import address_prefix
from harness import DIRPRIO, dirprio
from pinning import PAGE, locked_by_path, pid, write


def test_one_process_is_started_on_demand_and_goes_with_the_last_pin(tree):
    folders = [tree / name for name in "abcd"]
    for folder in folders:
        write(folder / "file")
    starters = [subprocess.Popen([*DIRPRIO, "pin", folder], stdout=subprocess.PIPE) for folder in folders]
    said = [starter.communicate()[0].decode() for starter in starters]
    assert said == [f"Pinned {folder}: {PAGE >> 10} KiB in 1 file.\n" for folder in folders]
    assert len(locked_by_path(tree)) == 4
    process = pid()
    assert psutil.Process(process).cwd() == "/"
    dirprio("unpin", "a", "b/", "./c", cwd=tree)
    assert set(locked_by_path(tree)) == {"d/file"}
    (tree / "d").rename(tree / "gone")
    assert dirprio("unpin", tree / "d").stdout == f"Unpinned {tree}/d.\n"
    assert state_of(process) in ("", "Z")
    assert api.pin_status() is None


def test_after_a_kill_nothing_is_pinned_and_a_new_process_starts(tree):
    write(tree / "file")
    api.pin(tree)
    os.kill(first := pid(), signal.SIGKILL)
    wait_until_gone(first)
    assert api.pins() == []
    assert api.pin(tree)["locked_files"] == 1


@needs_root
def test_pins_are_shown_with_no_mount(tree):
    odd = tree / 'a"\x1b[31m\n\udcff'
    write(odd / "file")
    [made] = json.loads(dirprio("pin", odd, "--max", "1M", "--exclude", "*.o", "--json").stdout)
    assert (made["path"], made["max_bytes"], made["exclude"]) == (str(odd), 1 << 20, ["*.o"])
    assert json.loads(dirprio("list", tree, "--json").stdout) == [made] == api.pins()
    assert json.loads(dirprio("status", odd / "file", "--json").stdout) == api.pin_status()
    row = r"""a"\x1b[31m\n\xff (at most 1 MiB, except '*.o')"""
    for arguments in (["status", tree], ["list", "--pins"]):
        assert row in dirprio(*arguments).stdout

    def with_nothing_mounted():
        enter_mount_namespace()
        return [dirprio(verb).stdout for verb in ("list", "status")]

    assert all(row in shown for shown in Child(with_nothing_mounted).result())
    families = text_string_to_metric_families(dirprio("metrics", "--pins").stdout)
    [locked] = next(each.samples for each in families if each.name == "dirprio_pin_locked_bytes")
    assert (locked.labels, locked.value) == ({"pin": rf'{tree}/a"\x1b[31m\n\xff'}, PAGE)
    assert "not in a dirprio mount" in dirprio("status", "/proc", check=False).stderr


def test_beside_a_mount_its_json_keeps_its_shape(tree, mount):
    mounted = mount()
    mounted.call("add", path="")
    api.pin(tree)
    here = {"cwd": mounted.path}
    for verb in ("list", "status"):
        shown = dirprio(verb, **here).stdout
        assert str(mounted.path) in shown and str(tree) in shown
    assert [rule["level"] for rule in json.loads(dirprio("list", "--json", **here).stdout)] == [5]
    status = json.loads(dirprio("status", "--json", **here).stdout)
    assert (status["mountpoint"], status["pins"]) == (str(mounted.path), api.pins())
    assert "dirprio_pin_" not in dirprio("metrics", **here).stdout  # each mount's file would repeat them


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["pin", "absent"], "does not exist"),
        (["pin", "file"], "is not a directory"),
        (["pin", "/proc/sys"], "no pages to pin"),
        (["pin", ".", "--max", "0"], "less than one page"),
        (["pin", ".", "--max", "lots"], "is not a size"),
        (["pin", ".", "--exclude", "a\\"], "bad --exclude"),
        (["unpin", "."], "is not pinned"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_no_process(tree, arguments, cause):
    write(tree / "file")
    done = dirprio(*arguments, cwd=tree, check=False)
    assert done.returncode and cause in done.stderr and done.stderr.count("\n") == 1
    assert not protocol.addresses_under(address_prefix())


def test_one_bad_path_stops_no_other(tree):
    write(tree / "sub/file")
    assert dirprio("pin", tree / "absent", tree, check=False).returncode == 1
    assert [each["path"] for each in api.pins()] == [str(tree)]
    assert f"it lies in the pin of {tree}" in dirprio("unpin", tree / "sub", check=False).stderr
