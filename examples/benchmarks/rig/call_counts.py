"""Counting a FUSE daemon's requests and system calls from outside, with strace, so any daemon will do."""

import collections
import contextlib
import re
import signal
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from dirprio.drivers.protocol import Op
from dirprio.errors import DirprioError

from . import tools
from .arena import Arena

_CALL = re.compile(r"(\w+)\(")
# A request begins with its length and its opcode, four bytes each.
_REQUEST = re.compile(r'readv?\(\d+</dev/fuse[^"]*"(?:\\x..){4}((?:\\x..){4})".* = [1-9]')
_OPCODES = {op.value: op.name for op in Op}


@dataclass
class Counts:
    requests: collections.Counter[str] = field(default_factory=collections.Counter)
    calls: collections.Counter[str] = field(default_factory=collections.Counter)

    def add(self, strace_lines: Iterable[str]) -> None:
        for line in strace_lines:
            if call := _CALL.match(line):
                self.calls[call[1]] += 1
            if request := _REQUEST.match(line):
                opcode = int.from_bytes(bytes.fromhex(request[1].replace("\\x", "")), "little")
                self.requests[_OPCODES.get(opcode, f"opcode {opcode}")] += 1


@contextlib.contextmanager
def counting(arena: Arena) -> Iterator[Counts]:
    """Count for the processes that are in the arena now. The counts are filled in at the end."""
    counts, folder, daemons = Counts(), arena.new_path("calls"), arena.cgroup.members()
    folder.mkdir()
    command = ["strace", "-qq", "-ff", "-y", "-x", "-s8", "-o", str(folder / "thread")]
    with arena.running(*command, *(f"--attach={pid}" for pid in daemons)) as strace:
        tools.wait_for(lambda: strace.poll() is not None or all(map(_is_traced, daemons)), "strace to attach")
        if strace.poll() is not None:
            raise DirprioError(f"strace failed: {strace.communicate()[1].strip()}")
        yield counts
        strace.send_signal(signal.SIGINT)
        strace.communicate()
    for log in folder.iterdir():
        with open(log, errors="replace") as lines:
            counts.add(lines)
    if not counts.requests:
        raise DirprioError("strace saw no read of /dev/fuse, so the requests cannot be counted")


def _is_traced(pid: int) -> bool:
    try:
        return all(
            "TracerPid:\t0\n" not in path.read_text() for path in Path(f"/proc/{pid}").glob("task/*/status")
        )
    except (FileNotFoundError, ProcessLookupError):  # a thread has just ended
        return False
