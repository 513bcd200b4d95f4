"""The time to live of what is cached, on the monotonic clock."""

import time

from dirprio.fs.inodes.nodes import FOREVER, ROOT_ID, WATCHED, Directory, Node
from dirprio.options import DEFAULT_REVALIDATE_SECONDS


class Expiry:
    def __init__(self, revalidate_seconds: float | None) -> None:
        self.by_time_only = revalidate_seconds is not None  # the user does not want us to rely on inotify
        self.seconds = DEFAULT_REVALIDATE_SECONDS if revalidate_seconds is None else revalidate_seconds
        self.events_lost_until = 0.0  # after an overflow of inotify's queue, watches count for nothing

    def of_names(self, directory: Directory) -> float:
        """When something just learned about the names in a directory expires."""
        now = time.monotonic()
        # Where case is ignored, an event may spell a name in another way than we know it.
        is_heard = directory.flags & WATCHED and not directory.ignores_case
        if is_heard and not self.by_time_only and now > self.events_lost_until:
            return FOREVER
        return now + self.seconds

    def of_node(self, node: Node) -> float:
        """When the attributes of a node that was just seen under its name expire."""
        above = node if node.id == ROOT_ID else node.parent
        if isinstance(above, Directory) and not node.volume.remote and not node.needs_watch:
            return self.of_names(above)
        return time.monotonic() + self.seconds
