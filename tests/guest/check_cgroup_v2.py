"""Memory limits of cgroup v2, set as people set them: through systemd."""

import os

import pytest

from guest_fixtures import eventually, new_directory, sh, status
from guest_services import MIB, hog, limited_slice, oom_kills


@pytest.mark.parametrize("limit", ["MemoryMax=200M", "MemoryHigh=200M"])
def test_the_default_size_follows_the_limit(limit):
    tree = new_directory("tree")
    with limited_slice(limit) as (inside, _):
        sh(*inside, "--service-type=notify", "dirprio", "mount", tree, "--foreground")
        assert 4 * MIB <= status(tree)["size_bytes"] <= 50 * MIB


def test_the_cache_stays_within_the_limit_and_gives_way_to_a_neighbour():
    tree = new_directory("tree")
    (tree / "large").write_bytes(os.urandom(MIB) * 220)
    digest = sh("cksum", tree / "large")
    with limited_slice("MemoryMax=200M") as (inside, cgroup):
        sh(*inside, "--service-type=notify", "dirprio", "mount", tree, "--foreground", "--size", "1G")
        assert sh("cksum", tree / "large") == digest
        before = status(tree)
        assert 60 * MIB < before["effective_size_bytes"] < 200 * MIB
        sh(*inside, *hog(90))
        eventually(lambda: status(tree)["effective_size_bytes"] < before["effective_size_bytes"] - 70 * MIB)
        assert (oom_kills(cgroup), status(tree)["pid"]) == (0, before["pid"])
