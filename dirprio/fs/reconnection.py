"""Going over to a new mount of the same source tree, keeping what is cached as far as it proves valid."""

import threading

from dirprio.fs.coherence.catching_up import CatchUp
from dirprio.fs.inodes.inherited import InheritedNodes
from dirprio.fs.inodes.nodes import Directory
from dirprio.fs.succession import Succession
from dirprio.mounts import MountEntry
from dirprio.source.descriptors import Descriptor
from dirprio.source.source import Source


class Reconnection:
    def __init__(
        self, source: Source, inherited: InheritedNodes, succession: Succession, catch_up: CatchUp
    ) -> None:
        self._source = source
        self._inherited = inherited
        self._succession = succession
        self._catch_up = catch_up

    def switch(self, root: Descriptor, mount: MountEntry) -> None:
        volume, device = self._source.root_volume, root.status().st_dev
        is_new_instance = device != volume.device
        self._source.root.replace_with(root)
        self._source.volumes.move_root(device, mount)
        nodes = self._inherited.expire_volume(volume, keep_open_files=not is_new_instance)
        if is_new_instance:
            self._succession.reopen_files(volume)
        directories = [(node, node.attrs) for node in nodes if isinstance(node, Directory)]
        files = [node for node in nodes if not isinstance(node, Directory)]
        threading.Thread(
            target=self._catch_up.run, args=(directories, files), name="catch-up", daemon=True
        ).start()
