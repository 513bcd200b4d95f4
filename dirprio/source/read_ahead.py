"""Read-ahead: a small buffer beneath the pools that stages what sequential readers will ask for next.

It sees only misses. A staged byte leaves the buffer when it is handed over, and enters a pool only
then, so what nobody asks for displaces nothing.

One lock guards all state and is never held during a source read. Every request is noted before its
read starts, which is what keeps staging off bytes that another thread is already fetching.
"""

import contextlib
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from dataclasses import dataclass, field
from queue import SimpleQueue
from typing import NamedTuple

Fetch = Callable[[int, int], bytes]  # (offset, length) -> bytes

STEPS_TO_START = 4  # adjoining requests that make a reader sequential; chance rarely lines up so many
RUNS_PER_FILE = 6
TRACKED_FILES = 256
WINDOWS_IN_BUFFER = 4
THREADS = 3
IDLE_SECONDS = 1.0  # after this long, a reader's staged bytes give way to another's


@dataclass(eq=False, slots=True)
class _Run:
    """Adjoining requests: one reader, as far as can be told."""

    start: int
    end: int
    steps: int
    window_bytes: int = 0
    staged_to: int = 0


@dataclass(eq=False, slots=True)
class _Load:
    """One source read. It takes up the buffer until none of its pieces is left."""

    start: int
    size_bytes: int
    unclaimed_bytes: int
    run: _Run
    result: Future[bytes]


class _Piece(NamedTuple):
    start: int
    end: int
    load: _Load


@dataclass(slots=True)
class _File:
    runs: list[_Run] = field(default_factory=list)  # the latest last
    pieces: list[_Piece] = field(default_factory=list)  # ascending, disjoint
    used_at: float = 0.0


class ReadAhead:
    def __init__(self, window_bytes: int, clock: Callable[[], float] = time.monotonic) -> None:
        self.window_bytes = window_bytes
        self.capacity_bytes = WINDOWS_IN_BUFFER * window_bytes
        self._clock = clock
        self._lock = threading.Lock()
        self._files: OrderedDict[Hashable, _File] = OrderedDict()
        # Not an executor, whose threads the interpreter joins at exit even if the source hangs.
        self._queue: SimpleQueue[tuple[_Load, Fetch] | None] = SimpleQueue()
        self._closed = False
        self._buffer_bytes = self._reads = self._staged_bytes = self._used_bytes = self._wasted_bytes = 0

    def read(
        self,
        key: Hashable,
        offset: int,
        length: int,
        file_size_bytes: int,
        fetch: Fetch,
        missing_until: Callable[[int, int], int] | None = None,
    ) -> bytes:
        """Return what `fetch(offset, length)` would.

        `key` must change whenever the file's contents do. `fetch` may be called later, on another
        thread. `missing_until(start, end)` gives the first offset in that range which a cache above
        already holds, or `end`; it is called under this object's lock.
        """
        end = min(offset + length, file_size_bytes)
        if end <= offset or end - offset == file_size_bytes:
            return fetch(offset, length)
        with self._lock:
            file = self._track(key)
            claimed = self._claim(file, offset, end) if file.pieces else []
            run = _note(file.runs, offset, end, claimed[-1].load.run if claimed else None)
            if run.steps >= STEPS_TO_START and not self._closed:
                self._stage(file, run, end - offset, file_size_bytes, fetch, missing_until)
        if not claimed:
            return fetch(offset, length)
        data = self._assemble(claimed, offset, end, fetch)
        return fetch(offset, length) if data is None else data

    def status(self) -> dict[str, int]:
        with self._lock:
            return {
                "window_bytes": self.window_bytes,
                "buffer_bytes": self._buffer_bytes,
                "reads": self._reads,
                "staged_bytes": self._staged_bytes,
                "used_bytes": self._used_bytes,
                "wasted_bytes": self._wasted_bytes,
            }

    def close(self) -> None:
        with self._lock:
            self._closed = True
        for _ in range(THREADS):
            self._queue.put(None)

    def _load_until_closed(self) -> None:
        while (job := self._queue.get()) is not None:
            _load(*job)
            del job  # it holds the file open

    def _track(self, key: Hashable) -> _File:
        file = self._files.get(key)
        if file is None:
            file = self._files[key] = _File()
            if len(self._files) > TRACKED_FILES:
                self._abandon(self._files.popitem(last=False)[1])
        else:
            self._files.move_to_end(key)
        file.used_at = self._clock()
        return file

    def _claim(self, file: _File, start: int, end: int) -> list[_Piece]:
        """Take a range's staged parts out of the buffer."""
        claimed, kept = [], []
        for piece in file.pieces:
            low, high = max(start, piece.start), min(end, piece.end)
            if low >= high:
                kept.append(piece)
                continue
            load = piece.load
            claimed.append(_Piece(low, high, load))
            if piece.start < low:
                kept.append(_Piece(piece.start, low, load))
            if high < piece.end:
                kept.append(_Piece(high, piece.end, load))
            load.unclaimed_bytes -= high - low
            if not load.unclaimed_bytes:
                self._buffer_bytes -= load.size_bytes
        file.pieces = kept
        return claimed

    def _abandon(self, file: _File, start: int = 0, end: int = 1 << 63) -> None:
        self._wasted_bytes += sum(piece.end - piece.start for piece in self._claim(file, start, end))

    def _stage(
        self,
        file: _File,
        run: _Run,
        request_bytes: int,
        file_size_bytes: int,
        fetch: Fetch,
        missing_until: Callable[[int, int], int] | None,
    ) -> None:
        """Start one more source read if less than a window lies staged ahead of the reader."""
        start = max(run.staged_to, run.end)
        if start >= file_size_bytes or start - run.end > run.window_bytes:
            return
        window_bytes = min(self.window_bytes, max(2 * run.window_bytes, 4 * request_bytes))
        for other in sorted(file.runs, key=lambda other: other.start):
            if other.steps < STEPS_TO_START and start < other.end and other.start < start + window_bytes:
                start = other.end  # a request that overtook its neighbours has read this already
        end = min(start + window_bytes, file_size_bytes)
        for piece in file.pieces:
            if piece.start <= start < piece.end:
                start = piece.end
            elif start < piece.start:
                end = min(end, piece.start)
        if start < end and missing_until is not None:
            end = missing_until(start, end)
        if start >= end:
            return
        self._abandon(file, run.start, run.end - 2 * self.window_bytes)  # the reader skipped these
        room_bytes = self._make_room(end - start)
        if room_bytes < end - start:
            end = start + room_bytes - room_bytes % request_bytes
            if end - start < 2 * request_bytes:
                return
        load = _Load(start, end - start, end - start, run, Future())
        self._queue.put((load, fetch))
        if self._reads < THREADS:
            threading.Thread(target=self._load_until_closed, name="read-ahead", daemon=True).start()
        file.pieces.append(_Piece(start, end, load))
        file.pieces.sort(key=lambda piece: piece.start)
        run.window_bytes, run.staged_to = window_bytes, end
        self._buffer_bytes += load.size_bytes
        self._staged_bytes += load.size_bytes
        self._reads += 1

    def _make_room(self, wanted_bytes: int) -> int:
        """Free what idle readers left behind. Busy ones keep theirs, or all would read twice."""
        idle_before = self._clock() - IDLE_SECONDS
        for file in self._files.values():
            if self._buffer_bytes + wanted_bytes <= self.capacity_bytes or file.used_at > idle_before:
                break
            if file.pieces and all(piece.load.result.done() for piece in file.pieces):
                self._abandon(file)
        return self.capacity_bytes - self._buffer_bytes

    def _assemble(self, claimed: list[_Piece], offset: int, end: int, fetch: Fetch) -> bytes | None:
        """Join staged pieces and the gaps between them. None if a read came up short."""
        parts: list[bytes | memoryview] = []
        position = offset
        for start, stop, load in claimed:
            if position < start:
                parts.append(fetch(position, start - position))
            parts.append(memoryview(load.result.result())[start - load.start : stop - load.start])
            position = stop
        if position < end:
            parts.append(fetch(position, end - position))
        if sum(map(len, parts)) != end - offset:
            return None
        with self._lock:
            self._used_bytes += sum(piece.end - piece.start for piece in claimed)
        return b"".join(parts)


def _load(load: _Load, fetch: Fetch) -> None:
    """A failure gives no bytes. The fault may lie where nobody reads; whoever does will meet it again."""
    data = b""
    with contextlib.suppress(Exception):
        data = fetch(load.start, load.size_bytes)
    load.result.set_result(data)


def _note(runs: list[_Run], start: int, end: int, run: _Run | None) -> _Run:
    """Add a request to the run that staged it or that it continues, or begin a new one."""
    if run is None:
        run = next((each for each in reversed(runs) if each.end == start), None)
    if run is None:
        run = _Run(start, end, 2 if start == 0 else 1)  # starting at the top is evidence in itself
    else:
        run.end = max(run.end, end)
        run.steps += 1
        if run in runs:
            runs.remove(run)
        while early := next((each for each in runs if each.start == run.end and not each.staged_to), None):
            runs.remove(early)
            run.end = early.end
            run.steps += early.steps
    runs.append(run)
    if len(runs) > RUNS_PER_FILE:
        del runs[0]
    return run
