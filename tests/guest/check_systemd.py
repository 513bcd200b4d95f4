"""The units in examples/systemd, fstab lines and automounting, under a real systemd."""

import contextlib
import os
import shutil
import signal
import subprocess
from pathlib import Path

import pytest

from guest_fixtures import UNITS, Mounts, eventually, in_child, mounted_types, new_directory, sh, status
from guest_services import as_alice, install_for_alice, running


@pytest.fixture(scope="module", autouse=True)
def installed_units():
    for unit in UNITS.glob("*.*"):
        shutil.copy(unit, "/etc/systemd/system")
    sh("systemctl", "daemon-reload")


def escaped(path):
    return sh("systemd-escape", "--path", path).strip()


def tree_with_a_file():
    tree = new_directory("tree")
    (tree / "file").write_text("text")
    return tree


def read_soon(path):
    """In another process, with a time limit: a broken automount hangs whoever steps on it."""
    reader = subprocess.Popen(["cat", path], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    try:
        return reader.communicate(timeout=80)[0]
    finally:
        reader.kill()


@contextlib.contextmanager
def fstab(*lines):
    before = Path("/etc/fstab").read_text()
    Path("/etc/fstab").write_text(before + "".join(f"{line}\n" for line in lines))
    try:
        sh("systemctl", "daemon-reload")
        yield
    finally:
        Path("/etc/fstab").write_text(before)


def test_the_system_unit_is_ready_when_started_and_gone_when_stopped():
    tree = tree_with_a_file()
    unit = f"dirprio@{escaped(tree)}.service"
    with running(unit):
        assert mounted_types(tree) == ["fuse.dirprio"]
        assert in_child(Path.read_text, tree / "file", user="alice") == "text"
        (tree / "new").write_text("written")
    assert mounted_types(tree) == []
    assert (tree / "new").read_text() == "written"
    assert sh("systemctl", "show", "--property=Result", "--value", unit) == "success\n"


@pytest.mark.parametrize("victim", ["daemon", "every process"])
def test_the_system_unit_comes_back_after_a_kill(victim):
    tree = tree_with_a_file()
    unit = f"dirprio@{escaped(tree)}.service"
    with running(unit):
        pid = status(tree)["pid"]
        if victim == "daemon":
            os.kill(pid, signal.SIGKILL)
        else:
            sh("systemctl", "kill", "--signal=KILL", unit)
        eventually(lambda: subprocess.run(["dirprio", "status", tree], capture_output=True).returncode == 0)
        assert status(tree)["pid"] != pid
        assert mounted_types(tree) == ["fuse.dirprio"]
        assert read_soon(tree / "file") == "text"


def test_the_metrics_unit_writes_its_file():
    tree, folder = tree_with_a_file(), Path("/var/lib/prometheus/node-exporter")
    folder.mkdir(parents=True, exist_ok=True)
    with running(f"dirprio@{escaped(tree)}.service"):
        sh("systemctl", "start", f"dirprio-metrics@{escaped(tree)}.service")
    assert (
        f'dirprio_size_bytes{{mountpoint="{tree}"}}' in (folder / f"dirprio-{escaped(tree)}.prom").read_text()
    )


def test_the_user_unit_mounts_without_root():
    install_for_alice("dirprio-project.service")
    as_alice("cd; mkdir -p project remote/project; echo text >remote/project/file")
    assert as_alice("systemctl --user start dirprio-project; cat ~/project/file") == "text\n"
    as_alice("systemctl --user stop dirprio-project")
    assert mounted_types("/home/alice/project") == []


def test_the_fstab_line_of_the_docs_brings_up_nfs_first(mounts):
    export, source, tree = mounts.export(), new_directory("nfs"), new_directory("tree")
    (export / "include").mkdir()
    (export / "include/file").write_text("text")
    mounts.nfs(export, "4.2")  # which exports it
    options = f"size=64M,priority=include,allow_other,nofail,_netdev,x-systemd.requires-mounts-for={source}"
    lines = f"127.0.0.1:{export} {source} nfs defaults 0 0", f"{source} {tree} fuse.dirprio {options} 0 0"
    with fstab(*lines), running(f"{escaped(tree)}.mount"):
        assert in_child(Path.read_text, tree / "include/file", user="alice") == "text"
        assert [rule["path"] for rule in status(tree)["rules"]] == [str(tree / "include")]
    assert mounted_types(tree) == []
    eventually(lambda: subprocess.run(["umount", source], capture_output=True).returncode == 0)


def test_an_fstab_line_with_x_systemd_automount():
    source, tree = tree_with_a_file(), new_directory("tree")
    line = f"{source} {tree} fuse.dirprio size=64M,allow_other,x-systemd.automount 0 0"
    with fstab(line), running(f"{escaped(tree)}.automount"):
        for _ in range(2):
            assert mounted_types(tree) == ["autofs"]
            assert read_soon(tree / "file") == "text"
            assert mounted_types(tree) == ["autofs", "fuse.dirprio"]
            sh("systemctl", "stop", f"{escaped(tree)}.mount")


def test_a_source_under_a_systemd_automount(mounts):
    export, source = mounts.export(), new_directory("nfs")
    (export / "file").write_text("text")
    mounts.nfs(export, "4.2")
    line = f"127.0.0.1:{export} {source} nfs x-systemd.automount 0 0"
    with fstab(line), running(f"{escaped(source)}.automount"), Mounts() as inner:
        assert read_soon(inner.dirprio(source) / "file") == "text"


@pytest.mark.parametrize("level", ["the key", "the map"])
def test_a_source_under_autofs(mounts, level):
    """The source is one entry of an indirect map, or the directory in which its entries appear."""
    export, top = mounts.export(), new_directory("auto")
    (export / "file").write_text("text")
    mounts.nfs(export, "4.2")
    Path("/etc/auto.check").write_text(f"key -fstype=nfs,port=2049 127.0.0.1:{export}\n")
    Path("/etc/auto.master").write_text(f"{top} /etc/auto.check\n")
    with running("autofs.service"), Mounts() as inner:
        key = inner.dirprio(top / "key") if level == "the key" else inner.dirprio(top) / "key"
        assert read_soon(key / "file") == "text"
