"""fio's I/O log, versions 2 and 3: `[microseconds] file action [offset length]`."""

import re
from collections.abc import Iterator

from dirprio.analysis.traces.events import FSYNC, READ, WRITE, Columns, Event
from dirprio.analysis.traces.formats.fields import whole_number
from dirprio.analysis.traces.formats.parsing import first_match, parse_each
from dirprio.analysis.traces.lines import numbered
from dirprio.analysis.traces.options import TraceOptions
from dirprio.analysis.traces.reading import ReadPass, Sample

_SIGNATURE = re.compile(r"\s*fio\s+version\s+(\d+)\s+iolog\s*$", re.IGNORECASE)
_ACTIONS = {"read": READ, "write": WRITE, "sync": FSYNC, "datasync": FSYNC, "sync_file_range": FSYNC}


def find_start(sample: Sample, options: TraceOptions) -> int | None:
    return first_match(sample, _SIGNATURE)


def read(reading: ReadPass) -> Iterator[Columns]:
    version = ""

    def parse(line: str) -> Event | None:
        nonlocal version
        if not (line := line.strip()):
            return None
        if signature := _SIGNATURE.match(line):  # fio appends to a log, so this may come again
            version = signature[1]
        if version not in ("2", "3"):
            raise ValueError("a fio log begins with `fio version 2 iolog` or `fio version 3 iolog`")
        if signature or line.rsplit(None, 1)[-1].lower() in ("add", "open", "close"):
            return None
        seconds, rest = None, line
        if version == "3":
            time, *others = line.split(None, 1)
            seconds, rest = whole_number(time, "time") / 1e6, "".join(others)
        if len(cells := rest.rsplit(None, 3)) != 4:
            raise ValueError(f"{line[:60]!r} is not `file action offset length`")
        path, action, offset, length = cells
        if (action := action.lower()) == "trim":
            reading.left_out["trims"] += 1
        if action in ("trim", "wait"):
            return None
        if action not in _ACTIONS:
            raise ValueError(f"{action[:40]!r} is not an action of fio")
        if _ACTIONS[action] == FSYNC:
            return Event(FSYNC, path, 0, 0, seconds, path)
        start = whole_number(offset, "offset")
        return Event(_ACTIONS[action], path, start, whole_number(length, "length"), seconds, path)

    return parse_each(numbered(reading.chunks()), parse)
