"""How many members go into a task, and how many tasks go out, from measured run times."""

import math
from dataclasses import dataclass

from smud_ray.forward.route import Route

# A task costs a few milliseconds, so a batch should last much longer than that. It should also
# be short enough to share out evenly, to be redone cheaply, and to fit in memory many times.
_SHORTEST, _LONGEST, _LARGEST_BYTES = 0.05, 2.0, 16_000_000
# Tasks that wait in Ray's queue, which is the demand that its autoscaler sees.
_QUEUED = 2_000


@dataclass
class Pace:
    """A model's speed.

    The first runs to come back are the quickest, and may be nothing like the rest. So a failed run
    is not timed, and a batch for each worker holds no more members in all than have been timed.

    Attributes:
        unit: Batches are multiples of this. So a batched model is always called on the same
            groups of members, whatever is measured.
        seconds: For one member and one time. None until a run has succeeded.
        timed: How many runs have succeeded.
    """

    unit: int
    seconds: float | None = None
    timed: int = 0

    def note(self, route: Route, succeeded: int, seconds: float) -> None:
        if succeeded:
            latest = seconds / (succeeded * len(route.times))
            self.seconds = latest if self.seconds is None else 0.7 * self.seconds + 0.3 * latest
            self.timed += succeeded

    def is_brief(self, route: Route, members: int) -> bool:
        """Whether a request is known to be too short to share out."""
        return (self.seconds or math.inf) * len(route.times) * members <= 2 * _SHORTEST

    def room(self, route: Route, remaining: int, slots: int, waited: float) -> int:
        """How many tasks may be out.

        While batches are still growing, it is too early to size the rest. But the longer we have
        `waited` for a result, the surer it is that the model is slow, and that the autoscaler
        should hear of the demand.
        """
        most = max(_QUEUED, 4 * slots)
        if self._wanted(route, remaining, slots) <= self._proven(slots):
            return most
        return min(int(2 * slots * 2 ** min(waited, 12)), most)

    def batch_size(self, route: Route, remaining: int, slots: int) -> int:
        size = min(self._wanted(route, remaining, slots), self._proven(slots))
        return max(1, int(size / self.unit)) * self.unit

    def _wanted(self, route: Route, remaining: int, slots: int) -> float:
        """Large batches first and small ones last, so that the workers finish together.

        Each is half of a worker's share of what is left, as in Hummel, Schonberg and Flynn (1992),
        Factoring: a method for scheduling parallel loops.
        """
        if self.seconds is None:
            return math.inf
        each = max(self.seconds * len(route.times), 1e-9)
        seconds = min(max(remaining * each / (2 * slots), _SHORTEST), _LONGEST)
        return min(seconds / each, _LARGEST_BYTES / (8 * len(route.step)))

    def _proven(self, slots: int) -> float:
        return max(self.timed / slots, self.unit)
