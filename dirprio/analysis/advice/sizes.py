"""Whether a smaller cache would do as well as the one that was asked about, or a larger one far better."""

import bisect

from dirprio.analysis.advice.proposals import Plan
from dirprio.analysis.advice.search import UNLIMITED_BYTES
from dirprio.analysis.advice.trials import Trials

MAX_LOSS = 0.02  # of the cost, for a cache of at most half the size
MIN_SAVING = 0.1  # of the cost, for a larger cache
_AVOIDABLE_SHARE = 0.5  # a larger cache must also be rid of this much of what any size could


def round_sizes(above_bytes: int, up_to_bytes: int) -> list[int]:
    """Powers of two, and the sizes halfway between them."""
    sizes = (times << power for power in range(up_to_bytes.bit_length()) for times in (2, 3))
    return [size for size in sizes if above_bytes < size <= up_to_bytes]


def smaller_size(
    trials: Trials, plan: Plan, cost: float, floor_bytes: int, footprint_bytes: int
) -> int | None:
    """The least size that costs next to nothing more. `cost` is the plan's, for the whole trace."""
    sizes = round_sizes(floor_bytes - 1, min(trials.size_bytes // 2, max(floor_bytes, 4 * footprint_bytes)))
    limit = trials.cost(plan) + cost * MAX_LOSS / 2
    if not sizes or trials.cost(plan, sizes[-1]) > limit:
        return None
    return _least(trials, plan, sizes, limit)


def larger_size(trials: Trials, plan: Plan, cost: float, footprint_bytes: int) -> int | None:
    """The least size that is rid of most of the avoidable cost, if that is much."""
    saving = (trials.cost(plan) - trials.cost(Plan(), UNLIMITED_BYTES)) * _AVOIDABLE_SHARE
    if not (sizes := round_sizes(trials.size_bytes, 4 * footprint_bytes)) or saving < cost * MIN_SAVING / 2:
        return None
    return _least(trials, plan, sizes, trials.cost(plan) - max(saving, cost * MIN_SAVING))


def _least(trials: Trials, plan: Plan, sizes: list[int], limit: float) -> int | None:
    place = bisect.bisect_left(sizes, True, key=lambda size: trials.cost(plan, size) <= limit)
    return sizes[place] if place < len(sizes) else None
