"""Which directories to protect: a search in which every step is a simulation.

Candidates come from where the misses are. The search starts from the best of several single directories
and of several packings of the cache, adds directories while that pays, drops every rule that does not
earn its place, and narrows those that reach farther than they need to.
"""

import dataclasses
import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from dirprio.analysis.simulation.design import Design
from dirprio.analysis.simulation.devices import Device, Measurement, Traffic
from dirprio.analysis.simulation.simulator import Simulator
from dirprio.analysis.simulation.sweep import choose_device
from dirprio.analysis.simulation.workers import core_count, run_all
from dirprio.analysis.traces.events import READ, Event, as_events, transferred_bytes
from dirprio.analysis.traces.trace import Trace
from dirprio.cache.blocks import block_length, block_span
from dirprio.cache.candidates import (
    RuleSet,
    includes,
    joined,
    narrowings,
    packings,
    ranked_choices,
    total,
)
from dirprio.cache.rules import Rule
from dirprio.errors import DirprioError

SEARCH_EVENTS = 1_000_000  # the search sees this many; the figures always come from the whole trace
MIN_GAIN = 0.01  # the share of the cost without rules that a rule must save
_MAX_ROUNDS = 8


class Outcome(NamedTuple):
    """Source reads under one plan."""

    reads: Counter[str]  # for the chosen process, by directory
    read_bytes: Counter[str]
    by_process: Counter[str]  # bytes, for every process


def advise(
    trace: Trace,
    design: Design,
    process: str | None = None,
    device_name: str | None = None,
    progress: Callable[[float], None] = lambda share: None,
) -> dict[str, Any]:
    """The rules, best first, with the source's load without and with them. Paths are the trace's."""

    def whole_trace() -> Iterator[list[Event]]:
        return (as_events(batch, design.block_size_bytes) for batch in trace.batches(design.block_size_bytes))

    events, is_complete, measurement = _survey(whole_trace(), design.block_size_bytes, process)
    device = choose_device(device_name, measurement)
    search = _Search(lambda: [events], design, process, device)
    footprints = _footprints(events, design.block_size_bytes, process)
    plan = search.best_plan(footprints, progress)
    proof = search if is_complete else _Search(whole_trace, design, process, device)
    proof.run([plan, RuleSet(), *(plan - {choice} for choice in plan)])
    if proof.cost(plan) > proof.cost(RuleSet()) * (1 - MIN_GAIN):
        plan = RuleSet()
    before, after = proof.load(RuleSet()), proof.load(plan)
    rules = [
        {
            "path": choice.path,
            "recursive": choice.recursive,
            "footprint_bytes": sum(size for path, size in footprints.bytes.items() if choice.covers(path)),
            "saved_bytes": proof.load(plan - {choice})["source_read_bytes"] - after["source_read_bytes"],
        }
        for choice in sorted(plan, key=lambda choice: (-proof.cost(plan - {choice}), choice))
    ]
    return {
        "rules": rules,
        "size_bytes": design.size_bytes,
        "block_size_bytes": design.block_size_bytes,
        "policy": design.policy,
        "process": process,
        "estimated_with": device.name,
        "without_rules": before,
        "with_rules": after,
        "saved_bytes": before["source_read_bytes"] - after["source_read_bytes"],
    }


def _survey(
    batches: Iterable[list[Event]], block_size_bytes: int, process: str | None
) -> tuple[list[Event], bool, Measurement]:
    """The events to search, whether they stand for the whole trace, and the trace's service times."""
    events: list[Event] = []
    measurement, readers = Measurement(), Counter[str]()
    is_complete, repeats, last = True, 0, None
    for batch in batches:
        measurement.feed(batch)
        readers.update(event.process for event in batch if event.op == READ)
        if len(events) >= SEARCH_EVENTS:
            is_complete = False
            continue
        for event in batch:
            first = event.offset // block_size_bytes
            is_small = event.op == READ and (event.offset + event.length - 1) // block_size_bytes == first
            this = (event.file, first) if is_small and transferred_bytes(event) else None
            repeats = repeats + 1 if this and this == last else 0
            last = this
            if repeats < 2:  # after a miss and a hit, more hits in a row change nothing under any policy
                events.append(event)
    if not any(event.path for event in events):
        raise DirprioError(
            "the trace names no files, so it has no directories; make one with `dirprio record`"
        )
    if process is not None and process not in readers:
        names = ", ".join(name for name, _ in readers.most_common(12) if name) or "not named"
        raise DirprioError(f"no process called {process!r} reads in the trace; its readers are {names}")
    return events, is_complete, measurement


def _directory_of(path: str) -> str:
    return os.path.dirname(os.path.normpath(path)) if path else ""


class _Footprints(NamedTuple):
    """The distinct blocks that are read in each directory, and those that the chosen process reads first."""

    bytes: Counter[str]
    first_reads: Counter[str]
    first_bytes: Counter[str]


def _footprints(events: list[Event], block_size_bytes: int, process: str | None) -> _Footprints:
    found = _Footprints(Counter(), Counter(), Counter())
    seen: set[tuple[str, int]] = set()
    for event in events:
        span = block_span(event.offset, transferred_bytes(event), block_size_bytes)
        if new := [index for index in span if (event.file, index) not in seen]:
            seen.update((event.file, index) for index in new)
            if event.op == READ:
                directory = _directory_of(event.path)
                size = sum(block_length(index, event.file_size_bytes, block_size_bytes) for index in new)
                found.bytes[directory] += size
                if process in (None, event.process):
                    found.first_reads[directory] += 1
                    found.first_bytes[directory] += size
    return found


class _Search:
    def __init__(
        self,
        batches: Callable[[], Iterable[list[Event]]],
        design: Design,
        process: str | None,
        device: Device,
    ) -> None:
        self._batches, self._design, self._process, self._device = batches, design, process, device
        self._outcomes: dict[RuleSet, Outcome] = {}

    def best_plan(self, footprints: _Footprints, progress: Callable[[float], None]) -> RuleSet:
        plan = RuleSet()
        self.run([plan])
        worthwhile = self.cost(plan) * MIN_GAIN
        for round_number in range(_MAX_ROUNDS):
            waste = self._waste(plan, footprints)
            choices = [each for each in ranked_choices(waste) if total(waste, each) > worthwhile]
            choices = [each for each in choices if not any(includes(old, each) for old in plan)]
            trials = [joined(plan, each) for each in choices[: 4 if plan else 8]]
            if not plan:
                trials += packings(choices, waste, footprints.bytes, self._design.size_bytes)
            best = self._best_of(trials, plan)
            progress(1 - 0.5 ** (round_number + 1))
            if self.cost(best) >= self.cost(plan) - worthwhile:
                break
            plan = best
        return self._narrowed(self._pruned(plan, worthwhile), footprints, worthwhile)

    def run(self, plans: Iterable[RuleSet]) -> None:
        new = [plan for plan in dict.fromkeys(plans) if plan not in self._outcomes]
        self._outcomes.update(zip(new, run_all(self._simulate, new, core_count()), strict=True))

    def cost(self, plan: RuleSet) -> float:
        outcome = self._outcomes[plan]
        return self._price(outcome.reads.total(), outcome.read_bytes.total())

    def load(self, plan: RuleSet) -> dict[str, Any]:
        outcome = self._outcomes[plan]
        return {
            "source_reads": outcome.reads.total(),
            "source_read_bytes": outcome.read_bytes.total(),
            "source_read_seconds": self.cost(plan),
            "all_source_read_bytes": outcome.by_process.total(),
            "source_read_bytes_by_process": dict(outcome.by_process.most_common()),
        }

    def _price(self, reads: int, read_bytes: int) -> float:
        return self._device.read.seconds(Traffic(reads, reads, read_bytes))

    def _best_of(self, trials: list[RuleSet], default: RuleSet) -> RuleSet:
        self.run(trials)
        return min(trials, key=lambda plan: (self.cost(plan), len(plan)), default=default)

    def _pruned(self, plan: RuleSet, worthwhile: float) -> RuleSet:
        """Drop rules that save little, but never fall behind the best single rule."""
        limit = min((self.cost(each) for each in self._outcomes if len(each) <= 1), default=0.0)
        while len(plan) > 1:
            smaller = self._best_of([plan - {choice} for choice in sorted(plan)], plan)
            if self.cost(smaller) > min(limit, self.cost(plan) + worthwhile):
                break
            plan = smaller
        return plan

    def _narrowed(self, plan: RuleSet, footprints: _Footprints, worthwhile: float) -> RuleSet:
        """Prefer the parts of a tree that earn its saving: next time, more of the rest may be read."""
        choices = ranked_choices(self._waste(RuleSet(), footprints))
        limit = self.cost(plan) + worthwhile / 2
        for wide in sorted(plan):
            best = self._best_of(list(narrowings(plan, wide, choices, footprints.bytes)), plan)
            rivals = (self.cost(each) for each in self._outcomes if len(each) <= 1 and wide not in each)
            if self.cost(best) <= min(limit, *rivals):
                plan = best
        return plan

    def _waste(self, plan: RuleSet, footprints: _Footprints) -> dict[str, float]:
        """For each directory, the cost of the misses that are not a block's first."""
        outcome = self._outcomes[plan]
        return {
            path: self._price(max(0, outcome.reads[path] - footprints.first_reads[path]), extra)
            for path, size in outcome.read_bytes.items()
            if (extra := size - footprints.first_bytes[path]) > 0
        }

    def _simulate(self, plan: RuleSet) -> Outcome:
        rules = tuple(Rule(os.fsencode(choice.path), choice.recursive) for choice in plan)
        simulator = Simulator(dataclasses.replace(self._design, rules=rules))
        fetches: dict[str, list[int]] = {}
        outcome = Outcome(Counter(), Counter(), Counter())

        def note(cause: Event, size_bytes: int) -> None:
            outcome.by_process[cause.process] += size_bytes
            if self._process is None or self._process == cause.process:
                sums = fetches.get(cause.path) or fetches.setdefault(cause.path, [0, 0])
                sums[0] += 1
                sums[1] += size_bytes

        simulator.on_fetch = note
        for batch in self._batches():
            simulator.feed(batch)
        for path, (reads, size_bytes) in fetches.items():
            outcome.reads[_directory_of(path)] += reads
            outcome.read_bytes[_directory_of(path)] += size_bytes
        return outcome
