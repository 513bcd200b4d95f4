"""How the table tells a driver what the kernel's caches may have wrong."""

from dirprio.fs.inodes.nodes import Directory, Node


class Listener:
    """It is called under the table's lock, so it must not block. This one does nothing."""

    def node_changed(self, node: Node) -> None:
        pass

    def listing_changed(self, directory: Directory) -> None:
        pass

    def name_changed(self, directory: Directory, name: bytes, former: Node | None = None) -> None:
        pass

    def name_moved(self, old: tuple[Directory, bytes], new: tuple[Directory, bytes]) -> None:
        """A rename through the mount, whose caller may have had a stale dentry for what it moved."""

    def stale_directories(self, directory: Directory, name: bytes) -> list[Directory]:
        """The directories that have lost a name, but that the kernel's dentry for it may still lead to."""
        return []
