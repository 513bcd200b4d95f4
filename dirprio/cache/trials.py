"""The search for a better set of automatic rules: `advise`'s candidates, each tried on the sample."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import islice

from dirprio.cache.candidates import Candidate, RuleSet, includes, joined, packings, ranked_choices, total
from dirprio.cache.sample import Plan, Use, missed_reads

MAX_RULES = 32
MIN_GAIN = 0.03  # the share of the source's bytes that a change must save
_MIN_RULE_GAIN = 0.005  # the same, for each new rule within a change
# Where nothing can be gained, luck must not change the rules. A gain's square must exceed its variance this
# many times, and more for each further rule, since the rules were picked for doing well on these very uses.
_SIGNIFICANCE, _SIGNIFICANCE_PER_RULE = 9, 3
_MARGIN = 0.03  # of the cache, which rules must do without: a loop that only just fits is easily upset
_MAX_KEPT_SHARE = 0.85  # of the cache: a larger directory is taken for a scan, however often it comes round
_MOST_CANDIDATES, _TRIED_SINGLY = 40, 3


class Trials:
    """Plans tried on the same uses. The first `warm_up` of them fill the cache, and only the rest count."""

    def __init__(self, uses: Sequence[Use], warm_up: int, size_bytes: int, policy: str) -> None:
        self._uses = uses
        self._warm_up = warm_up
        self._size_bytes = size_bytes
        self._policy = policy
        self._missed: dict[Plan, set[int]] = {}
        self._warm_up_cost: dict[Plan, int] = {}

    def missed(self, plan: Plan) -> set[int]:
        if plan not in self._missed:
            size_bytes = int(self._size_bytes * (1 - _MARGIN)) if plan.members() else self._size_bytes
            positions = missed_reads(self._uses, plan, size_bytes, self._policy)
            self._missed[plan] = {at for at in positions if at >= self._warm_up}
            self._warm_up_cost[plan] = self._bytes(positions - self._missed[plan])
        return self._missed[plan]

    def cost(self, plan: Plan) -> int:
        return self._bytes(self.missed(plan))

    def does_harm(self, plan: Plan) -> bool:
        """Whether it is worse than no rules over all the uses: those that count may not show all the work."""
        return self.cost(plan) + self._warm_up_cost[plan] > self.cost(Plan()) + self._warm_up_cost[Plan()]

    def is_reread(self, position: int) -> bool:
        """Whether a use reads a block that the trials have seen before, so that it could hit."""
        use = self._uses[position]
        return 0 < use.gap <= position and not use.is_write

    def saving(self, plan: Plan, member: Candidate) -> float:
        """The share of the source's bytes that one rule of a plan saves."""
        return 1 - self.cost(plan) / max(1, self.cost(plan.without(member)))

    def beats(self, challenger: Plan, holder: Plan) -> bool:
        differing = self.missed(challenger) ^ self.missed(holder)
        variance = sum(self._uses[at].size_bytes ** 2 for at in differing)
        new_rules = len(set(challenger.members()) - set(holder.members()))
        luck_bytes = math.sqrt(variance * (_SIGNIFICANCE + _SIGNIFICANCE_PER_RULE * max(0, new_rules - 1)))
        gain_bytes = self.cost(holder) - self.cost(challenger)
        return gain_bytes > max(MIN_GAIN * self.cost(holder), luck_bytes)

    def waste(self, plan: Plan) -> dict[str, float]:
        """For each directory, the bytes that are read again and miss."""
        wasted: dict[str, float] = {}
        for use in (self._uses[at] for at in self.missed(plan) if self.is_reread(at)):
            wasted[use.directory] = wasted.get(use.directory, 0) + use.size_bytes
        return wasted

    def _bytes(self, positions: set[int]) -> int:
        return sum(self._uses[at].size_bytes for at in positions)


class Search:
    """`sizes` are the directories' footprints, and `is_allowed` says which may have a rule."""

    def __init__(
        self, trials: Trials, sizes: Counter[str], size_bytes: int, is_allowed: Callable[[Candidate], bool]
    ) -> None:
        self._trials = trials
        self._sizes = sizes
        self._size_bytes = size_bytes
        self._is_allowed = is_allowed

    def best_plan(self, current: Plan) -> Plan:
        """The current plan, unless another is clearly better."""
        trials = self._trials
        if sum(trials.waste(current).values()) <= MIN_GAIN * trials.cost(current):
            return current
        best = self._simplest_of_best([current, *map(Plan, self._rule_sets(current))], current)
        best = self._simplest_of_best([current, best, *self._with_kept(Plan(best.protected))], current)
        if not trials.beats(best, current):
            return current
        for member in best.members():
            if member not in current.members() and trials.saving(best, member) < _MIN_RULE_GAIN:
                best = best.without(member)
        return best if trials.beats(best, current) else current

    def _rule_sets(self, current: Plan) -> Iterator[RuleSet]:
        """No rules; the current ones, with more and with fewer; and sets that begin afresh."""
        held = current.protected
        yield RuleSet()
        yield held
        if held:
            waste = self._trials.waste(Plan(held))
            yield held - {max(sorted(held), key=lambda each: total(waste, each))}
            choices = [each for each in self._choices(waste) if not any(includes(old, each) for old in held)]
            yield from (joined(held, each) for each in choices[:_TRIED_SINGLY])
            room_bytes = self._size_bytes - sum(total(self._sizes, each) for each in held)
            for packed in packings(choices, waste, self._sizes, int(room_bytes)):
                yield packed | {old for old in held if not any(includes(new, old) for new in packed)}
        waste = self._trials.waste(Plan())
        choices = self._choices(waste)
        yield from (RuleSet([each]) for each in choices[:_TRIED_SINGLY])
        yield from packings(choices, waste, self._sizes, self._size_bytes)

    def _with_kept(self, plan: Plan) -> Iterator[Plan]:
        """The plan, with the room that it leaves given to a directory that would fit but for the others."""
        for choice in self._choices(self._trials.waste(plan))[:_TRIED_SINGLY] if plan.protected else ():
            overlaps = any(includes(old, choice) or old.path == choice.path for old in plan.protected)
            if not overlaps and total(self._sizes, choice) <= _MAX_KEPT_SHARE * self._size_bytes:
                yield Plan(plan.protected, choice)

    def _choices(self, waste: dict[str, float]) -> list[Candidate]:
        """One that covers all the work is left out: protecting everything protects nothing."""
        choices = (each for each in ranked_choices(waste) if not all(map(each.covers, self._sizes)))
        return list(islice(filter(self._is_allowed, choices), _MOST_CANDIDATES))

    def _simplest_of_best(self, plans: list[Plan], current: Plan) -> Plan:
        """Of the plans that cost about the least, the one with the fewest changes."""
        cost = self._trials.cost
        plans = [
            plan
            for plan in plans
            if plan == current or (len(plan.members()) <= MAX_RULES and not self._trials.does_harm(plan))
        ]
        limit = min(map(cost, plans)) * (1 + MIN_GAIN / 2)
        return min(
            (plan for plan in plans if cost(plan) <= limit),
            key=lambda plan: (len(set(plan.members()) ^ set(current.members())), cost(plan)),
        )
