"""The time that planning has taken, and whether it must end."""

import math

from decpomdp_envs.sparse import Ints
from planners.runtime.compiling import working_seconds

GRACE = 0.6  # seconds past the limit, or past Ctrl-C, for evaluating what the search has found


class Clock:
    """Counts the seconds of one search, without compilation.

    Args:
        stop: A flag that ends the search as the time limit would.
        outer: The clock of the search that this one is a part of, whose end is this one's too.

    Attributes:
        limit: In seconds, or None.
        timed_out: Whether some work was left undone for lack of time.
        slowest_offer: The most seconds that making and evaluating one controller has taken.
    """

    def __init__(
        self, limit: float | None = None, stop: Ints | None = None, outer: "Clock | None" = None
    ) -> None:
        self.limit = limit
        self.timed_out = False
        self.slowest_offer = 0.0
        self._stop = stop
        self._outer = outer
        self._began = working_seconds()
        self._interrupted_at = math.inf

    def seconds(self) -> float:
        """The time since the search began."""
        return working_seconds() - self._began

    def seconds_in_limit(self) -> float:
        """The same, without what the last evaluations took beyond the limit."""
        return min(self.seconds(), math.inf if self.limit is None else self.limit)

    def left(self) -> float:
        """The seconds until the limit, which are infinite if there is none."""
        return math.inf if self.limit is None else self.limit - self.seconds()

    def share(self, fraction: float) -> float | None:
        """That part of the limit, as the limit of a phase."""
        return self.limit and fraction * self.limit

    def out_of_time(self) -> bool:
        """Whether the search must end. Once it says so, the result says "time_limit"."""
        if self.limit is not None:
            # The last controller must be evaluated in time too.
            reserve = min(max(1.2 * self.slowest_offer - GRACE, 0), self.limit / 2)
            self.timed_out |= self.left() <= reserve
        if self._stop is not None and self._stop[0]:
            self.timed_out = True
        if self._outer is not None:
            self.timed_out |= self._outer.out_of_time()
        return self.timed_out

    def interrupt(self) -> None:
        """Take note of Ctrl-C, after which evaluations have only a moment more."""
        self._interrupted_at = min(self.seconds(), self._interrupted_at)
        if self._outer is not None:
            self._outer.interrupt()

    def is_overdue(self, grace: float) -> bool:
        """Whether the limit, or Ctrl-C, lies more than `grace` seconds back."""
        if self._outer is not None and self._outer.is_overdue(grace):
            return True
        end = min(math.inf if self.limit is None else self.limit, self._interrupted_at)
        return self.seconds() > end + grace
