"""`status` as it is given out: counters since the last reset, and what they mean for the user."""

import threading
import time
from collections.abc import Callable
from typing import Any

from dirprio.daemon import verdict
from dirprio.daemon.rule_commands import RuleCommands
from dirprio.daemon.server import Progress
from dirprio.errors import DirprioError
from dirprio.fs.activity import Activity

Status = dict[str, Any]

_POOL_COUNTERS = ("hits", "hit_bytes", "misses", "evictions")
# What a reset starts anew, by the place of each part in the status. Faults and errors stay in sight.
COUNTERS: dict[tuple[str, ...], tuple[str, ...]] = {
    ("pools", "protected"): _POOL_COUNTERS,
    ("pools", "normal"): _POOL_COUNTERS,
    ("reads",): ("served_bytes", "fetched_bytes", "waited_seconds"),
    ("source",): ("reads", "read_bytes", "writes", "write_bytes", "metadata_reads", "seconds"),
    ("read_ahead",): ("reads", "staged_bytes", "used_bytes", "wasted_bytes"),
    ("prefetch",): ("files", "staged_bytes", "used_bytes", "wasted_bytes", "listings", "checked_names"),
    ("disk",): ("hits", "misses", "evictions", "read_bytes", "written_bytes", "skipped_blocks"),
    ("write_out",): ("written_bytes", "waits", "journal_commits"),
}


class Report:
    """The counters themselves never go back, since metrics need them: a reset only notes where they stood."""

    def __init__(self, gather: Callable[[], Status], rules: RuleCommands, activity: Activity) -> None:
        self._gather = gather
        self._rules = rules
        self._activity = activity
        self._lock = threading.Lock()  # guards the two below
        self._at_reset: dict[tuple[tuple[str, ...], str], float] = {}
        self._reset_at: float | None = None

    def status(self, arguments: dict[str, Any], _: Progress) -> Status:
        reset, since_mount, measure = (_flag(arguments, name) for name in ("reset", "since_mount", "measure"))
        if measure:
            self._rules.measure_new()
        with self._lock:
            status, now = self._gather(), time.monotonic()
            status |= self._rules.largest(since_mount)
            seconds_a_byte = verdict.source_seconds_a_byte(status)
            totals = {(place, key): part[key] for place, part, key in _counters(status)}
            status["counted_seconds"] = status["uptime_seconds"]
            if self._reset_at is not None and not since_mount:
                status["counted_seconds"] = now - self._reset_at
                for place, part, key in _counters(status):
                    part[key] -= self._at_reset.get((place, key), 0)
            status["saved"] = verdict.saved(status, seconds_a_byte)
            status["fit"] = self._rules.fit()
            status["advice"] = verdict.advice(status)
            if reset:
                self._at_reset, self._reset_at = totals, now
                self._rules.reset_counters()
                self._activity.forget_processes()
        return status

    def list(self, arguments: dict[str, Any], _: Progress) -> list[dict[str, Any]]:
        return self._rules.list(_flag(arguments, "since_mount"))


def _flag(arguments: dict[str, Any], name: str) -> bool:
    value = arguments.get(name, False)
    if not isinstance(value, bool):
        raise DirprioError(f"{name} must be true or false")
    return value


def _counters(status: Status) -> list[tuple[tuple[str, ...], dict[str, Any], str]]:
    """Each counter of the parts that this mount has: the part's place, the part and the key."""
    found = []
    for place, keys in COUNTERS.items():
        part = status
        for name in place:
            part = part.get(name) or {}
        found += [(place, part, key) for key in keys if key in part]
    return found
