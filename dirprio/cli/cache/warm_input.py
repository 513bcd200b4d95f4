"""What `warm --from` is given: a list of names, or a trace."""

import codecs
import contextlib
import os
import re
import sys
import tempfile
from typing import NamedTuple

from dirprio.cli.output import warn
from dirprio.errors import DirprioError
from dirprio.sizes import format_size

MAX_INPUT_BYTES = 256 << 20
_MAX_NAME_BYTES = 4095
_SNIFFED_BYTES = 1 << 14
_COMPRESSED = re.compile(rb"\x1f\x8b|\x28\xb5\x2f\xfd|\xfd7zXZ\0")  # gzip, zstd, xz
_UNCOMPRESSED_TRACE = re.compile(rb"\s*(dirprio-trace +\d|fio version \d)")


class Names(NamedTuple):
    names: list[str]
    # Only of a recording, whose names start at the root of the mount on which it was made.
    source: str | None = None
    mountpoint: str | None = None


def read_names(path: str) -> Names:
    """The files that a list names or a trace read, in order. `-` is standard input."""
    shown = "standard input" if path == "-" else path
    try:
        with contextlib.nullcontext(sys.stdin.buffer) if path == "-" else open(path, "rb") as file:
            data = file.read(MAX_INPUT_BYTES + 1)
    except OSError as error:
        raise DirprioError(f"{shown}: {error.strerror}") from None
    if len(data) > MAX_INPUT_BYTES:
        raise DirprioError(f"{shown}: larger than the limit of {format_size(MAX_INPUT_BYTES)}")
    return _read_trace(data, shown) if _is_trace(data) else Names(_split(data, shown))


def _is_trace(data: bytes) -> bool:
    start = data[:_SNIFFED_BYTES].removeprefix(codecs.BOM_UTF8)
    if _COMPRESSED.match(data) or _UNCOMPRESSED_TRACE.match(start):
        return True
    if b"\0" in start or b" = " not in start:
        return False
    from dirprio.analysis.traces.formats.strace.calls import is_call

    lines = os.fsdecode(start).splitlines()
    return 2 * sum(map(is_call, lines)) >= len(lines)


def _split(data: bytes, shown: str) -> list[str]:
    """A NUL anywhere makes NULs the separator, and then every other byte belongs to a name."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):  # as PowerShell's `>` writes
        encoding = "utf-32" if data.startswith(codecs.BOM_UTF32_LE) else "utf-16"
        data = data.decode(encoding, "replace").encode()
    data = data.removeprefix(codecs.BOM_UTF8)
    names = data.split(b"\0") if b"\0" in data else data.splitlines()
    for number, name in enumerate(names, 1):
        if len(name) > _MAX_NAME_BYTES:
            raise DirprioError(f"{shown}: entry {number} is too long for a path; give one name on each line")
    return [os.fsdecode(name) for name in dict.fromkeys(names) if name]


def _read_trace(data: bytes, shown: str) -> Names:
    from dirprio.analysis.traces.events import READ, as_events
    from dirprio.analysis.traces.options import TraceOptions
    from dirprio.analysis.traces.trace import Trace

    names: dict[str, None] = {}
    with tempfile.NamedTemporaryFile(prefix="dirprio-trace-") as copy:
        copy.write(data)
        copy.flush()
        trace = Trace(copy.name, shown, TraceOptions())
        for batch in trace.batches(trace.block_size_bytes):
            events = as_events(batch, trace.block_size_bytes)
            names.update((event.path, None) for event in events if event.op == READ and event.path)
    for note in trace.notes:
        warn(f"{shown}: {note}")
    if not names:
        raise DirprioError(f"{shown}: the trace has no reads of named files; make one with `dirprio record`")
    if trace.recording is None:
        return Names(list(names))
    return Names(list(names), trace.recording.source_path, trace.recording.mountpoint)
