"""What the fusepy driver cannot do. These tests must fail on it, so the table cannot go stale."""

import pytest

from modes import MODES

ONE_INODE_PER_PATH = "libfuse 2 gives each name of a file a kernel inode of its own"
NO_INVALIDATION = "libfuse 2 can drop the kernel's pages of a file only when it is opened"
NO_ACL_SUPPORT = "libfuse 2 cannot have the kernel apply ACLs, and the mode bits refuse first"
NO_DIRECT_MAPPING = "libfuse 2 cannot allow shared mappings of files that bypass the kernel's cache"

FUSEPY = {
    "test_the_link_count_is_right_at_once_under_every_name": ONE_INODE_PER_PATH,
    "test_a_lock_holds_under_every_name_of_a_file": ONE_INODE_PER_PATH,
    "test_an_acl_that_grants_is_honoured": NO_ACL_SUPPORT,
}
FUSEPY_CACHED = {
    "test_a_file_that_is_held_open_shows_edits_and_growth": NO_INVALIDATION,
    "test_a_write_shows_under_another_name_that_is_already_open": ONE_INODE_PER_PATH,
}
FUSEPY_DIRECT = {
    "test_a_shared_mapping_agrees_with_reads_and_writes": NO_DIRECT_MAPPING,
    "test_a_shared_mapping_is_shared_between_processes": NO_DIRECT_MAPPING,
    "test_a_shared_mapping_is_saved_without_msync": NO_DIRECT_MAPPING,
    "test_a_store_through_a_mapping_moves_mtime": NO_DIRECT_MAPPING,
    "test_sqlite_with_a_write_ahead_log": NO_DIRECT_MAPPING,
}
# These pass by luck when the kernel's copy expires, or is reclaimed, between two steps.
MAY_PASS = {*FUSEPY_CACHED, "test_the_link_count_is_right_at_once_under_every_name"}


def expect_known_limit(request, mode_name):
    """Mark the running test as one that must fail, if the table says so for this mode."""
    mode, name = MODES[mode_name], request.node.originalname
    limits = FUSEPY | (FUSEPY_CACHED if mode.kernel_cache else FUSEPY_DIRECT)
    if mode.driver == "fusepy" and name in limits:
        request.applymarker(pytest.mark.xfail(reason=limits[name], strict=name not in MAY_PASS))
