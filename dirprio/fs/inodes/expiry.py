"""The time to live of what is cached, on the monotonic clock."""

import time

from dirprio.fs.inodes.nodes import FOREVER, ROOT_ID, WATCHED, Directory, Node
from dirprio.options import DEFAULT_REVALIDATE_SECONDS


class Expiry:
    def __init__(self, revalidate_seconds: float | None) -> None:
        self.by_time_only = revalidate_seconds is not None  # the user does not want us to rely on inotify
        self.seconds = DEFAULT_REVALIDATE_SECONDS if revalidate_seconds is None else revalidate_seconds
        self.events_lost_until = 0.0  # after an overflow of inotify's queue, watches count for nothing

    def seconds_of(self, node: Node) -> float:
        """The time to live where no watch counts: the rule's, or else the mount's."""
        rule = node.account.rule
        return self.seconds if rule is None or rule.revalidate_seconds is None else rule.revalidate_seconds

    def is_close_to_open(self, node: Node) -> bool:
        """--revalidate, on the mount or a rule, waives close-to-open consistency, as `nocto` does."""
        return node.volume.kind.close_to_open and not (self.by_time_only or has_own_time(node))

    def of_names(self, directory: Directory) -> float:
        """When something just learned about the names in a directory expires."""
        return self._under(directory, directory)

    def of_node(self, node: Node) -> float:
        """When the attributes of a node that was just seen under its name expire."""
        above = node if node.id == ROOT_ID else node.parent
        if isinstance(above, Directory) and not node.volume.remote and not node.needs_watch:
            return self._under(above, node)
        return time.monotonic() + self.seconds_of(node)

    def of_negative_dentry(self, directory: Directory) -> float:
        """The longest that the kernel may keep an absent name.

        We do not record which it has, so on a remote volume `evict` could not take back a rule's long time.
        """
        if directory.volume.remote and has_own_time(directory):
            return time.monotonic() + min(self.seconds_of(directory), DEFAULT_REVALIDATE_SECONDS)
        return self.of_names(directory)

    def _under(self, directory: Directory, node: Node) -> float:
        now = time.monotonic()
        if has_own_time(node):
            return now + self.seconds_of(node)
        # Where case is ignored, an event may spell a name in another way than we know it.
        is_heard = directory.flags & WATCHED and not directory.ignores_case
        if is_heard and not self.by_time_only and now > self.events_lost_until:
            return FOREVER
        return now + self.seconds


def has_own_time(node: Node) -> bool:
    """Whether a node's rule has its own `--revalidate`."""
    rule = node.account.rule
    return rule is not None and rule.revalidate_seconds is not None
