"""Names on a distant source are checked in bulk and ahead of need, and are as fresh as ever."""

import os
import time

from dirprio.fs.ahead.history import PAUSE_SECONDS
from far_trees import NO_SOURCE_CACHE, ahead, await_silence, plant, read_each
from harness import eventually

HEADERS = [f"include{number % 4}/h{number}.h" for number in range(40)]
ABSENT = [f"include{number % 4}/missing{number}.h" for number in range(40)]
REVALIDATE_SECONDS = 1


def build(root):
    """What a compiler does. Returns all that it saw."""
    return read_each(root, HEADERS), [name for name in ABSENT if (root / name).exists()]


def test_one_listing_answers_a_search_path(far, server, mount, driver):
    plant(server, HEADERS)
    remote = far()
    mounted = mount("--driver", driver, "--revalidate", "600", source=remote.root)
    for number in range(8):
        assert not (mounted.path / f"include0/first{number}.h").exists()
    eventually(lambda: ahead(mounted)["listings"])
    await_silence(remote, 0.2)
    before = remote.counts()
    assert not any((mounted.path / f"include0/more{number}.h").exists() for number in range(100))
    assert remote.counts() == before
    (server / "include0/more7.h").write_text("from the server")
    with open(mounted.path / "include0/more7.h", "a") as file:  # creating it must not empty it
        file.write(", and ours")
    assert (server / "include0/more7.h").read_text() == "from the server, and ours"


def test_polling_for_a_name_is_not_answered_from_the_sources_cached_listing(far, server, mount):
    plant(server, HEADERS)
    mounted = mount("--revalidate", "0.2", source=far("dcache_dir_timeout=600").root)
    os.listdir(mounted.path / "include0")
    for _ in range(20):
        assert not (mounted.path / "include0/flag").exists()
        time.sleep(0.05)
    (server / "include0/flag").touch()
    eventually((mounted.path / "include0/flag").exists)
    assert ahead(mounted)["listings"] == 0


def test_resumed_work_is_checked_ahead_and_an_idle_mount_sends_nothing(far, server, mount, driver):
    plant(server, HEADERS)
    remote = far(NO_SOURCE_CACHE)
    mounted = mount("--driver", driver, "--prefetch", "off", source=remote.root)
    build(mounted.path)
    await_silence(remote, PAUSE_SECONDS + 0.2)
    checked = ahead(mounted)["checked_names"]
    (mounted.path / HEADERS[0]).stat()
    eventually(lambda: ahead(mounted)["checked_names"] >= checked + len(HEADERS) // 4)
    await_silence(remote)


def test_changes_show_in_time_while_names_are_being_refreshed(far, server, mount, driver):
    contents = plant(server, HEADERS)
    mounted = mount("--driver", driver, "--priority", ".", source=far(NO_SOURCE_CACHE).root)
    eventually(lambda: build(mounted.path) and ahead(mounted)["checked_names"] > len(HEADERS))
    contents[HEADERS[5]] = b"edited"
    (server / HEADERS[5]).write_bytes(b"edited")
    (server / ABSENT[6]).touch()
    os.utime(server / "include2", (1000, 1000))  # as on a source whose directories have no times
    # libfuse's own time to live comes on top.
    due = time.monotonic() + REVALIDATE_SECONDS + (0.6 if driver == "fusepy" else 0.1)
    while time.monotonic() < due:
        for name in (*HEADERS, *ABSENT):
            (mounted.path / name).exists()
    assert build(mounted.path) == (contents, [ABSENT[6]])


def test_a_first_pass_has_nothing_checked_twice(far, server, mount):
    plant(server, HEADERS)
    mounted = mount("--revalidate", "0.2", "--prefetch", "off", source=far().root)
    read_each(mounted.path, HEADERS)
    assert ahead(mounted)["checked_names"] == 0
