"""`mount` in the background, `unmount`, and dead mounts."""

import mmap
import os
import subprocess

import psutil
import pytest

from cli_checks import ODD_NAME, ODD_NAME_SHOWN, has_ended, kill_daemon, refusal, sleeper
from dirprio import Client
from harness import DIRPRIO, dirprio, is_mounted

pytestmark = pytest.mark.usefixtures("place")


def test_mount_returns_a_usable_mount_and_unmount_waits_for_the_daemon(tree, place, driver, state_home):
    said = dirprio("mount", "source", "place", "--size", "8M", "--driver", driver, cwd=tree.parent)
    assert (place / "hot/a").read_bytes() == (tree / "hot/a").read_bytes()
    assert (said.stdout, said.stderr) == (
        f"Mounted {tree} at {place}: 8 MiB cache, {driver} driver, 0 rules.\n",
        "",
    )
    pid = Client(place).status()["pid"]
    assert (psutil.Process(pid).cwd(), os.getsid(pid)) == ("/", pid)

    assert dirprio("unmount", place / "hot").stdout == f"Unmounted {place}.\n"
    assert has_ended(pid)
    assert not is_mounted(place)
    (log,) = (state_home / "dirprio/logs").iterdir()
    assert log.stat().st_mode & 0o077 == 0
    assert "ERROR" not in log.read_text()


def test_odd_names_work_as_source_and_mountpoint(tmp_path, driver):
    source, mountpoint = tmp_path / f"{ODD_NAME}\\1", tmp_path / f"{ODD_NAME}\\2"
    (source / "sub").mkdir(parents=True)
    mountpoint.mkdir()
    assert ODD_NAME_SHOWN in dirprio("mount", source, mountpoint, "--driver", driver).stdout
    assert os.listdir(mountpoint) == ["sub"]
    assert Client(mountpoint).status()["source_path"] == str(source)
    dirprio("unmount", mountpoint)
    assert not is_mounted(mountpoint)


def test_mounting_in_place_names_those_left_in_the_covered_directory(tree):
    with sleeper(cwd=tree / "hot") as inside, sleeper(cwd=tree.parent) as outside:
        said = dirprio("mount", ".", cwd=tree)
        assert "in place" in said.stdout
        assert f"sleep (pid {inside.pid})" in said.stderr
        assert f"pid {outside.pid})" not in said.stderr
        dirprio("unmount", ".", cwd=tree)  # neither they nor the command's own directory hold the mount
    assert not is_mounted(tree)


def test_priority_directories_may_be_named_in_several_ways(tree, place):
    names = ["hot/deep", tree / "hot", "place/cold"]
    dirprio("mount", tree, place, *(f"--priority={name}" for name in names), cwd=tree.parent)
    assert sorted(rule["path"] for rule in Client(place).list()) == [
        f"{place}/{n}" for n in ("cold", "hot", "hot/deep")
    ]


def test_bad_places_are_refused(tree, place, tmp_path):
    (tmp_path / "link").symlink_to(tree / "hot")
    assert "inside the source" in refusal("mount", tree, tree / "hot")
    assert "inside the source" in refusal("mount", tree, tmp_path / "link")
    assert "does not exist" in refusal("mount", tmp_path / "absent", place)
    assert "mkdir" in refusal("mount", tree, tmp_path / "absent")
    assert "not a directory" in refusal("mount", tree / "hot/a", place)
    assert "not a path" in refusal("mount", "", place)
    for directory in ("absent", "hot/a", "..", place.parent):
        assert "not a directory in" in refusal("mount", tree, place, "--priority", directory)
    assert "inside the source" in refusal("mount", tree, place, "--disk-cache", tree / "tier")
    assert "inside the mountpoint" in refusal("mount", tree, place, "--disk-cache", place / "tier")
    assert not is_mounted(place)


def test_a_failure_inside_the_daemon_reaches_the_person_who_mounts(tree, place, tmp_path):
    (tmp_path / "file").touch()
    assert str(tmp_path / "file") in refusal("mount", tree, place, "--disk-cache", tmp_path / "file")
    assert not is_mounted(place)


def test_a_warning_at_the_start_reaches_the_person_who_mounts(tree, place, state_home):
    dirprio("mount", tree, place)
    Client(place).add(place / "hot")
    Client(place).unmount()
    (saved,) = state_home.rglob("*.json")
    saved.write_text("{damaged")
    assert dirprio("mount", tree, place).stderr.startswith("warning: ")


def test_of_several_mounts_on_one_place_only_one_is_made(tree, place):
    command = [*DIRPRIO, "mount", tree, place, "--quiet"]
    rivals = [subprocess.Popen(command, stderr=subprocess.PIPE, text=True) for _ in range(3)]
    complaints = sorted(rival.communicate()[1] for rival in rivals)
    assert [("already mounted" in each) for each in complaints] == [False, True, True], complaints
    assert "already mounted" in refusal("mount", tree, place)
    dirprio("unmount", place)
    assert not is_mounted(place)


def test_a_busy_mount_stays_and_its_users_are_named(tree, mount, driver):
    path = mount("--driver", driver).path
    with (
        open(path / "hot/a", "rb") as file,
        sleeper(stdin=file) as reader,
        sleeper(cwd=path / "cold") as stander,
    ):
        file.close()
        line = refusal("unmount", path)
    assert "busy" in line
    assert f"sleep (pid {reader.pid})" in line
    assert f"sleep (pid {stander.pid})" in line
    with open(path / "hot/b", "rb") as file, mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ):
        assert f"(pid {os.getpid()})" in refusal("unmount", path)
    assert (path / "hot/a").read_bytes() == (tree / "hot/a").read_bytes()


def test_unmount_follows_links_between_mounts_and_refuses_a_typo(tree, mount, tmp_path):
    (tmp_path / "other").mkdir()
    first, second = mount(), mount(source=tmp_path / "other")
    (first.path / "link").symlink_to(second.path)
    assert "does not exist" in refusal("unmount", first.path / "typo")
    dirprio("unmount", first.path / "link")
    assert (is_mounted(first.path), is_mounted(second.path)) == (True, False)


@pytest.mark.parametrize("in_place", [False, True])
def test_mount_and_unmount_clear_a_dead_mount(tree, place, driver, in_place):
    at = tree if in_place else place
    arguments = ["mount", tree, *([] if in_place else [place]), "--driver", driver, "--auto-restart", "off"]
    dirprio(*arguments)
    (at / "written").write_text("kept")
    with sleeper(cwd=at):
        kill_daemon(Client(at).status()["pid"])
        assert f"dirprio unmount {at}" in refusal("status", at)
        dirprio(*arguments)
    assert (at / "written").read_text() == "kept"

    kill_daemon(Client(at).status()["pid"])
    examined = dirprio("doctor", check=False)
    assert examined.returncode == 1
    assert f"FAIL  {at} is a dead mount\n      cure: run `dirprio unmount {at}`" in examined.stdout
    assert "Cleared the dead mount" in dirprio("unmount", at).stdout
    assert not is_mounted(at)


def test_flush_and_unmount_drain_delayed_writes(tree, place, tmp_path):
    dirprio("mount", tree, place, "--write-back", "--disk-cache", tmp_path / "tier", "--disk-size", "16M")
    (place / "first").write_bytes(b"1" * 100_000)
    report = dirprio("status", place).stdout
    assert "\nDisk tier " in report
    assert "\nWrite-back " in report
    assert "dirprio_journal_bytes{" in Client(place).metrics()
    assert "source" in dirprio("flush", place).stdout
    assert (tree / "first").read_bytes() == b"1" * 100_000
    assert dirprio("flush", place).stdout == "The source is up to date.\n"
    (place / "second").write_bytes(b"2" * 100_000)
    dirprio("unmount", place)
    assert (tree / "second").read_bytes() == b"2" * 100_000
