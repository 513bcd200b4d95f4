"""Fetching what a program that walks a tree will want next: files, listings and attributes."""

import itertools
import threading
import time
from collections import OrderedDict, deque
from collections.abc import Callable
from functools import partial

from dirprio.fs.ahead.bulk import BulkChecks
from dirprio.fs.ahead.fetching import Fetcher
from dirprio.fs.ahead.latency import Latency
from dirprio.fs.ahead.orders import DIRECTORY, FILE, Orders, Position
from dirprio.fs.ahead.walks import Entry, Walk, Walks
from dirprio.fs.ahead.workers import Urgency, Workers
from dirprio.fs.inodes.nodes import Directory, Node, Place
from dirprio.fs.inodes.table import InodeTable
from dirprio.fs.tree import Tree

SMALL_FILE_BYTES = (
    256 << 10
)  # of a larger file only so much is fetched, until programs read further than that
LARGEST_HEAD_BYTES = 1 << 20
_WINDOW_A_DEPTH = 2  # while one lot is in flight, the program works through another
_FILES_IN_AN_UNLISTED_DIRECTORY = 8  # a guess
_SEARCHED_ENTRIES = 2048  # in one plan
_MAX_STEPS_WAITING = _MAX_REQUESTS = 512
_FORGET_SECONDS = 10.0


class Prefetcher:
    """Thread-safe. The `note_` methods never block: one job at a time follows the walks and plans."""

    def __init__(
        self, table: InodeTable, tree: Tree, fetcher: Fetcher, checks: BulkChecks, workers: Workers,
        latency: Latency,
    ) -> None:  # fmt: skip
        self._table = table
        self._tree = tree
        self._fetcher = fetcher
        self._checks = checks
        self._workers = workers
        self._latency = latency
        self._head_bytes = SMALL_FILE_BYTES
        self._lock = threading.Lock()  # guards the five below
        self._steps: deque[tuple[Walks, Place, Position]] = deque(maxlen=_MAX_STEPS_WAITING)
        self._due: dict[Walk, Walks] = {}  # those that need a new plan
        self._is_planning = False
        self._requested: OrderedDict[tuple[Walks, Place], Walk | None] = OrderedDict()  # None: it is too late
        self._queued = 0
        # The rest belongs to the job that plans.
        self._planned_at = 0.0
        orders = Orders()
        self._reading = Walks(orders, self._is_uncached_file)
        self._listing = Walks(orders, lambda entry: entry[2] == DIRECTORY)
        self._looking_up = Walks(orders, _is_unknown, descends=False)

    def note_read(self, node: Node, offset: int, length: int) -> None:
        """A program's read has missed."""
        if offset >= SMALL_FILE_BYTES:
            self._head_bytes = LARGEST_HEAD_BYTES
        elif not offset and (directory := node.parent) is not None:
            self._note_step(self._reading, (directory, node.name), Position(directory, node.name))

    def note_listing(self, directory: Directory) -> None:
        """A program has begun to read a directory."""
        self._note_step(
            self._listing, (directory.parent or directory, directory.name), Position(directory, None)
        )

    def note_round_trip(self, directory: Directory, name: bytes) -> None:
        """A program has had to wait for a file's attributes."""
        if directory.listing is not None:
            self._note_step(self._looking_up, (directory, name), Position(directory, name))

    def _note_step(self, walks: Walks, place: Place, position: Position) -> None:
        with self._lock:
            self._steps.append((walks, place, position))
            self._start_planning()

    def _start_planning(self) -> None:
        if not self._is_planning:
            self._is_planning = True
            self._workers.submit(Urgency.PLAN, self._plan_all)

    def _plan_all(self) -> None:
        try:
            if time.monotonic() - self._planned_at > _FORGET_SECONDS:
                self._forget()
            self._planned_at = time.monotonic()
            while self._steps:
                self._follow(*self._steps.popleft())
            with self._lock:
                due, self._due = self._due, {}
            for walk, walks in due.items():
                self._plan(walk, walks)
        finally:
            with self._lock:
                self._is_planning = False
                if self._steps or self._due:
                    self._start_planning()

    def _forget(self) -> None:
        for walks in (self._reading, self._listing, self._looking_up):
            walks.clear()
        self._head_bytes = SMALL_FILE_BYTES
        with self._lock:
            self._requested.clear()

    def _follow(self, walks: Walks, place: Place, position: Position) -> None:
        with self._lock:
            foreseen_for = self._requested.get((walks, place))
            self._remember(walks, place, None)
        walk = walks.step(place, position, foreseen_for, _WINDOW_A_DEPTH * self._latency.depth())
        # A plan costs as much as the window is long, so a long one is made less often.
        if (
            walk is not None
            and walk.window
            and (foreseen_for is None or not walk.steps % (1 + walk.window // 8))
        ):
            self._replan(walk, walks)

    def _replan(self, walk: Walk, walks: Walks) -> None:
        with self._lock:
            self._due[walk] = walks
            self._start_planning()

    def _plan(self, walk: Walk, walks: Walks) -> None:
        """Request what lies within a walk's window."""
        room = walk.window
        for entry in itertools.islice(walks.upcoming(walk), _SEARCHED_ENTRIES):
            if room <= 0:
                return
            directory, name, kind = entry
            if kind == DIRECTORY and walks is not self._looking_up:
                child = directory.children.get(name)
                if not isinstance(child, Directory) or child.listing is None:
                    self._request(self._listing, (directory, name), walk, partial(self._list, walk, walks))
                    room -= 1 if walks is self._listing else _FILES_IN_AN_UNLISTED_DIRECTORY
                elif walks is self._listing:
                    room -= 1
            elif walks.counts(entry) and walk.expects(name):
                self._request(walks, (directory, name), walk, self._fetch if walks is self._reading else None)
                room -= 1

    def _request(self, walks: Walks, place: Place, walk: Walk, then: Callable[[Node], None] | None) -> None:
        """Have a name looked up, and something done with its node."""
        with self._lock:
            if (walks, place) in self._requested or self._queued >= _MAX_REQUESTS:
                return
            self._remember(walks, place, walk)
            self._queued += 1
        urgency = Urgency.PREFETCH if walks is self._reading else Urgency.CHECK
        self._workers.submit(urgency, partial(self._serve, walks, place, then))

    def _remember(self, walks: Walks, place: Place, walk: Walk | None) -> None:
        self._requested[walks, place] = walk
        if len(self._requested) > 4 * _MAX_REQUESTS:
            self._requested.popitem(last=False)

    def _serve(self, walks: Walks, place: Place, then: Callable[[Node], None] | None) -> None:
        with self._lock:
            self._queued -= 1
            if self._requested.get((walks, place)) is None:
                return
        if not self._table.hold(place[0]):
            return
        try:
            node = self._tree.lookup(*place)
        finally:
            self._table.release(place[0])
        if node is not None:
            try:
                if then is not None and node.volume is place[0].volume and not node.account.bypass:
                    then(node)
            finally:
                self._table.release(node)

    def _list(self, walk: Walk, walks: Walks, node: Node) -> None:
        if isinstance(node, Directory):
            self._checks.read_listing(node, time.monotonic())
            self._replan(walk, walks)

    def _fetch(self, node: Node) -> None:
        if self._fetcher.would_miss(node):
            self._fetcher.stage(node, self._head_bytes)

    def _is_uncached_file(self, entry: Entry) -> bool:
        directory, name, kind = entry
        return kind == FILE and (
            (node := directory.children.get(name)) is None or self._fetcher.would_miss(node)
        )


def _is_unknown(entry: Entry) -> bool:
    node = entry[0].children.get(entry[1])
    return node is None or not node.is_valid
