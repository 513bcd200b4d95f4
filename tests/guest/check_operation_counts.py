"""What dirprio costs an NFS server, in operations, which do not depend on the guest's speed."""

import re
import time
from collections import Counter
from pathlib import Path

from guest_fixtures import Mounts, eventually, sh

FILES = 1000


def operations(mountpoint):
    """The calls that this client mount has sent so far, by name."""
    sections = Path("/proc/self/mountstats").read_text().split("device ")
    [section] = [each for each in sections if f" mounted on {mountpoint} " in each]
    return Counter({name: int(count) for name, count in re.findall(r"^\s+([A-Z_]+): (\d+) ", section, re.M)})


def cost_of_reading(tree, client):
    before = operations(client)
    total = sh("sh", "-c", 'cat "$0"/*/* | wc -c', tree, seconds=500)
    assert int(total) == FILES * 4000
    return operations(client) - before


def filled(export):
    for number in range(FILES):
        path = export / f"tree/{number // 100}/{number}.h"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(b"%04d" % number * 1000)
    return export


def show(**costs):
    for way, cost in costs.items():
        print(f"{way}: {cost.total()} operations: {dict(cost.most_common())}")


def test_a_first_read_costs_little_more_than_without_dirprio(mounts, version):
    export = filled(mounts.export())
    with Mounts() as bare:
        client = bare.nfs(export, version)
        plain = cost_of_reading(client / "tree", client)
    client = mounts.nfs(export, version)
    through = cost_of_reading(
        mounts.dirprio(client, "--prefetch", "off", "--priority", "tree") / "tree", client
    )
    show(plain=plain, dirprio=through)
    assert through.total() <= 1.1 * plain.total()


def test_with_revalidate_a_second_read_asks_as_little_as_nocto(mounts, version):
    export = filled(mounts.export())
    with Mounts() as bare:
        client = bare.nfs(export, version, options="nocto,actimeo=600")
        cost_of_reading(client / "tree", client)
        plain = cost_of_reading(client / "tree", client)
    client = mounts.nfs(export, version)
    tree = mounts.dirprio(client, "--revalidate", "600", "--priority", "tree") / "tree"
    cost_of_reading(tree, client)
    through = cost_of_reading(tree, client)
    show(nocto=plain, dirprio=through)
    assert through.total() <= plain.total() + FILES // 20


def test_with_revalidate_a_change_shows_in_the_end(mounts, version):
    export = mounts.export()
    writer = mounts.nfs(export, version, "b")
    reader = mounts.dirprio(mounts.nfs(export, version, options="actimeo=1"), "--revalidate", "2")
    (writer / "file").write_text("old")
    assert (reader / "file").read_text() == "old"
    time.sleep(0.1)
    (writer / "file").write_text("new")
    eventually(lambda: (reader / "file").read_text() == "new", 30)
