"""The names under which files are known in directories that ignore case."""

import os
import unicodedata

from dirprio.fs.inodes.nodes import Directory, Place


def folded(name: bytes) -> bytes:
    """Equal for all the names that any filesystem might take for one."""
    if name.isascii():
        return name.lower()
    return os.fsencode(unicodedata.normalize("NFD", os.fsdecode(name)).casefold())


class Spellings:
    """Guarded by the table's lock."""

    def __init__(self) -> None:
        self._names: dict[Place, tuple[bytes, ...]] = {}  # by directory and folded name

    def add(self, directory: Directory, name: bytes) -> None:
        key = directory, folded(name)
        self._names[key] = (*self._names.get(key, ()), name)

    def remove(self, directory: Directory, name: bytes) -> None:
        if self._names:
            if others := self.others(directory, name):
                self._names[directory, folded(name)] = others
            else:
                self._names.pop((directory, folded(name)), None)

    def others(self, directory: Directory, name: bytes) -> tuple[bytes, ...]:
        return tuple(each for each in self._names.get((directory, folded(name)), ()) if each != name)
