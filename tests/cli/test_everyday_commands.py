"""What the commands for rules, the cache and its figures say, on real mounts."""

import json
import os
import signal

import pytest
from prometheus_client.parser import text_string_to_metric_families
from rich.console import Console

from cli_checks import ODD_NAME, ODD_NAME_SHOWN, Terminal, refusal
from dirprio import Client
from dirprio.cli import progress
from dirprio.cli.cache.top import frame
from harness import KIB, dirprio


@pytest.fixture
def root(tree, mount):
    return mount("--size", "512K", "--kernel-cache", "off", "--read-ahead", "0").path


def row(output, word):
    (line,) = (line for line in output.splitlines() if word in line)
    return " ".join(line.split())


def test_add_tells_the_size_and_is_harmless_twice(root):
    first, second = dirprio("add", "hot", cwd=root), dirprio("add", "../hot/.", cwd=root / "cold")
    assert (first.stdout, first.stderr) == (f"Protecting {root}/hot (level 5): 192 KiB in 3 files.\n", "")
    assert second.stdout.startswith("Already protecting")
    (rule,) = json.loads(dirprio("list", "--json", cwd=root).stdout)
    assert (rule["path"], rule["inode"], rule["resident_bytes"]) == (
        f"{root}/hot",
        (root / "hot").stat().st_ino,
        0,
    )

    assert "exceed the cache (512 KiB)" in dirprio("add", root / "cold").stderr
    assert dirprio("add", root / "cold", "--max", "128K").stderr == ""
    assert dirprio("remove", root / "hot", root / "cold").stdout.count("Removed the rule") == 2
    assert "No rules yet" in dirprio("list", root).stdout
    assert "no rule" in refusal("remove", root / "hot")


def test_every_flag_of_add_reaches_the_rule(root):
    dirprio(
        "add",
        root / "hot",
        "--no-recursive",
        "--level",
        "8",
        "--max",
        "25%",
        "--exclude",
        "b",
        "--exclude",
        "*.o",
    )
    dirprio("add", root / "hot/deep", "--max", "128K", "--warm")
    dirprio("add", root / "cold", "--bypass")
    listed = dirprio("list", root).stdout
    assert (
        row(listed, "/hot (") == f"8 0 B - 0 0 B {root}/hot (not recursive, max 25%, exclude b, exclude *.o)"
    )
    assert row(listed, "/deep").startswith("5 64 KiB")
    assert row(listed, "/deep").endswith("(max 128 KiB, warm)")
    assert row(listed, "/cold").startswith("bypass")


def test_a_bad_path_gets_one_line_and_stops_no_other(root, tree):
    assert "does not exist" in refusal("add", root / "absent")
    assert "not a directory" in refusal("add", root / "hot/a")
    assert f"use {root}/hot" in refusal("add", tree / "hot")
    done = dirprio("add", root / "absent", root / "hot", check=False)
    assert (done.returncode, len(Client(root).list())) == (1, 1)
    done = dirprio("resident", root / "absent", root / "hot", "--json", check=False)
    assert (done.returncode, len(json.loads(done.stdout))) == (1, 1)


def test_paths_may_lead_through_symlinks(root, tmp_path):
    (tmp_path / "outer").symlink_to(root / "cold")
    (root / "cold/inner").symlink_to("../hot/deep")
    assert f"{root}/hot/deep " in dirprio("add", tmp_path / "outer/inner").stdout
    assert json.loads(dirprio("status", tmp_path / "outer/..", "--json").stdout)["mountpoint"] == str(root)


def test_the_rule_of_a_deleted_directory_is_marked_and_can_be_removed(root):
    (root / "gone").mkdir()
    dirprio("add", root / "gone")
    (root / "gone").rmdir()
    assert "/gone (missing)" in dirprio("list", root).stdout
    dirprio("remove", root / "gone")
    assert Client(root).list() == []


def test_status_and_list_show_what_a_rule_has_saved(root):
    dirprio("add", root / "hot")
    for name in ["hot/a"] * 4 + ["cold/big"]:
        with open(root / name, "rb", buffering=0) as file:
            while file.read(64 * KIB):
                pass
    report = dirprio("status", root).stdout
    assert row(report, "protected") == "protected 64 KiB 3 1 75% 0 192 KiB"
    assert row(report, "normal") == "normal 448 KiB 0 16 0% 9 0 B"
    assert row(report, "Cache ").startswith("Cache 512 KiB of 512 KiB used")
    listed = dirprio("list", root).stdout
    assert row(report, "/hot") == row(listed, "/hot") == f"5 64 KiB 75% 0 192 KiB {root}/hot"
    assert "kernel's own cache" in listed


def test_status_needs_no_answer_from_the_mount_and_no_environment(tree, mount):
    mounted = mount()
    before = mounted.status()
    assert "kernel's own cache" in dirprio("status", mounted.path / "hot/deep/c", env={}).stdout
    after = mounted.status()
    assert (after["inodes"], after["source"]) == (before["inodes"], before["source"])


def test_warm_resident_evict_and_resize(root):
    dirprio("add", root / "hot/deep")
    assert dirprio("warm", root / "hot").stdout == "Warmed 192 KiB in 3 files.\n"
    assert dirprio("evict", root / "hot/a").stdout == "Evicted 64 KiB of 1 file.\n"
    table = dirprio("resident", "hot", "hot/deep/c", cwd=root).stdout
    assert row(table, "/hot ") == f"128 KiB 192 KiB 67% 3 {root}/hot -"
    assert row(table, "/c ") == f"64 KiB 64 KiB 100% 1 {root}/hot/deep/c {root}/hot/deep"
    assert "stopped at what fits" in dirprio("warm", root / "cold").stdout
    assert dirprio("resize", "2M", root).stdout == f"The cache of {root} is now 2 MiB.\n"
    assert "stopped" not in dirprio("warm", root / "cold").stdout
    assert "block" in refusal("resize", "1K", root)


def test_more_paths_than_one_request_holds(root):
    name = os.fsdecode(b"\xff" * 250)
    (root / name).touch()
    assert len(json.loads(dirprio("resident", "--json", *[name] * 800, cwd=root).stdout)) == 800


def test_progress_is_a_bar_on_a_terminal_and_lines_in_a_log(root, monkeypatch, capsys):
    with Terminal("warm", root / "hot") as terminal:
        assert b"Warmed 192 KiB" in terminal.read()
        assert b"Warming" in terminal.shown
    monkeypatch.setattr(progress, "LINE_INTERVAL_SECONDS", 0)
    with progress.drain_progress() as show:
        for dirty_bytes in (4 * KIB, KIB):
            show({"dirty_bytes": dirty_bytes})
    assert (
        capsys.readouterr().err
        == "Writing to the source: 0 B of 4 KiB\nWriting to the source: 3 KiB of 4 KiB\n"
    )


def test_odd_names_stay_text_everywhere(root):
    odd, lookalike = root / ODD_NAME, root / ODD_NAME_SHOWN
    for directory in (odd, lookalike):
        directory.mkdir()
    for command in (
        ["add", odd],
        ["list", root],
        ["status", root],
        ["resident", odd],
        ["top", root, "--interval=.1"],
    ):
        output = dirprio(*command, env={**os.environ, "COLUMNS": "100"}).stdout
        assert ODD_NAME_SHOWN in output
        assert output.replace("\n", "").isprintable()
    assert json.loads(dirprio("list", root, "--json").stdout)[0]["path"] == str(odd)
    dirprio("add", lookalike)
    assert len({labels for name, labels in samples(root) if name == "dirprio_rule_level"}) == 2


def samples(root):
    families = list(text_string_to_metric_families(dirprio("metrics", root).stdout))
    every = [sample for family in families for sample in family.samples]
    assert all(family.documentation and family.type in ("gauge", "counter") for family in families)
    assert all(sample.timestamp is None and sample.labels.pop("mountpoint") == str(root) for sample in every)
    found = {(sample.name, " ".join(sample.labels.values())): sample.value for sample in every}
    assert len(found) == len(every)
    return found


def test_metrics_are_prometheus_text(root):
    dirprio("add", root / "hot")
    for _ in range(3):
        (root / "hot/a").read_bytes()
    found = samples(root)
    assert found["dirprio_size_bytes", ""] == 512 * KIB
    assert found["dirprio_source_read_bytes_total", ""] == 64 * KIB
    assert found["dirprio_pool_hits_total", "protected"] == 2
    assert found["dirprio_rule_saved_bytes_total", f"{root}/hot"] == 128 * KIB


@pytest.mark.parametrize("ending", ["q", "interrupt", "unmount"])
def test_top_follows_the_mount_and_restores_the_terminal(root, ending):
    with Terminal("top", root, "--interval", "0.1") as terminal:
        terminal.read(until=b"No process has caused a miss")
        (root / "cold/big").read_bytes()
        assert b"%d  " % os.getpid() in terminal.read(until=b"%d  " % os.getpid())
        if ending == "q":
            terminal.press(b"q")
        elif ending == "interrupt":
            terminal.process.send_signal(signal.SIGINT)
        else:
            Client(root).unmount()
        assert b"\x1b[?1049l" in terminal.read()  # it has left the alternate screen
        assert terminal.process.wait() == (ending == "unmount")
        assert terminal.echoes()


def test_a_frame_of_top_fits_the_screen(root):
    client = Client(root)
    for number in range(30):
        (root / f"{number}{'long' * 40}").mkdir()
        client.add(root / f"{number}{'long' * 40}")
    before = client.status()
    busy = [{"pid": pid, "name": "reader", "misses": pid, "miss_bytes": pid * KIB} for pid in range(1, 31)]
    now = {**before, "uptime_seconds": before["uptime_seconds"] + 2, "processes": busy}
    console = Console(width=80, color_system=None)
    with console.capture() as screen:
        console.print(frame(before, now, 80, 24))
    lines = screen.get().splitlines()
    assert (len(lines), max(map(len, lines))) == (24, 80)
    assert row(screen.get(), " 30 KiB") == "30 15 15 KiB 30 30 KiB reader"
    assert "more)" in row(screen.get(), "DIRECTORY")
