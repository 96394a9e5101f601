"""When the search ends. It goes by counted work, so that a run repeats on any machine.

Work is counted in operations on lanes, of which a recent core does about 3e9 a second.
"""

import math

MOST_WORK = 4e10  # with no time limit
_PATIENT_ROUNDS = 100  # of average size, that are tried without a gain, for each stage
_STAGES_COUNTED = (3, 15)  # the fewest and the most
_LONGER_WITH_A_LIMIT = 40
_FEWEST_JOBS = 12


class Patience:
    """Counts the work done, and the work since the last gain.

    Args:
        round_operations: The work of an average round of annealing on this task.
        has_time_limit: If so, the search ends early only after far more work without a gain.
        most_work: Where the search ends if it has no time limit.
    """

    def __init__(
        self, round_operations: float, horizon: int | float, has_time_limit: bool, most_work: float
    ) -> None:
        self.jobs, self.work = 0, 0.0
        stages = min(max(horizon, _STAGES_COUNTED[0]), _STAGES_COUNTED[1])
        self._least = _PATIENT_ROUNDS * stages * round_operations
        self._has_time_limit = has_time_limit
        self._most_work, self._gained_at = most_work, math.inf

    def count(self, operations: float, gained: bool) -> None:
        """Take note of a finished job."""
        self.jobs, self.work = self.jobs + 1, self.work + operations
        if gained:
            self._gained_at = self.work

    @property
    def is_over(self) -> bool:
        """Whether to end the search. It never is before the first gain."""
        idle, enough = self.work - self._gained_at, max(self._least, 2 * self._gained_at)
        fewest = _FEWEST_JOBS * min(self._most_work / MOST_WORK, 1)
        if self.jobs < fewest or idle < 0:
            return False
        if self._has_time_limit:
            return idle >= _LONGER_WITH_A_LIMIT * enough
        return idle >= min(enough, self._most_work / 2) or self.work >= self._most_work
