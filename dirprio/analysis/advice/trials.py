"""Simulating plans over a trace or a sample of it, each once, and pricing what reaches the source."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from dirprio.analysis.advice.footprints import directory_of
from dirprio.analysis.advice.proposals import Plan
from dirprio.analysis.simulation.associativity import TracedFile
from dirprio.analysis.simulation.design import Design
from dirprio.analysis.simulation.devices import Cost
from dirprio.analysis.simulation.simulator import Simulator
from dirprio.analysis.simulation.workers import run_all
from dirprio.analysis.traces.events import Columns

_EVENT_WORK, _HIT_WORK = 0.2, 0.05  # what the simulator spends on each, where a miss or a write takes 1


class Goal(NamedTuple):
    """What is to be least: the source's time for the reads of one process, or of all."""

    cost: Cost
    process: str | None


class Workload(NamedTuple):
    """A trace, or a sample in which each event stands for several."""

    batches: Iterable[Columns]
    shrink_factor: int = 1  # one block in this many is kept, and the cache is as much smaller
    weights: Sequence[tuple[float, float]] | None = None  # for each event: (of its requests, of its bytes)


class Trial(NamedTuple):
    plan: Plan
    size_bytes: int


@dataclass
class Outcome:
    """Reads from the source. All but `bytes_by_process` count only those of the goal's process."""

    reads: float = 0
    read_bytes: float = 0
    seconds: float = 0
    seconds_by_directory: dict[str, float] = field(default_factory=dict)
    bytes_by_process: dict[str, float] = field(default_factory=dict)  # the largest first
    seconds_by_batch: list[float] = field(default_factory=list)
    work_by_batch: list[float] = field(default_factory=list)  # what it took to simulate, in misses


class Trials:
    def __init__(self, workload: Workload, design: Design, goal: Goal, jobs: int) -> None:
        self.size_bytes = design.size_bytes
        self.outcomes: dict[Trial, Outcome] = {}
        self._workload, self._design, self._goal, self._jobs = workload, design, goal, jobs

    def run(self, trials: Iterable[Trial]) -> None:
        """Simulate those that are new, side by side."""
        new = [trial for trial in dict.fromkeys(trials) if trial not in self.outcomes]
        self.outcomes.update(zip(new, run_all(self.simulate, new, self._jobs), strict=True))

    def outcome(self, plan: Plan, size_bytes: int | None = None) -> Outcome:
        trial = Trial(plan, size_bytes or self.size_bytes)
        self.run([trial])
        return self.outcomes[trial]

    def cost(self, plan: Plan, size_bytes: int | None = None) -> float:
        return self.outcome(plan, size_bytes).seconds

    def best_of(self, plans: Sequence[Plan], default: Plan) -> Plan:
        self.run(Trial(plan, self.size_bytes) for plan in plans)
        return min(plans, key=lambda plan: (self.cost(plan), len(plan)), default=default)

    def tried_plans(self) -> list[Plan]:
        return [trial.plan for trial in self.outcomes if trial.size_bytes == self.size_bytes]

    def simulate(self, trial: Trial) -> Outcome:
        outcome, weights, wanted = Outcome(), self._workload.weights, self._goal.process
        request_seconds = self._goal.cost.request_seconds + self._goal.cost.seek_seconds
        byte_seconds = self._goal.cost.byte_seconds
        seconds_by_path: defaultdict[str, float] = defaultdict(float)
        bytes_by_process: defaultdict[str, float] = defaultdict(int)

        def count(file: TracedFile, process: str, size_bytes: int) -> None:
            reads, byte_weight = weights[simulator.position - 1] if weights else (1, 1)
            read_bytes = size_bytes * byte_weight
            bytes_by_process[process] += read_bytes
            if wanted is None or process == wanted:
                seconds = reads * request_seconds + read_bytes * byte_seconds
                outcome.reads += reads
                outcome.read_bytes += read_bytes
                outcome.seconds += seconds
                seconds_by_path[file.path] += seconds

        simulator = Simulator(self._design_for(trial), on_fetch=count)
        counts, seconds_before, work_before = simulator.counts, 0.0, 0.0
        for batch in self._workload.batches:
            simulator.feed(batch)
            work: float = counts.misses + counts.write_hits + counts.write_misses
            work += simulator.position * _EVENT_WORK + counts.hits * _HIT_WORK
            outcome.seconds_by_batch.append(outcome.seconds - seconds_before)
            outcome.work_by_batch.append(work - work_before)
            seconds_before, work_before = outcome.seconds, work
        for path, seconds in seconds_by_path.items():
            directory = directory_of(path)
            outcome.seconds_by_directory[directory] = outcome.seconds_by_directory.get(directory, 0) + seconds
        outcome.bytes_by_process = dict(sorted(bytes_by_process.items(), key=lambda each: -each[1]))
        return outcome

    def _design_for(self, trial: Trial) -> Design:
        factor, overhead = self._workload.shrink_factor, self._design.overhead
        return dataclasses.replace(
            self._design,
            size_bytes=trial.size_bytes // factor,
            rules=tuple(proposal.rule() for proposal in sorted(trial.plan)),
            overhead=overhead
            and dataclasses.replace(overhead, allowance_bytes=overhead.allowance_bytes // factor),
        )
