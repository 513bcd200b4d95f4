"""How `status` opens, `status --reset`, and the warnings about what is allowed but seldom meant."""

import os
import subprocess

import pytest
from prometheus_client.parser import text_string_to_metric_families

from dirprio import Client
from dirprio.client import metrics
from dirprio.client.cautions import mount_cautions
from dirprio.daemon.report import COUNTERS
from dirprio.options import MountOptions
from harness import DIRPRIO, KIB, MIB, dirprio

UNCACHED = ("--size", "512K", "--kernel-cache", "off", "--read-ahead", "0")


def opening(root, *options):
    """The lines of `status` before the first blank one, by label."""
    lines = dirprio("status", root, *options).stdout.partition("\n\n")[0].splitlines()
    return dict(line.split(maxsplit=1) for line in lines)


def counters(root):
    families = text_string_to_metric_families(Client(root).metrics())
    samples = (sample for family in families if family.type == "counter" for sample in family.samples)
    return {(sample.name, *sample.labels.values()): sample.value for sample in samples}


def test_status_opens_with_what_was_saved_and_whether_the_trees_fit(tree, mount):
    root = mount(*UNCACHED, "--priority", "hot").path
    assert opening(root) == {
        "Saved": "nothing yet: no read has reached dirprio",
        "Protected": "the trees fit: 192 KiB in a cache of 512 KiB",
    }
    for _ in range(4):
        (root / "hot/a").read_bytes()
    assert opening(root)["Saved"].startswith("192 KiB of source I/O (75% of reads) and about ")
    status = Client(root).status()
    assert status["saved"] == {
        "bytes": 192 * KIB,
        "seconds": pytest.approx(3 * status["reads"]["waited_seconds"]),
    }


def test_small_reads_of_blocks_that_had_to_be_fetched_save_nothing(tree, mount):
    root = mount(*UNCACHED).path
    for _ in range(2):
        with open(root / "cold/big", "rb", buffering=0) as file:
            while file.read(8 * KIB):
                pass
    lines = opening(root)
    assert lines["Saved"] == "0 B of source I/O (0% of reads)"
    assert "mount with --auto-rules" in lines["Advice"]


def test_the_advice_for_a_tree_that_does_not_fit_works(tree, mount):
    root = mount(*UNCACHED, "--priority", "cold").path
    (root / "cold/big").read_bytes()
    assert not Client(root).status()["fit"]["fits"]  # from the evictions: nothing has measured the tree yet
    lines = opening(root)
    assert lines["Protected"] == "the trees do not fit: 1 MiB in a cache of 512 KiB"
    assert f"`dirprio resize 2M {root}`, or add {root}/cold again" in lines["Advice"]
    dirprio("resize", "2M", root)
    assert list(opening(root)) == ["Saved", "Protected"]
    dirprio("resize", "512K", root)
    dirprio("add", root / "cold", "--keep")
    assert list(opening(root).items())[1:] == [("Protected", "512 KiB kept")]


def test_reset_starts_every_counter_anew_but_those_of_the_metrics(tree, mount, tmp_path):
    root = mount(*UNCACHED, "--priority", "hot", "--disk-cache", tmp_path / "tier").path
    for name in ("hot/a", "hot/a", "cold/big"):
        (root / name).read_bytes()
    before = counters(root)
    assert opening(root, "--reset")["Saved"].startswith("64 KiB of source I/O")
    status = Client(root).status()
    assert status["pools"]["protected"] == dict.fromkeys(status["pools"]["normal"], 0) | {"bytes": 64 * KIB}
    assert (status["source"]["read_bytes"], status["disk"]["misses"], status["processes"]) == (0, 0, [])
    assert (status["saved"]["bytes"], Client(root).list()[0]["hits"]) == (0, 0)
    (root / "hot/a").read_bytes()
    assert opening(root)["Saved"].startswith("64 KiB of source I/O (100% of reads) and about")
    assert "since the reset" in opening(root)["Saved"]
    after = counters(root)
    assert all(after[series] >= value for series, value in before.items())
    assert after["dirprio_rule_hits_total", str(root), str(root / "hot")] == 2


def test_reset_knows_every_counter_that_the_metrics_have():
    for section, table in metrics._SECTIONS.items():
        counted = {key for key, (name, _) in table.items() if name.endswith("_total")}
        assert counted - {"faults", "errors"} <= set(COUNTERS.get((section,), ())), section


def test_a_shell_in_the_covered_directory_is_told(tree, mount):
    covered = os.open(tree / "hot", os.O_RDONLY)
    try:
        mount(at=tree)
        for command in (["add", "."], ["status"], ["list", "--json"]):
            run = [*DIRPRIO, *command]
            done = subprocess.run(run, preexec_fn=lambda: os.fchdir(covered), capture_output=True, check=True)
            assert b"still in the covered directory" in done.stderr and b'cd "$PWD"' in done.stderr
            assert dirprio(*command, cwd=tree / "hot").stderr == ""
    finally:
        os.close(covered)


@pytest.mark.parametrize(
    ("size", "warning"), [("512", "no unit is bytes"), ("900T", "exceeds this machine's")]
)
def test_an_absurd_size_gets_a_warning(tree, place, size, warning):
    assert warning in dirprio("mount", tree, place, "-o", f"size={size}", "--quiet").stderr
    assert warning in opening(place)["Advice"]
    assert warning in dirprio("resize", size, place).stderr
    assert dirprio("resize", MIB, place).stderr == ""


@pytest.mark.skipif(os.geteuid() != 0, reason="it gives a directory to another user")
def test_root_is_told_when_its_mount_locks_someone_out(tree, place, monkeypatch):
    monkeypatch.delenv("SUDO_UID", raising=False)
    assert (
        mount_cautions(MountOptions(str(tree), str(place)))
        == mount_cautions(MountOptions("/usr", "/usr"))
        == []
    )
    os.chown(tree, 54321, 54321)
    assert mount_cautions(MountOptions(str(tree), str(tree), allow_other=True)) == []
    warning = dirprio("mount", tree, "--quiet").stderr
    assert "user 54321 is locked out: mount with --allow-other" in warning
    monkeypatch.setenv("SUDO_UID", "54322")
    assert "user 54322 is locked out" in mount_cautions(MountOptions("/usr", "/usr"))[0]
