import inspect
import json
import os
import signal
import subprocess
import sys
import types
import typing

import pytest

import dirprio
from dirprio.client import launch
from dirprio.client.settings import SETTINGS
from dirprio.control import results
from harness import KIB, detach, eventually, is_mounted


@pytest.fixture
def tree(source):
    (source / "hot").mkdir()
    (source / "hot/file").write_bytes(b"x" * 100 * KIB)
    yield source
    if is_mounted(source):
        detach(source)


def check_shape(value, kind):
    """The daemon's answer has the keys and types that the API promises."""
    if typing.is_typeddict(kind):
        for key, member in typing.get_type_hints(kind).items():
            assert key in value, f"{kind.__name__} lacks {key}"
            check_shape(value[key], member)
    elif typing.get_origin(kind) is list:
        for item in value:
            check_shape(item, *typing.get_args(kind))
    elif kind in (int, float, str, bool):
        assert isinstance(value, int | float if kind is float else kind), (value, kind)


def test_every_verb(tree, driver):
    hot, seen = tree / "hot", []
    with dirprio.mount(tree, size="1M", driver=driver, kernel_cache=False) as client:
        assert (client.mountpoint, is_mounted(tree)) == (str(tree), True)
        added = client.add(hot, level=7, max_size="50%", exclude="*.o", warm=True, on_progress=seen.append)
        check_shape(added, results.Added)
        check_shape(seen, list[results.WarmProgress])
        assert (added["rule"]["exclude"], added["warmed"]["bytes"]) == (["*.o"], 100 * KIB)
        assert [(rule["level"], rule["max_percent"]) for rule in client.list()] == [(7, 50)]
        (found,) = client.resident(hot / "file")
        check_shape(found, results.Residency)
        assert (found["resident_bytes"], found["rule"]) == (100 * KIB, str(hot))
        assert client.evict(hot) == {"files": 1, "bytes": 100 * KIB}
        assert (hot / "file").read_bytes() == b"x" * 100 * KIB
        check_shape(client.status(), results.Status)
        assert client.resize("2M") == client.status()["size_bytes"] == 2 << 20
        assert client.flush() == 0
        assert "dirprio_rule_level{" in client.metrics()
        assert client.remove(hot) == str(hot)
    assert not is_mounted(tree)
    with pytest.raises(dirprio.DirprioError, match="no longer mounted"):
        client.status()


def test_mount_takes_every_flag_of_the_command():
    keywords = [
        each.name
        for each in inspect.signature(dirprio.mount).parameters.values()
        if each.kind == each.KEYWORD_ONLY
    ]
    assert keywords == [setting.name.replace("-", "_") for setting in SETTINGS]


@pytest.mark.parametrize(
    "keywords", [{"size": "lots"}, {"size": -1}, {"policy": "random"}, {"disk_size": "1G"}]
)
def test_bad_settings_raise_the_packages_error(tree, keywords):
    with pytest.raises(dirprio.DirprioError), dirprio.mount(tree, **keywords):
        pytest.fail("mounted")


def test_bad_arguments_raise_the_packages_error(tree, tmp_path, mount):
    (tmp_path / "other").mkdir()
    other = mount(source=tmp_path / "other")
    with dirprio.mount(tree) as client:
        for keywords in ({"level": 10}, {"level": "high"}, {"max_size": "some"}, {"exclude": [3]}):
            with pytest.raises(dirprio.DirprioError, match=r"level|size|exclude|pattern") as caught:
                client.add(tree / "hot", **keywords)
            assert "inside the daemon" not in str(caught.value)
        with pytest.raises(dirprio.DirprioError, match="is in the mount at"):
            client.add(other.path)
        assert client.list() == []


def test_the_block_ends_a_busy_mount_and_lets_an_exception_through(tree, driver):
    with pytest.raises(ZeroDivisionError), dirprio.mount(tree, driver=driver) as client:
        pid = client.status()["pid"]
        descriptor = os.open(tree / "hot", os.O_RDONLY)
        raise ZeroDivisionError
    os.close(descriptor)
    assert (is_mounted(tree), os.path.exists(f"/proc/{pid}")) == (False, False)


def test_unmounting_inside_the_block_is_allowed(tree):
    with dirprio.mount(tree) as client:
        assert client.unmount() is True
        assert not is_mounted(tree)


def test_a_daemon_that_dies_inside_the_block_is_reported_and_cleared(tree):
    with (
        pytest.raises(dirprio.DirprioError, match="status -9"),
        dirprio.mount(tree, auto_restart=False) as client,
    ):
        os.kill(client.status()["pid"], signal.SIGKILL)
    assert not is_mounted(tree)


def test_the_mount_ends_with_a_program_that_is_killed(tree):
    program = "import dirprio, os, sys\nwith dirprio.mount(sys.argv[1]): os.kill(os.getpid(), 9)"
    assert subprocess.run([sys.executable, "-c", program, tree]).returncode == -9
    eventually(lambda: not is_mounted(tree))


def test_an_interrupted_start_leaves_no_mount_for_a_clean_up_to_walk_into(tree, monkeypatch):
    daemons = []

    def interrupt(reply):
        daemons.append(dirprio.Client(tree).status()["pid"])
        raise KeyboardInterrupt

    monkeypatch.setattr(launch, "json", types.SimpleNamespace(dumps=json.dumps, loads=interrupt))
    with pytest.raises(KeyboardInterrupt), dirprio.mount(tree):
        pass
    assert (os.path.exists(f"/proc/{daemons[0]}"), is_mounted(tree)) == (False, False)
