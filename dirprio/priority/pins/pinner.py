"""All of one user's pins. One thread does the work; others hand it requests and read its figures."""

import itertools
import math
import os
import queue
import select
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

from dirprio import mounts
from dirprio.cache.rules import Rule
from dirprio.control import pins as results
from dirprio.errors import DirprioError
from dirprio.priority.page_mapping import unlock_everything
from dirprio.priority.pins.budget import Budget
from dirprio.priority.pins.pin import Pin
from dirprio.priority.pins.tree import Directory
from dirprio.priority.pins.watches import Watches

_Result = TypeVar("_Result")
_TICK_SECONDS = 0.25
_BATCH_SECONDS = 0.05  # between readings of events, in which the kernel merges repeated ones


class Pinner:
    def __init__(self) -> None:
        self.budget = Budget()
        self._pins: dict[str, Pin] = {}
        self._watches: Watches[Directory] = Watches()
        self._boundaries: set[str] = set()  # mountpoints and pins, at which a tree above them ends
        self._requests: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]]] = queue.SimpleQueue()
        self._wake_fd, self._wake_writer_fd = os.pipe()
        self._mounts_fd = os.open("/proc/self/mountinfo", os.O_RDONLY)

    def pin(self, path: str, rule: Rule) -> Pin:
        """Make or change a pin. Its files are locked afterwards, until it is `loaded`."""

        def add() -> Pin:
            if path not in self._pins:
                self._pins[path] = Pin(path, self.budget, self._watches, self._boundaries)
            self._pins[path].configure(rule)
            self._read_mounts()
            return self._pins[path]

        return self._request(add)

    def unpin(self, path: str) -> int:
        """Returns the number of pins that are left."""

        def remove() -> int:
            if (pin := self._pins.pop(path, None)) is None:
                raise DirprioError(f"{path} is not pinned")
            pin.close()
            pin.loaded.set()  # for whoever still waits for it
            self._read_mounts()
            return len(self._pins)

        return self._request(remove)

    def pins(self) -> list[results.Pin]:
        return [self.status_of(pin) for _, pin in sorted(self._pins.items())]

    def status_of(self, pin: Pin) -> results.Pin:
        return pin.status(pinned=self._pins)

    def run(self, may_end: Callable[[], bool]) -> None:
        """Work until there is no pin and `may_end()`."""
        waiting = select.poll()
        waiting.register(self._wake_fd, select.POLLIN)
        waiting.register(self._mounts_fd, select.POLLPRI)
        next_tick = next_batch = 0.0
        busy = False
        while self._pins or not may_end():
            now = time.monotonic()
            listens = now >= next_batch
            if self._watches.fd >= 0:
                waiting.register(self._watches.fd, select.POLLIN if listens else 0)
            wake_at = min(next_tick, self.budget.next_check, next_tick if listens else next_batch)
            ready = dict(waiting.poll(0 if busy else max(0, wake_at - now) * 1000))
            now = time.monotonic()
            if now >= self.budget.next_check:
                self._give_way(self.budget.check_memory())
            if self._mounts_fd in ready:
                self._read_mounts()
            if self._wake_fd in ready:
                self._serve_request()
            if self._watches.fd in ready:
                self._read_events()
                next_batch = now + _BATCH_SECONDS
            if now >= next_tick:
                next_tick = now + _TICK_SECONDS
                for pin in self._pins.values():
                    pin.check_root()
            busy = sum(pin.step() for pin in self._pins.values()) > 0

    def _request(self, work: Callable[[], _Result]) -> _Result:
        done: Future[_Result] = Future()
        self._requests.put((work, done))
        os.write(self._wake_writer_fd, b"!")
        return done.result()

    def _serve_request(self) -> None:
        os.read(self._wake_fd, 1)
        work, done = self._requests.get()
        try:
            done.set_result(work())
        except DirprioError as error:
            done.set_exception(error)

    def _read_mounts(self) -> None:
        table = mounts.mount_table()
        for pin in self._pins.values():
            pin.note_mounts(table)
        boundaries = set(self._pins).union(*(pin.mounts_beneath for pin in self._pins.values()))
        moved = self._boundaries ^ boundaries
        self._boundaries ^= moved  # in place, since the trees share it
        for pin, path in itertools.product(self._pins.values(), moved):
            pin.note_change_at(path)

    def _read_events(self) -> None:
        changes, overflowed = self._watches.read()
        for directory, name in changes:
            directory.tree.note_change(directory, name)
        if overflowed:
            for pin in self._pins.values():
                pin.rescan()

    def _give_way(self, excess_bytes: int) -> None:
        """Each pin gives back its share."""
        if excess_bytes:
            if excess_bytes == self.budget.locked_bytes:
                unlock_everything()
            share = excess_bytes / self.budget.locked_bytes
            for pin in self._pins.values():
                pin.files.give_back(math.ceil(pin.files.locked_bytes * share))
