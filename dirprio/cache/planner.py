"""When to look for better automatic rules, and when a rule lapses. Time is counted in sampled uses.

The cost of a search follows the waste that it could end. With no block read again in vain there is none, and
while searches change nothing each waits three times as long as the last, until the waste moves somewhere new.
"""

import math
import statistics
from collections import Counter, deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from dirprio.cache.candidates import Candidate
from dirprio.cache.sample import WINDOW_USES, Plan, Use, Window, footprints
from dirprio.cache.trials import Search, Trials

_FIRST_WAIT, _LONGEST_WAIT = 16, 1 << 15  # in wasted reads
_MOST_TURNOVERS_SCORED = 8  # of the cache, unless one cycle of the work is longer
_PAUSES_TO_LAPSE = 3  # a rule lapses when it has gone unread for this many of its longest pauses
_MAX_PATIENCE = 16
_SCALE_STEP, _SCALE_RANGE = 1.1, (0.7, 1.4)


@dataclass
class _Standing:
    """How a rule in force has been used."""

    saving: float  # the share of the source's bytes that it saved in its trial
    last_read: int
    longest_pause: int


class Planner:
    """Takes sampled uses in, and holds the `plan` that they call for."""

    def __init__(self, policy: str, is_allowed: Callable[[Candidate], bool] = lambda _: True) -> None:
        self.plan = Plan()
        self.searches = 0
        self._policy = policy
        self._is_allowed = is_allowed
        self._window = Window()
        self._standings: dict[Candidate, _Standing] = {}
        self._changed_at = 0
        self._scale = 1.0  # corrects the miniature cache for a sample that is a little too large or small
        self._patience = 1  # stretches every look back; it doubles when a dropped rule is wanted again
        self._dropped_at: dict[tuple[Candidate, bool], int] = {}
        self._gaps: deque[int] = deque(maxlen=64)  # of the latest wasted reads
        self._wasted, self._wait = 0, _FIRST_WAIT  # since the last search, and until the next
        self._steady_since = 0
        # Wasted reads by directory: in the stretch that the last search scored, and in the present one.
        self._usual_waste, self._present_waste = Counter[str](), Counter[str]()
        self._stretch, self._stretch_ends = WINDOW_USES, WINDOW_USES

    def saving(self, member: Candidate) -> float:
        return self._standings[member].saving

    def observe(self, uses: Iterable[Use]) -> None:
        window, read = self._window, set()
        for use in uses:
            if window.add(use) and use.missed and use.gap:
                self._wasted += 1
                self._gaps.append(use.gap)
                self._present_waste[use.directory] += 1
            if not use.is_write:
                read.add(use.directory)
        for member, standing in self._standings.items():
            if any(map(member.covers, read)):
                standing.longest_pause = max(standing.longest_pause, window.clock - standing.last_read)
                standing.last_read = window.clock

    def decide(self, size_bytes: int, blocks: int, may_search: bool = True) -> None:
        """Bring the plan up to date, for a miniature cache of this size that holds about this many blocks."""
        now = self._window.clock
        for member, standing in list(self._standings.items()):
            pause = min(max(standing.longest_pause, blocks), WINDOW_USES)
            if now - standing.last_read > _PAUSES_TO_LAPSE * pause * self._patience:
                self.drop(member)
                self._steady_since = now
        if self._waste_has_moved(blocks):
            self._wait, self._steady_since = _FIRST_WAIT, now
        if self._wasted >= self._wait and size_bytes and may_search:
            self._wasted, self._wait = 0, min(3 * self._wait, _LONGEST_WAIT)
            self._search(size_bytes, blocks)
        if now >= self._stretch_ends:
            self._present_waste, self._stretch_ends = Counter(), now + self._stretch

    def drop(self, member: Candidate) -> None:
        self._adopt(self.plan.without(member), {})

    def resample(self, old_stride: int, stride: int) -> None:
        """The stride has changed. Forget the uses that it leaves out, or all if it takes in new blocks."""
        uses = self._window.latest(WINDOW_USES) if stride > old_stride else []
        self._window = Window()
        for use in uses:
            if not use.key % stride:
                self._window.add(use)
        now = self._changed_at = self._steady_since = self._stretch_ends = self._window.clock
        self._wasted, self._wait, self._scale = 0, _FIRST_WAIT, 1.0
        self._gaps.clear()
        self._dropped_at.clear()
        for standing in self._standings.values():
            standing.last_read = now

    def _waste_has_moved(self, blocks: int) -> bool:
        """Whether much of the present waste lies where the last search saw far less."""
        present, usual = self._present_waste, self._usual_waste
        new = sum(max(0, count - 2 * usual[directory]) for directory, count in present.items())
        return new >= max(_FIRST_WAIT, min(usual.total() / 8, blocks / 4))

    def _search(self, size_bytes: int, blocks: int) -> None:
        now, cycle = self._window.clock, statistics.median_high(self._gaps)
        blocks = max(blocks, _FIRST_WAIT)
        self._stretch = stretch = self._scored_stretch(cycle, blocks)
        pauses = [standing.longest_pause for standing in self._standings.values()]
        uses = self._window.latest(stretch + 2 * max(cycle, blocks, *pauses))
        warm_up = max(0, len(uses) - stretch)
        trials = self._calibrated(uses, warm_up, size_bytes, len(uses) - (now - self._changed_at))
        sizes = footprints(uses)
        plan = Search(trials, sizes, int(size_bytes * self._scale), self._is_allowed).best_plan(self.plan)
        self.searches += 1
        self._usual_waste = Counter(use.directory for use in uses[warm_up:] if use.missed and use.gap)
        self._present_waste, self._stretch_ends = Counter(), now + stretch
        if plan != self.plan:
            new = [member for member in plan.members() if member not in self._standings]
            self._adopt(plan, {member: _Standing(trials.saving(plan, member), now, cycle) for member in new})
        elif now - self._changed_at > 4 * WINDOW_USES:
            self._patience = max(1, self._patience // 2)

    def _scored_stretch(self, cycle: int, blocks: int) -> int:
        """How many uses a search counts. They are whole cycles, or a loop's last part would count twice."""
        steady = min(self._window.clock - self._steady_since, _MOST_TURNOVERS_SCORED * blocks)
        cycles = max(math.ceil(blocks / cycle) * self._patience, steady // cycle)
        return cycle * max(1, min(cycles, WINDOW_USES // 2 // cycle))

    def _calibrated(self, uses: list[Use], warm_up: int, size_bytes: int, in_force_from: int) -> Trials:
        """Trials at the size for which the present plan misses most nearly what the real cache missed.

        Where a loop just fits or just does not, a few percent of sampling error would reverse every verdict.
        """

        def at_scale(scale: float) -> Trials:
            return Trials(uses, warm_up, int(size_bytes * scale), self._policy)

        def shortfall(trials: Trials) -> int:
            return really_missed - len(trials.missed(self.plan).intersection(comparable))

        trials = at_scale(self._scale)
        comparable = [
            at
            for at in range(warm_up, len(uses))
            if trials.is_reread(at) and at - uses[at].gap >= in_force_from
        ]
        really_missed = sum(uses[at].missed for at in comparable)
        error = shortfall(trials)
        scale = self._scale
        while abs(error) > max(_FIRST_WAIT / 2, len(comparable) / 8):
            scale *= 1 / _SCALE_STEP if error > 0 else _SCALE_STEP
            if not _SCALE_RANGE[0] <= scale <= _SCALE_RANGE[1]:
                break
            if abs(shortfall(rescaled := at_scale(scale))) < abs(error) / 2:
                self._scale = scale
                return rescaled
        return trials

    def _adopt(self, plan: Plan, new: dict[Candidate, _Standing]) -> None:
        now = self._changed_at = self._window.clock
        recent = {rule: at for rule, at in self._dropped_at.items() if now - at < 4 * WINDOW_USES}
        if not (plan.rules() - self.plan.rules()).isdisjoint(recent):
            self._patience = min(2 * self._patience, _MAX_PATIENCE)
        self._dropped_at = recent | dict.fromkeys(self.plan.rules() - plan.rules(), now)
        self._standings = {member: (self._standings | new)[member] for member in plan.members()}
        self.plan, self._wait = plan, _FIRST_WAIT
