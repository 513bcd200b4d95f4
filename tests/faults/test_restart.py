"""`dirprio restart` loses nothing, and a failed one changes nothing."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import dirprio as api
from churn import Churn
from contents import noise, opened, read_afresh
from harness import dirprio

DATA = noise(300_000)


@pytest.fixture
def upgrade(tmp_path):
    """`upgrade(file, old, new)` installs an edited copy of the package, and returns a way to run it."""

    def install(file, old, new):
        shutil.copytree(Path(api.__file__).parent, tmp_path / "new/dirprio")
        edited = tmp_path / "new/dirprio" / file
        assert old in edited.read_text()
        edited.write_text(edited.read_text().replace(old, new))
        return lambda *words: subprocess.run(
            [sys.executable, "-m", "dirprio", *words], cwd=tmp_path / "new", capture_output=True, text=True
        )

    return install


@pytest.mark.parametrize("options", [(), ("--auto-restart", "off"), ("--write-back",)])
def test_unlinked_files_and_delayed_writes_are_handed_over(mount, options):
    mounted = mount("--kernel-cache", "off", *options)
    create = os.O_RDWR | os.O_CREAT
    with (
        opened(mounted.path / "named", create) as named,
        opened(mounted.path / "unlinked", create) as unlinked,
    ):
        for fd in (named, unlinked):
            os.write(fd, DATA)
        (mounted.path / "unlinked").unlink()
        for _ in range(2):
            status = mounted.json("restart", mounted.path)
        for fd in (named, unlinked):
            os.write(fd, b"more")
            os.fsync(fd)
            assert os.pread(fd, 2 * len(DATA), 0) == DATA + b"more"
    assert (status["pid"], status["restarts"], status["crashes"]) == (mounted.process.pid, 2, 0)


def test_the_mount_goes_to_the_version_that_asks_and_stays_there_after_a_crash(mount, upgrade):
    mounted = mount()
    upgraded = upgrade("__init__.py", f'"{api.__version__}"', '"99.0"')
    assert upgraded("restart", mounted.path).stdout == f"Restarted {mounted.path}: dirprio 99.0 serves it.\n"
    assert mounted.crash()["version"] == "99.0"


BROKEN = {
    "it does not load": ("daemon/assembly.py", "import logging", "import no_such_module", "no_such_module"),
    "another format": ("daemon/keeper/handover.py", "VERSION = 1", "VERSION = 99", "format 99"),
    "it fails later": (
        "daemon/assembly.py",
        "reclaim = ReclaimGuard()",
        "1 / 0",
        "keeper has started version",
    ),
}


@pytest.mark.parametrize(("file", "old", "new", "cause"), BROKEN.values(), ids=BROKEN)
def test_a_version_that_cannot_take_over_leaves_the_old_one_serving(mount, upgrade, file, old, new, cause):
    mounted = mount()
    mounted.errors_expected = mounted.killed = True
    with opened(mounted.path / "file", os.O_RDWR | os.O_CREAT) as fd:
        done = upgrade(file, old, new)("restart", mounted.path)
        assert (done.returncode, done.stderr.count("\n"), cause in done.stderr) == (1, 1, True), done.stderr
        os.write(fd, DATA)
    assert read_afresh(mounted.path / "file") == DATA


def test_bad_requests_are_refused_in_a_line(mount, source, tmp_path):
    with pytest.raises(api.DirprioError, match="absolute paths"):
        mount().call("restart", installation=["python"])
    assert "fusepy driver cannot" in dirprio("restart", mount("--driver", "fusepy").path, check=False).stderr
    done = dirprio("mount", source, "--driver", "fusepy", "--auto-restart", "on", check=False)
    assert "needs the kernel driver" in done.stderr


def test_a_build_and_a_database_run_through_kills_and_restarts(mount):
    mounted = mount()
    mounted.killed = True
    churn = Churn(mounted.path)
    churn.run(kills=4, restarts=2, seed=1)
    for top in (mounted.path, mounted.source):
        churn.check(top)
    assert not churn.wrong
    assert set(churn.done) == {"builds", "commits", "appends"}
    assert churn.failures.total() <= 1, churn.failures  # the kernel fails a request that a dying thread reads
