"""When a search gained, which tells whether more time is likely to bring more."""

import bisect
import math

from planners.runtime.evaluator import Rank

LATE = 0.5  # the share of the time after which a gain is late

_NOTABLE = 1e-3  # as a share of the value, or of all that the search has gained if that is less
_TRACE = 1e-6  # as a share of the value; a smaller gain is never notable


class Gains:
    """The times of a search's gains, in seconds. They decide nothing in the search itself.

    Attributes:
        are_ranked: Whether ranks chose the best controller. If the planner did, by paired episodes
            or for another aim, only its own reports tell what a gain is.
        reported_at: When a move last reported a gain.
        cut_at: When a time limit last cut a first round short, whose gain is thus still to come.
    """

    def __init__(self) -> None:
        self.are_ranked = True
        self.reported_at = -math.inf
        self.cut_at = -math.inf
        self._times: list[float] = []
        self._ranks: list[Rank] = []  # rising

    def add(self, seconds: float, rank: Rank) -> None:
        """Take note of a controller's rank, if it is the highest so far."""
        if not self._ranks or rank > self._ranks[-1]:
            self._times.append(seconds)
            self._ranks.append(rank)

    def came_late(self, seconds: float) -> bool:
        """Whether a search this long gained notably in its second half, or had hardly begun."""
        halfway = LATE * seconds
        if self.cut_at > halfway:
            return True
        if not self.are_ranked:
            return self.reported_at > halfway
        early = bisect.bisect(self._times, halfway)
        return early == 0 or self._is_notably_above(self._ranks[early - 1])

    def _is_notably_above(self, earlier: Rank) -> bool:
        last = self._ranks[-1]
        if not earlier.is_feasible:
            return bool(last.feasibility > (1 - _NOTABLE) * earlier.feasibility)
        # A constant in every reward swells the value, and leaves the gain so far as it is.
        first = next(rank for rank in self._ranks if rank.is_feasible)
        size = min(abs(last.value), last.value - first.value)
        return bool(last.value - earlier.value > max(_NOTABLE * size, _TRACE * abs(last.value)))
