"""A trace, parsed once and kept in a temporary file for the many passes that advice makes over it."""

import os
import pickle
from collections.abc import Iterator
from typing import BinaryIO

from dirprio.analysis.traces.events import Columns

SEGMENT_EVENTS = 256


class Spool:
    """Short segments that can be read in any order, also by forked workers."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._offsets = [0]

    def __len__(self) -> int:
        return len(self._offsets) - 1

    def __getitem__(self, number: int) -> Columns:
        start, end = self._offsets[number : number + 2]
        return Columns(*pickle.loads(os.pread(self._file.fileno(), end - start, start)))

    def __iter__(self) -> Iterator[Columns]:
        return map(self.__getitem__, range(len(self)))

    def append(self, batch: Columns) -> None:
        for start in range(0, len(batch.ops), SEGMENT_EVENTS):
            segment = pickle.dumps([column[start : start + SEGMENT_EVENTS] for column in batch])
            self._offsets.append(self._offsets[-1] + self._file.write(segment))
        self._file.flush()
