"""Deciding which names to check before a program asks for them.

Work that is done for the first time gets only a listing, of a directory in which it has waited for many
look-ups. Once it asks for a file a second time, it is taken to repeat itself: its directories are checked in
the order of last time, and checked again before they expire for as long as it goes on.

A check is an ordinary look-up that comes early, so nothing is ever trusted for longer than its time to live.
"""

import itertools
import threading
import time
from functools import partial

from dirprio.fs.ahead.bulk import NAMES_WORTH_A_LISTING, BulkChecks, names_in
from dirprio.fs.ahead.history import PAUSE_SECONDS, History, Usage
from dirprio.fs.ahead.workers import Timer, Urgency, Workers
from dirprio.fs.inodes.expiry import Expiry
from dirprio.fs.inodes.nodes import FOREVER, Directory

_REFRESH_AT = 0.7  # of the time to live
_FRESH_ENOUGH = 0.9  # of it: a name with so much left is not checked
_SHORTEST_USEFUL_SECONDS = 0.2  # a shorter time to live would be over before the program came
# One check of a directory covers so many names, and so many more for each that recent checks saved.
_NAMES_ON_TRUST, _NAMES_A_HIT, _MOST_NAMES = 16, 4, 4096
_DIRECTORIES_AHEAD, _MOST_DIRECTORIES_AHEAD = 16, 128
# A listing is read once look-ups have waited so often, and once for so many of the directory's names. An
# absent name counts for more: the source will not have cached it, and a search path brings many.
_DEBT_FOR_A_LISTING, _NAMES_A_DEBT, _ABSENT_DEBT = 8, 32, 4
# NFS keeps the attributes from a listing for 3 s, and twice as long each time that it finds them unchanged.
_PRIMED_SECONDS, _LONGEST_PRIMED_SECONDS = 2.5, 10.0
_SEARCHED_SECONDS = 5.0  # for so long after an absent name, a directory's listing is kept valid


class Revalidator:
    """Thread-safe. The `note_` methods never block."""

    def __init__(self, expiry: Expiry, checks: BulkChecks, workers: Workers) -> None:
        self._expiry = expiry
        self._checks = checks
        self._workers = workers
        self._timer = Timer()
        self._lock = threading.Lock()  # guards the history, every Usage and the three below
        self._history = History()
        self._repeated_at = -FOREVER  # when a file or an absent name was last asked for again
        self._directories_ahead = _DIRECTORIES_AHEAD
        self._queued: set[Usage] = set()

    def note_lookup(self, directory: Directory, name: bytes, was_valid: bool) -> None:
        """A program has asked for a name."""
        seconds = self._expiry.seconds_of(directory)
        if seconds < _SHORTEST_USEFUL_SECONDS or (was_valid and seconds == FOREVER):
            return
        now, child = time.monotonic(), directory.children.get(name)
        if child is None and directory.volume.ignores_case:
            return  # absent names are not cached there
        with self._lock:
            usage = self._history.visit(directory, now)
            last_visit = self._history.note_name(usage, name if child is None else child.name)
            if child is None and was_valid:
                usage.absent_at = now
            if last_visit is None:
                return
            # Every path leads through the same directories, so those alone show no repetition.
            if not isinstance(child, Directory):
                if self._repeated_at < self._history.session_began:
                    self._directories_ahead = _DIRECTORIES_AHEAD
                self._repeated_at = now
            elif now - self._repeated_at > PAUSE_SECONDS:
                return
            self._note_repeat(usage, last_visit, was_valid, now)

    def note_round_trip(self, directory: Directory, name: bytes, found: bool) -> None:
        """A program has had to wait for the source's answer about a name."""
        with self._lock:
            if (usage := self._history.get(directory)) is None:
                return
            now = time.monotonic()
            if not found:
                usage.absent_at = now
                if name in usage.first_absent and not usage.is_searched:
                    return
                if not usage.is_searched:
                    usage.first_absent += (name,)
            usage.listing_debt += 1 if found else _ABSENT_DEBT
            # A directory that has been listed before is known to be in use as a whole.
            least_debt = _DEBT_FOR_A_LISTING if directory.listing is None else NAMES_WORTH_A_LISTING
            if usage.listing_debt < max(least_debt, names_in(directory) // _NAMES_A_DEBT):
                return
            if not found and usage.is_searched:
                usage.listing_debt = 0
                self._start(usage, with_listing=True)
            elif found and now >= usage.primed_until:
                seconds = min(_LONGEST_PRIMED_SECONDS, _PRIMED_SECONDS + now - usage.entered_at)
                usage.listing_debt, usage.primed_until = 0, now + seconds
                self._workers.submit(Urgency.CHECK, partial(self._checks.prime_attributes, directory))

    def _note_repeat(self, usage: Usage, last_visit: float, was_valid: bool, now: float) -> None:
        is_news = last_visit < usage.repeats_since
        usage.repeats_since = min(usage.repeats_since, last_visit)
        usage.hits += was_valid
        has_outrun_the_check = not was_valid and (is_news or 2 * usage.hits >= usage.checked_names)
        if has_outrun_the_check or not usage.is_refreshing:
            self._start(usage, cold=not usage.is_refreshing)
        if not usage.looked_ahead and last_visit < usage.entered_at:
            usage.looked_ahead = True
            self._look_ahead(usage, now)

    def _look_ahead(self, usage: Usage, now: float) -> None:
        """Check the directories that came next last time. Each that proves right doubles the distance."""
        is_checked = now - usage.checked_at < self._expiry.seconds_of(usage.directory)
        if is_checked and usage.checked_at < usage.entered_at:
            self._directories_ahead = min(2 * self._directories_ahead, _MOST_DIRECTORIES_AHEAD)
        for later in itertools.islice(self._history.successors(usage), self._directories_ahead):
            seconds = self._expiry.seconds_of(later.directory)
            is_idle = now - later.used_at > PAUSE_SECONDS and now - later.checked_at > _REFRESH_AT * seconds
            if is_idle and later not in self._queued and seconds >= _SHORTEST_USEFUL_SECONDS:
                later.checked_at = now
                self._queued.add(later)
                self._workers.submit(Urgency.CHECK, partial(self._check_last_visit, later))

    def _start(self, usage: Usage, cold: bool = False, with_listing: bool = False) -> None:
        """Check a directory that is in use, and go on doing so."""
        if usage not in self._queued:
            self._queued.add(usage)
            self._workers.submit(Urgency.CHECK, partial(self._check_in_use, usage, cold, with_listing))
        seconds = self._expiry.seconds_of(usage.directory)
        if not usage.is_refreshing and seconds != FOREVER:
            usage.is_refreshing = True
            self._timer.call_at(time.monotonic() + _REFRESH_AT * seconds, partial(self._refresh, usage))

    def _refresh(self, usage: Usage) -> None:
        """What was checked last is about to expire. Unless the work goes on, that is the end."""
        now, seconds = time.monotonic(), self._expiry.seconds_of(usage.directory)
        with self._lock:
            usage.is_refreshing = False
            is_busy = now - self._history.used_at < (1 - _REFRESH_AT) * min(seconds, PAUSE_SECONDS)
            is_steady = usage.used_at - usage.entered_at > seconds / 2
            is_repeating = usage.repeats_since != FOREVER and now - usage.used_at < PAUSE_SECONDS
            is_searched = is_busy and usage.is_searched and now - usage.absent_at < _SEARCHED_SECONDS
            is_searched = is_searched and usage.directory.listing is not None
            goes_on = is_searched or (is_repeating and (is_busy or is_steady))
            if goes_on and seconds >= _SHORTEST_USEFUL_SECONDS:
                self._start(usage, with_listing=is_searched)

    def _check_in_use(self, usage: Usage, cold: bool, with_listing: bool) -> None:
        with self._lock:
            names = usage.names_since(usage.repeats_since, _allowance(usage.hits))
            usage.hits //= 2
        self._check(usage, names, cold, with_listing)

    def _check_last_visit(self, usage: Usage) -> None:
        with self._lock:
            since = min(usage.entered_at, usage.repeats_since)
            names = usage.names_since(since, _allowance(max(usage.visit_names, usage.hits)))
        self._check(usage, names, cold=True, with_listing=False)

    def _check(self, usage: Usage, names: list[bytes], cold: bool, with_listing: bool) -> None:
        now = time.monotonic()
        seconds = self._expiry.seconds_of(usage.directory)
        valid_until = now if seconds == FOREVER else now + _FRESH_ENOUGH * seconds
        try:
            if with_listing:
                self._checks.read_listing(usage.directory, valid_until)
            self._checks.check(usage.directory, names, valid_until, cold)
        finally:
            with self._lock:
                usage.checked_at, usage.checked_names = now, len(names)
                self._queued.remove(usage)


def _allowance(hits: int) -> int:
    return min(_MOST_NAMES, _NAMES_ON_TRUST + _NAMES_A_HIT * hits)
