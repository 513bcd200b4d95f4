"""The file in which the disk tier keeps names and attributes between mounts. docs/formats.md defines it.

It exists only while nothing is mounted. A mount removes it before it can change anything and writes it at a
clean end, so no crash can leave one that lacks the mount's own changes.
"""

import gzip
import json
import logging
import os
import zlib
from collections.abc import Iterable, Iterator
from typing import Any

from dirprio.source.descriptors import Descriptor
from dirprio.storage.cache_folder import NAMES, NEW_NAMES, CacheFolder

log = logging.getLogger(__name__)

VERSION = 1

Record = dict[str, Any]


class NamesFile:
    """`origin` tells the source from any other. A file that cannot be used costs only round trips."""

    def __init__(self, folder: CacheFolder, origin: str) -> None:
        self._folder = folder
        self._header = {"format": "dirprio-names", "version": VERSION, "origin": origin}

    def take(self) -> Iterator[Record]:
        """Remove the file, durably and at once, and return its records. OSError if it stays."""
        self._folder.remove(NEW_NAMES)
        try:
            fd = self._folder.open(NAMES, os.O_RDONLY)
        except FileNotFoundError:
            return iter(())
        file = Descriptor(fd)
        self._folder.remove(NAMES)
        self._folder.sync()
        return self._read(file)

    def put(self, records: Iterable[Record]) -> None:
        try:
            with open(self._folder.open(NEW_NAMES, os.O_WRONLY | os.O_CREAT | os.O_TRUNC), "wb") as file:
                with gzip.open(file, "wt", compresslevel=1, encoding="ascii") as lines:
                    lines.write(json.dumps(self._header) + "\n")
                    lines.writelines(json.dumps(record, separators=(",", ":")) + "\n" for record in records)
                file.flush()
                os.fsync(file.fileno())
            self._folder.rename(NEW_NAMES, NAMES)
        except OSError as error:
            log.warning("disk tier: cannot keep names and attributes: %s", error.strerror)

    def _read(self, file: Descriptor) -> Iterator[Record]:
        try:
            with open(file.fd, "rb", closefd=False) as compressed, gzip.open(compressed) as lines:
                while lines.read(1 << 20):  # the checksum comes last, and must hold before anything is used
                    pass
                lines.seek(0)
                if json.loads(lines.readline()) == self._header:
                    yield from map(json.loads, lines)
        except (OSError, EOFError, ValueError, zlib.error) as error:
            log.warning("disk tier: its names and attributes are damaged, and are read anew: %s", error)
