"""Which rules to set: a search in which every step is a simulation.

Candidates come from where the avoidable misses are. The search starts from the best of several single
directories and of several packings of the cache, adds directories while that pays, drops every rule that does
not earn its place, and narrows those that reach farther than they need to. Then it tries kept rules for what
does not fit, and a bypass for the processes that read most.
"""

import itertools
from collections import Counter
from collections.abc import Callable

from dirprio.analysis.advice.footprints import Footprints
from dirprio.analysis.advice.proposals import Plan, Proposal, main_directory, protecting, with_proposal
from dirprio.analysis.advice.trials import Trials
from dirprio.cache.candidates import (
    Candidate,
    RuleSet,
    includes,
    joined,
    narrowings,
    packings,
    ranked_choices,
    total,
)

MIN_GAIN = 0.01  # the share of the cost without rules that a rule must save
MIN_SPECIAL_GAIN = 0.05  # for a kept rule or a bypass, which suit a changed workload less well
UNLIMITED_BYTES = 1 << 90
_MAX_ROUNDS = 8
_MAX_SPECIAL_RULES = 3


class Search:
    """`base_cost` is that of the whole trace without rules, which `trials` may only estimate."""

    def __init__(self, trials: Trials, footprints: Footprints, base_cost: float) -> None:
        self._trials, self._footprints = trials, footprints
        self._cost = trials.cost
        self._worthwhile = base_cost * MIN_GAIN
        self._special_worthwhile = base_cost * MIN_SPECIAL_GAIN

    def best_plan(self, bypassable: list[str], progress: Callable[[float], None]) -> Plan:
        """`bypassable` holds the processes that a rule may make bypass the cache."""
        plan = self._pruned(protecting(self._protected(progress)))
        plan = self._narrowed(plan)
        alone = self._trials.best_of(self._keeping(Plan()), Plan())
        is_inside = all(any(kept.covers(each.path) for kept in alone) for each in plan)
        if len(plan) > 1 and is_inside and self._cost(alone) <= self._cost(plan):
            plan = alone  # the protected directories were just some of the folders of one dataset
        for _ in range(_MAX_SPECIAL_RULES):
            options = [alone, *self._keeping(plan), *self._bypassing(plan, bypassable)]
            best = self._trials.best_of(options, plan)
            # If no fewer bytes are read, the requests have only been grouped differently, by luck.
            saves_bytes = self._trials.outcome(best).read_bytes < self._trials.outcome(plan).read_bytes
            if not saves_bytes or self._cost(best) >= self._cost(plan) - self._special_worthwhile:
                break
            plan = self._pruned(best)
        return plan

    def _protected(self, progress: Callable[[float], None]) -> RuleSet:
        chosen = RuleSet()
        for round_number in range(_MAX_ROUNDS):
            waste = self._waste(protecting(chosen))
            choices = [each for each in ranked_choices(waste) if total(waste, each) > self._worthwhile]
            choices = [each for each in choices if not any(includes(old, each) for old in chosen)]
            choices = [self._without_idle_subtrees(each, waste) for each in choices]
            options = [joined(chosen, each) for each in choices[: 4 if chosen else 8]]
            if not chosen:
                options += packings(choices, waste, self._footprints.bytes, self._trials.size_bytes)
            best = self._trials.best_of([protecting(each) for each in options], protecting(chosen))
            progress(1 - 0.5 ** (round_number + 1))
            if self._cost(best) >= self._cost(protecting(chosen)) - self._worthwhile:
                break
            chosen = _candidates(best)
        return chosen

    def _without_idle_subtrees(self, choice: Candidate, waste: dict[str, float]) -> Candidate:
        """Only the files directly in a directory, if the rest of its tree is large and never read again."""
        sizes = self._footprints.bytes
        if choice.path in waste and total(waste, choice) == waste[choice.path]:
            return Candidate(choice.path, choice.recursive and total(sizes, choice) < 2 * sizes[choice.path])
        return choice

    def _keeping(self, plan: Plan) -> list[Plan]:
        """The plan with one more directory kept, or with one of its own kept in place of protected."""
        waste = self._waste(plan)
        choices = ranked_choices(waste)[:2]
        kept = [Proposal(each.path, each.recursive, keep=True) for each in choices]
        if main_directory(waste) == "" and choices and total(waste, choices[0]) * 2 < sum(waste.values()):
            kept.append(Proposal("", keep=True))  # the whole mount is one dataset; the ranking leaves it out
        kept += [each._replace(keep=True) for each in sorted(plan) if each.is_plain]
        return [
            with_proposal(plan, each)
            for each in kept
            if sum(seconds for path, seconds in waste.items() if each.covers(path)) > self._special_worthwhile
        ]

    def _bypassing(self, plan: Plan, bypassable: list[str]) -> list[Plan]:
        """The busiest processes, singly and in pairs. Only the best is also tried beside the plan."""
        if (
            any(each.processes for each in plan)
            or sum(self._waste(plan).values()) <= self._special_worthwhile
        ):
            return []
        volumes = self._trials.outcome(plan).bytes_by_process
        busy = [
            name for name in volumes if name in bypassable and volumes[name] * 4 > self._trials.size_bytes
        ]
        reads = self._footprints.read_bytes_by_process
        options = []
        for names in (*itertools.combinations(busy[:3], 1), *itertools.combinations(busy[:3], 2)):
            top = main_directory(sum((reads[name] for name in names), Counter()))
            if top is not None and len(names) < len(reads):  # someone must be left to gain
                options.append(Plan({Proposal(top, processes=tuple(sorted(names)))}))
        best = self._trials.best_of(options, Plan())
        # A second name must earn its place too.
        best = next(
            (each for each in options if self._cost(each) <= self._cost(best) + self._worthwhile), best
        )
        return [best, plan | best]

    def _pruned(self, plan: Plan) -> Plan:
        """Drop rules that save little, but never fall behind the best single rule."""
        limit = self._best_single_cost()
        while len(plan) > 1:
            smaller = self._trials.best_of([plan - {each} for each in sorted(plan)], plan)
            if self._cost(smaller) > min(limit, self._cost(plan) + self._worthwhile):
                break
            plan = smaller
        return plan

    def _narrowed(self, plan: Plan) -> Plan:
        """Prefer the parts of a tree that earn its saving: next time, more of the rest may be read."""
        choices = ranked_choices(self._waste(Plan()))
        limit = self._cost(plan) + self._worthwhile / 2
        for wide in sorted(_candidates(plan)):
            options = narrowings(_candidates(plan), wide, choices, self._footprints.bytes)
            best = self._trials.best_of([protecting(each) for each in options], plan)
            if self._cost(best) <= min(limit, self._best_single_cost(protecting([wide]))):
                plan = best
        return plan

    def _best_single_cost(self, other_than: Plan | None = None) -> float:
        return min(
            self._cost(each) for each in self._trials.tried_plans() if len(each) <= 1 and each != other_than
        )

    def _waste(self, plan: Plan) -> dict[str, float]:
        """For each directory, the cost of the misses that a cache of unlimited size would not have."""
        unavoidable = self._trials.outcome(Plan(), UNLIMITED_BYTES).seconds_by_directory
        return {
            path: extra
            for path, seconds in self._trials.outcome(plan).seconds_by_directory.items()
            if (extra := seconds - unavoidable.get(path, 0)) > seconds * 1e-9
        }


def _candidates(plan: Plan) -> RuleSet:
    return RuleSet(Candidate(each.path, each.recursive) for each in plan)
