"""Which names programs have looked up, and in what order they went through the directories. No I/O, no clock.

A *session* is work on the mount without a pause. A directory's *visit* is its use within one session.
"""

from collections import OrderedDict
from collections.abc import Iterator

from dirprio.fs.inodes.nodes import FOREVER, Directory

# The kernel answers by itself until an entry expires, so steady work reaches us only about once a second.
PAUSE_SECONDS = 1.5
_LONGEST_ABSENCE_SECONDS = 30.0  # from a directory; it ends a visit even if the mount never pauses
MAX_NAMES = 1 << 16
_NAMES_A_DIRECTORY_COSTS = 8
_ABSENT_NAMES_OF_A_SEARCH = 3


class Usage:
    """What programs have asked of one directory."""

    __slots__ = (
        "absent_at", "checked_at", "checked_names", "directory", "entered_at", "first_absent", "hits",
        "is_refreshing", "listing_debt", "looked_ahead", "names", "next_before", "next_now", "primed_until",
        "repeats_since", "used_at", "visit_names",
    )  # fmt: skip

    def __init__(self, directory: Directory) -> None:
        self.directory = directory
        self.names: dict[bytes, float] = {}  # with the `entered_at` of their last use; the latest last
        self.entered_at = self.used_at = -FOREVER  # the first and the last look-up of the latest visit
        self.visit_names = 0
        self.next_now: Usage | None = None  # what was entered next after the latest visit began
        self.next_before: Usage | None = None  # the same for the visit before
        # The rest is the revalidator's.
        self.repeats_since = FOREVER  # the oldest visit whose names this one has asked for again
        self.hits = 0  # names that were asked for again and were still valid; it halves at each check
        self.listing_debt = 0  # round trips that a listing would have saved
        self.absent_at = self.primed_until = self.checked_at = -FOREVER
        self.first_absent: tuple[bytes, ...] = ()
        self.checked_names = 0
        self.is_refreshing = self.looked_ahead = False

    @property
    def is_searched(self) -> bool:
        """Whether it is on a search path, as against polled for a name or two.

        A poller gets real look-ups: sshfs caches listings for 20 s, but not absent names.
        """
        return len(self.first_absent) >= _ABSENT_NAMES_OF_A_SEARCH

    def names_since(self, entered_at: float, most: int) -> list[bytes]:
        """The names of some visits. Of too many, the oldest, for a pass, and the latest, for a loop."""
        names = [name for name, visit in self.names.items() if visit >= entered_at]
        return names if len(names) <= most else names[: most // 2] + names[-(most // 2) :]


class History:
    """It forgets the least recently used. Not thread-safe."""

    def __init__(self, max_names: int = MAX_NAMES) -> None:
        self.used_at = self.session_began = -FOREVER
        self._room = max_names
        self._usages: OrderedDict[Directory, Usage] = OrderedDict()
        self._last_entered: Usage | None = None

    def get(self, directory: Directory) -> Usage | None:
        return self._usages.get(directory)

    def visit(self, directory: Directory, now: float) -> Usage:
        """Note a look-up in a directory."""
        if now - self.used_at > PAUSE_SECONDS:
            self.session_began, self._last_entered = now, None
        usage = self._usages.get(directory)
        if usage is None:
            usage = self._usages[directory] = Usage(directory)
            self._take_room(_NAMES_A_DIRECTORY_COSTS)
        else:
            self._usages.move_to_end(directory)
        if usage.used_at < self.session_began or now - usage.used_at > _LONGEST_ABSENCE_SECONDS:
            self._enter(usage, now)
        self.used_at = usage.used_at = now
        return usage

    def note_name(self, usage: Usage, name: bytes) -> float | None:
        """Returns when the visit began that last asked for the name, if any did."""
        last_visit = usage.names.pop(name, None)
        usage.names[name] = usage.entered_at
        usage.visit_names += last_visit != usage.entered_at
        if last_visit is None:
            self._take_room(1)
        return last_visit

    def successors(self, usage: Usage) -> Iterator[Usage]:
        """The directories that were entered after this one last time. It may never end."""
        while following := usage.next_before if usage.used_at >= self.session_began else usage.next_now:
            yield (usage := following)

    def _enter(self, usage: Usage, now: float) -> None:
        usage.next_before, usage.next_now = usage.next_now, None
        if self._last_entered is not None and self._last_entered is not usage:
            self._last_entered.next_now = usage
        self._last_entered = usage
        usage.hits, usage.visit_names = usage.visit_names, 0
        usage.entered_at, usage.repeats_since, usage.looked_ahead = now, FOREVER, False

    def _take_room(self, names: int) -> None:
        self._room -= names
        while self._room < 0:
            oldest = next(iter(self._usages.values()))
            if len(self._usages) == 1:
                kept = list(oldest.names.items())[len(oldest.names) // 2 :]
                self._room += len(oldest.names) - len(kept)
                oldest.names = dict(kept)
                return
            del self._usages[oldest.directory]
            self._room += len(oldest.names) + _NAMES_A_DIRECTORY_COSTS
            oldest.names, oldest.next_now, oldest.next_before = {}, None, None
