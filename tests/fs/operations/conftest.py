"""A check takes only `directory`: an empty one, in a mount of each mode over each kind of source.

Checks of one combination share a mount, whose cache is smaller than many of their files. After each check the
mount must mirror its source and have logged no error; in the end it must hold no stray descriptor and exit
with status 0. matrix.py lists the combinations, and bare_source.py decides what a source is asked.
"""

import contextlib
import hashlib
import os
import re
import subprocess

import pytest

from bare_source import IS_ON_BARE_SOURCE, run_beside_bare_source
from checked_mount import assert_mirrors_source, checked_mount
from children import Child
from contents import assert_holds
from known_limits import expect_known_limit
from matrix import COMPLETE, FIXTURE_FILES, combinations, source_root
from modes import MODES


def _combination_of(item):
    return item.callspec.params["combination"] if "shared_mounts" in item.fixturenames else None


def _folder_of(item):
    return f"check-{hashlib.sha1(item.nodeid.encode()).hexdigest()[:12]}"


def _is_on_incomplete_source(item):
    combination = _combination_of(item)
    return combination is not None and combination.source not in COMPLETE


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_protocol(item, nextitem):
    if not _is_on_incomplete_source(item) or item.get_closest_marker("every_source"):
        return None
    run_beside_bare_source(item, nextitem, _combination_of(item).source)
    return True


@pytest.hookimpl(wrapper=True)
def pytest_pyfunc_call(pyfuncitem):
    """A source that fails a mapping's page fault kills the process, so there a check has one of its own."""
    check = pyfuncitem.obj
    if _is_on_incomplete_source(pyfuncitem):
        pyfuncitem.obj = lambda **fixtures: Child(lambda: check(**fixtures)).result()
    try:
        return (yield)
    finally:
        pyfuncitem.obj = check


@pytest.fixture(scope="session", params=combinations(), ids=str)
def combination(request):
    return request.param


@pytest.fixture(scope="session")
def mode(combination):
    return combination.mode


@pytest.fixture(scope="session")
def shared_mounts(request, combination, tmp_path_factory):
    """`shared_mounts(*options)` is the combination's one mount with those options, started on first use."""
    running = {}
    checks = [item for item in request.session.items if _combination_of(item) == combination]
    with contextlib.ExitStack() as stack:

        def get(*options):
            if options not in running or running[options].process.poll() is not None:
                scratch = tmp_path_factory.mktemp(str(combination))
                source = stack.enter_context(_new_source(combination, scratch, options, checks))
                running[options] = stack.enter_context(
                    checked_mount(combination.mode, scratch, "--size", "2M", *options, source=source)
                )
                running[options].watchdog.cancel()  # it runs only during tests
            return running[options]

        yield get


def _new_source(combination, scratch, mount_options, checks):
    lower_folders = {_folder_of(check): FIXTURE_FILES.keys() & check.fixturenames for check in checks}
    return source_root(combination.source, scratch, "--allow-other" in mount_options, lower_folders)


@pytest.fixture
def mount_options():
    """A test module overrides this to have a shared mount with further options."""
    return ()


@pytest.fixture
def roots(request, combination, shared_mounts, mount_options, tmp_path):
    """The tree that the check works in, and the source beneath it. They are one if nothing is mounted."""
    check = request.node
    if check.stash.get(IS_ON_BARE_SOURCE, False) or MODES[combination.mode].driver is None:
        # A source for this check alone, so that one which breaks it cannot excuse the others.
        with _new_source(combination, tmp_path, mount_options, [check]) as source:
            yield source, source
            subprocess.run(["rm", "-rf", source / _folder_of(check)], check=True)
        return
    expect_known_limit(request, combination.mode)
    mounted = shared_mounts(*mount_options)
    name, logged = _folder_of(check), len(mounted.log())
    mounted.start_watchdog()
    try:
        yield mounted.path, mounted.source
        assert_mirrors_source(mounted, name)
        subprocess.run(["rm", "-rf", mounted.path / name], check=True)
    finally:
        mounted.watchdog.cancel()
    assert not (mounted.source / name).exists()
    assert not re.search(r"\bERROR\b|Traceback", mounted.log()[logged:]), mounted.log()[logged:]


@pytest.fixture
def directory(request, roots):
    path = roots[0] / _folder_of(request.node)
    path.mkdir(0o755, exist_ok=True)
    return path


@pytest.fixture
def beneath(roots):
    """The root of the source, for a check that compares with it."""
    return roots[1]


def _fixture_file(path):
    if not path.exists():
        path.write_bytes(FIXTURE_FILES[path.name])
    return path


@pytest.fixture
def file(directory):
    """A small file in `directory`."""
    return _fixture_file(directory / "file")


@pytest.fixture
def cached(directory):
    """A file of several blocks that has been read, so that stale copies of it would show."""
    path = _fixture_file(directory / "cached")
    assert_holds(path, FIXTURE_FILES["cached"])
    return path


@pytest.fixture(autouse=True)
def usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)
