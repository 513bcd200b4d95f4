"""blkparse's default output: `maj,min cpu seq time pid action RWBS sector + count [process]`.

A request has a line for each step of its life, and blktrace's mask or a grep may have dropped any of them.
So a first pass finds which steps each device has, and the second counts one step alone.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator

from dirprio.analysis.traces.events import FSYNC, READ, WRITE, Columns, Event
from dirprio.analysis.traces.formats.fields import real_number, whole_number
from dirprio.analysis.traces.formats.parsing import is_comment, parse_each
from dirprio.analysis.traces.lines import numbered
from dirprio.analysis.traces.options import TraceOptions
from dirprio.analysis.traces.reading import ReadPass, Sample

_SECTOR_BYTES = 512  # the block layer's unit, whatever the device's
# The step of each action, the best first. Queued I/O either gets a request (G) or is merged (M, F).
_STEPS = {"Q": "Q", "D": "D", "I": "I", "C": "C", "G": "G", "M": "G", "F": "G", "A": "A"}
_STEP_NAMES = {
    "D": "D (issued)",
    "I": "I (inserted)",
    "C": "C (completed)",
    "G": "G, M and F",
    "A": "A (remap)",
}
_LINE = re.compile(
    r"\s*(\d+,\d+)\s+\d+\s+\d+\s+(\d+[.,]\d+)\s+\d+\s+([a-z]{1,2})\s+(\S+)\s*(.*)", re.IGNORECASE
)
_TRANSFER = re.compile(
    r"\s*(\d+,\d+)\s+(?:\S+\s+){4}(\w)\s+\w*[rw]\w*\s+\d+\s*\+\s*(\d{1,25})", re.IGNORECASE
)
_DETAILS = re.compile(
    r"(?:(\d+)\s*\+\s*(\d+)|\d+)?\s*"  # sector + count; or the bytes of a SCSI command
    r"(?:\([^)]*\)\s*|<-.*)?"  # the elapsed time, the command, or where a remapped request came from
    r"(?:\[(.*)\])?\s*$"
)
_SUMMARY = re.compile(
    r"\s*(cpu\d+ \(|total \("
    r"|(pc )?(reads?|writes?) (queued|disp|req|compl|merges|depth)"
    r"|(allocation|dispatch|completion) wait|[^,]{0,32} \(\d+(, \.\.\.)?\)\s*$"  # by process, with -s
    r"|io unplugs|throughput \(|events \(|skips:|input file |trace started at )",
    re.IGNORECASE,
)


def find_start(sample: Sample, options: TraceOptions) -> int | None:
    if not any(_LINE.match(line) for _, line in sample):
        return None
    return next(number for number, line in sample if re.match(r"\s*\d+,\d+\s", line))


def read(reading: ReadPass) -> Iterator[Columns]:
    parser = _Parser(reading)
    yield from parse_each(numbered(reading.chunks()), parser.parse)
    if not parser.step_by_device:
        reading.left_out.update({f"lines of action {name}": n for name, n in parser.other_actions.items()})


def _choose_steps(reading: ReadPass) -> dict[str, str]:
    """For each device, the best step whose lines cover at least half as many sectors as any other's."""
    sectors: defaultdict[str, Counter[str]] = defaultdict(Counter)
    for _, lines in reading.chunks():
        for match in filter(None, map(_TRANSFER.match, lines)):
            if step := _STEPS.get(match[2].upper()):
                sectors[match[1]][step] += int(match[3])
    chosen = {}
    for device, by_step in sectors.items():
        most = max(count for step, count in by_step.items() if step != "A" or len(by_step) == 1)
        chosen[device] = next(step for step in _STEPS if step in by_step and by_step[step] * 2 >= most)
    for step in sorted(set(chosen.values()) - {"Q"}):
        devices = " ".join(device for device in chosen if chosen[device] == step)
        reading.note(
            f"for lack of Q lines, the requests of {devices} are taken from action {_STEP_NAMES[step]}"
        )
    return chosen


class _Parser:
    def __init__(self, reading: ReadPass) -> None:
        self.step_by_device = _choose_steps(reading)
        self.other_actions = Counter[str]()
        self._left_out = reading.left_out
        self._requeued: set[tuple[str, str]] = set()  # (device, sector) of requests that will show again

    def parse(self, line: str) -> Event | None:
        if not (match := _LINE.match(line)):
            if is_comment(line) or _SUMMARY.match(line):
                return None
            raise ValueError(f"{line.strip()[:60]!r} is neither an event nor a summary line of blkparse")
        device, time, action, flags, rest = match.groups()
        step = self.step_by_device.get(device, "Q")
        if action == "R" and step in ("D", "I"):
            self._requeued.add((device, rest.partition(" ")[0]))
        if action == "m" or _STEPS.get(action.upper()) != step:  # m is a message, M a merge
            self.other_actions[action] += 1
            return None
        if not (details := _DETAILS.match(rest)):
            raise ValueError(f"{rest[:60]!r} is not `sector + count [process]`")
        sector, count, bracketed = details.groups("")
        if (device, sector) in self._requeued:
            self._requeued.remove((device, sector))
            return None
        flags, seconds = flags.upper(), real_number(time, "time")
        process = "" if step == "C" else bracketed  # a completion has its error number there
        is_transfer = "R" in flags or "W" in flags
        if is_transfer and count.strip("0"):
            offset, length = whole_number(sector, "sector"), whole_number(count, "count")
            op = READ if "R" in flags else WRITE
            return Event(op, device, offset * _SECTOR_BYTES, length * _SECTOR_BYTES, seconds, process=process)
        if flags.startswith("F"):
            return Event(FSYNC, device, 0, 0, seconds, process=process)
        if is_transfer and not (bracketed or count):
            raise ValueError("the request lacks its `sector + count`")
        self._left_out["discards" if "D" in flags else "commands that carry no data"] += 1
        return None
