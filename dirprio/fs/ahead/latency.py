"""How far away the source is, from what its answers take."""

from collections import deque

from dirprio.fs.ahead.workers import MAX_DEPTH

MIN_DEPTH = 8
# About the processor time that one small file costs. Waiting for less cannot be overlapped with gain, and
# each multiple of it is worth one more request in flight.
NEAR_SECONDS = 0.0005
_SURELY_FAR_SECONDS = 0.003
_SAMPLES = 9


class Latency:
    """The time of the latest misses. Until some have been timed, a source counts as distant.

    It is taken above the median: on a busy machine, answers from the source's own cache can pass for misses.
    """

    def __init__(self) -> None:
        self.seconds: float | None = None
        self._samples: deque[float] = deque(maxlen=_SAMPLES)

    @property
    def is_near(self) -> bool:
        return self.seconds is not None and self.seconds < NEAR_SECONDS

    def depth(self) -> int:
        """How many requests to keep in flight."""
        return min(MAX_DEPTH, max(MIN_DEPTH, round((self.seconds or 0) / NEAR_SECONDS)))

    def is_round_trip(self, seconds: float) -> bool:
        """Whether an answer came over the link. A quicker one came from the source's own cache."""
        return seconds >= max(NEAR_SECONDS, min(_SURELY_FAR_SECONDS, (self.seconds or 0) / 4))

    def note_lookup(self, seconds: float) -> None:
        """Only reads surely cross the link, so only they may lower the estimate by much."""
        if seconds >= (self.seconds or 0) / 4:
            self.note(seconds)

    def note(self, seconds: float) -> None:
        """For a request so small that its time is not the link's bandwidth."""
        self._samples.append(seconds)
        samples = sorted(self._samples.copy())
        self.seconds = samples[len(samples) * 2 // 3]
