"""From strace's lines to whole system calls, each under the right process and after the fork that made it."""

import codecs
import os
import re
from collections.abc import Iterator
from typing import NamedTuple

from dirprio.analysis.traces.lines import BadLine, numbered
from dirprio.analysis.traces.reading import ReadPass

EXIT = "+++"  # as the name of a call: the process has gone
FORKS = frozenset(("fork", "vfork", "clone", "clone3"))
_FIRST_PROCESS = ""  # on standard error, strace gives no PID while it follows just one process
_DAY_SECONDS = 86_400

LINE = re.compile(
    r"\s*(?:\[pid\s+(?P<bracketed>\d+)(?:<[^>]*>)?\]\s+|(?P<pid>\d+)(?:<(?P<name>[^>]*)>)?\s+)?"
    r"(?:(?P<time>\d\d:\d\d:\d\d(?:\.\d+)?|\d{1,12}\.\d+)\s+(?:\(\+\s*[\d.]+\)\s+)?)?"
    r"(?:\[\s*[0-9a-f?]+\]\s+){0,2}"  # the call's number with -n, and its address with -i
    r"(?:(?P<call>[a-z_][a-z0-9_]*|\?\?\?)\(|<\.\.\. (?P<resumed>[a-z0-9_?]+) resumed> ?"
    r"|(?P<event>\+\+\+|---) )"
)
_RESULT = re.compile(r"\)\s+= (?=[-?\d])")
_SUSPENDED = re.compile(r" ?<(?:unfinished|detached|pid changed to \d+) \.\.\.>\s*$")
_ATTACHED = re.compile(r"(?:\S*strace: )?Process (\d+) (?:attached|detached).*$")
# Stacks from -k, dumps from -e read=, strace's remarks, and the table of -C.
_ASIDE = re.compile(
    r"\s*(?:$|[>|*] |#|\S*strace: |(?:\d+\s+)?(?:[\d:.]+\s+)?\[ Process PID=|% time|-{5}|System call usage"
    r"|\d+\.\d\d\s+\d+\.\d+\s)"
)
_ARGUMENT = re.compile(r"""\s*((?:"(?:[^"\\]|\\.)*+"|<(?:[^<>]|<[^<>]*>)*+>|\[[^\[\]"]*\]|[^,"])*+)(?:,|$)""")


class Call(NamedTuple):
    line_number: int
    pid: str
    process_name: str  # given only with -Y
    time_seconds: float | None
    name: str
    arguments: str
    result: str


def split_arguments(text: str) -> list[str]:
    """Commas inside strings and paths do not split. Those of a structure do, so count from either end."""
    return [match[1] for match in _ARGUMENT.finditer(text) if match[0]]


def unescape(text: str) -> str:
    """A path as the filesystem has it. strace writes odd bytes as C does."""
    return os.fsdecode(codecs.escape_decode(os.fsencode(text))[0]) if "\\" in text else text


def is_call(line: str) -> bool:
    match = LINE.match(line)
    return bool(match and not match["event"] and (_RESULT.search(line) or _SUSPENDED.search(line)))


class CallReader:
    def __init__(self, reading: ReadPass) -> None:
        self._reading = reading
        self._unfinished: dict[str, Call] = {}  # by PID
        self._interrupted: Call | None = None  # other output broke into its line, and the rest is to come
        self._is_mixed_with_output = False  # the trace went to standard error, with the programs' own
        self._alive: dict[str, None] = {}  # in the order in which they appeared
        self._announced: set[str] = set()
        self._first_pid: str | None = None  # the PID of _FIRST_PROCESS, once it has shown
        self._awaiting_fork: dict[str, list[Call]] = {}  # by the PID of a child whose fork has not returned
        self._clock_seconds = self._days_seconds = 0.0

    def __iter__(self) -> Iterator[Call]:
        for number, line in numbered(self._reading.chunks()):
            if call := self._parse(number, line):
                yield from self._in_order(call)
        for pid in list(self._awaiting_fork):
            yield from self._release(pid)
        if lost := len(self._unfinished) + bool(self._interrupted):
            self._reading.left_out["calls that had not returned when the trace ended"] += lost

    def _parse(self, number: int, line: str) -> Call | None:
        if "tached" in line and (attached := _ATTACHED.search(line)) and not is_call(line):
            self._announced.add(attached[1])
            line = line[: attached.start()]
        if not (match := LINE.match(line)):
            return self._parse_other(number, line)
        bracketed, pid, process_name, time, name, resumed, event = match.groups("")
        if not pid:
            self._is_mixed_with_output = True
            pid = self._identify(bracketed, bool(resumed))
        rest = line[match.end() :]
        call = Call(number, pid, process_name, self._seconds(time) if time else None, name, "", "")
        if event == EXIT:
            return self._exit(call, rest)
        if resumed:
            begun = self._unfinished.pop(pid, None)
            if begun is None or begun.name != resumed:
                self._reading.left_out["calls that had begun before the trace did"] += 1
                return None
            call = begun
        return None if event else self._continue(call, rest)

    def _parse_other(self, number: int, line: str) -> Call | None:
        if self._interrupted and (_RESULT.search(line) or _SUSPENDED.search(line)):
            call, self._interrupted = self._interrupted, None
            return self._continue(call, line)
        if _ASIDE.match(line):
            return None
        if not self._is_mixed_with_output:
            raise BadLine(number, f"{line[:60]!r} is not a line of strace")
        self._reading.left_out["lines that are not strace's (its -o keeps them apart)"] += 1
        return None

    def _continue(self, call: Call, text: str) -> Call | None:
        """Add text to a call, and return it if that was its end."""
        if text.rstrip().endswith("...>") and (suspended := _SUSPENDED.search(text)):
            self._unfinished[call.pid] = call._replace(arguments=call.arguments + text[: suspended.start()])
            return None
        equals = text.rfind(" = ")
        while equals >= 0 and not text[:equals].rstrip().endswith(")"):  # it was in the result's path
            equals = text.rfind(" = ", 0, equals)
        if equals < 0:
            if self._interrupted:
                self._reading.left_out["calls whose line is cut short"] += 1
            self._interrupted = call._replace(arguments=call.arguments + text)
            return None
        return Call(*call[:5], call.arguments + text[:equals].rstrip()[:-1], text[equals + 3 :])

    def _exit(self, call: Call, text: str) -> Call | None:
        self._unfinished.pop(call.pid, None)
        if thread := re.match(r"superseded by execve in pid (\d+)", text):  # it goes on under this PID
            if begun := self._unfinished.pop(thread[1], None):
                self._unfinished[call.pid] = begun._replace(pid=call.pid)
            call = call._replace(pid=thread[1])
        return call._replace(name=EXIT)

    def _identify(self, pid: str, is_resumed: bool) -> str:
        """On standard error, the first process is nameless at first, and so is the last one left."""
        if not pid:
            return next(iter(self._alive), _FIRST_PROCESS)
        if self._first_pid is None and _FIRST_PROCESS in self._alive:
            is_known = pid in self._alive or pid in self._announced or pid in self._awaiting_fork
            if not is_known and (is_resumed or not self._is_forking()):
                self._first_pid = pid
        return _FIRST_PROCESS if pid == self._first_pid else pid

    def _is_forking(self) -> bool:
        return any(call.name in FORKS for call in self._unfinished.values())

    def _in_order(self, call: Call) -> Iterator[Call]:
        """A child's calls can be printed before the fork that names it has returned. Those must wait."""
        if call.pid not in self._alive and (call.pid in self._awaiting_fork or self._is_forking()):
            self._awaiting_fork.setdefault(call.pid, []).append(call)
            return
        yield from self._emit(call)
        if self._awaiting_fork and not self._is_forking():  # no parent is left to claim them
            for pid in list(self._awaiting_fork):
                yield from self._release(pid)

    def _emit(self, call: Call) -> Iterator[Call]:
        if call.name == EXIT:
            self._alive.pop(call.pid, None)
        else:
            self._alive[call.pid] = None
        yield call
        if call.name in FORKS and (child := child_of(call)):
            self._alive[child] = None
            yield from self._release(child)

    def _release(self, pid: str) -> Iterator[Call]:
        for call in self._awaiting_fork.pop(pid, []):
            yield from self._emit(call)

    def _seconds(self, text: str) -> float:
        if ":" in text:  # the time of day, with -t or -tt
            hours, minutes, rest = text.split(":")
            seconds = int(hours) * 3600 + int(minutes) * 60 + float(rest) + self._days_seconds
            if seconds < self._clock_seconds - _DAY_SECONDS / 2:
                self._days_seconds += _DAY_SECONDS
                seconds += _DAY_SECONDS
        elif (seconds := float(text)) < _DAY_SECONDS:  # since the line before, with -r
            seconds += self._clock_seconds
        self._clock_seconds = seconds
        return seconds


def child_of(fork: Call) -> str | None:
    """In a PID namespace, --pidns-translation adds the number that the child's lines carry."""
    match = re.match(r"([1-9]\d*)(?:<[^>]*>)?(?: /\* (\d+) in strace)?", fork.result)
    return match and (match[2] or match[1])
