"""The routines that have been tried, with what each reached on the objective's criteria."""

from collections.abc import Callable, Sequence

import numpy as np

from decpomdp_envs.sparse import Floats
from planners.objectives.criteria import Criteria
from planners.runtime.evaluator import NO_RANK, Rank
from planners.runtime.monitor import Monitor
from planners.runtime.task import Task
from planners.simple_rules.estimators import Estimator
from planners.simple_rules.routines import Routine, Routines
from planners.tradeoffs.prices import MixtureProgram

Merit = Callable[[Floats], Rank]  # of a routine's levels

_PROGRAM_WORK, _WORK_PER_COLUMN = 3000.0, 8.0  # of the linear program


class WorkSpent(Exception):
    """The allowance or the time has run out."""


class Trials:
    """Estimates each routine once. Its *levels* are those of `Criteria`, or else just its value.

    Attributes:
        work: What has been spent.
        allowance: The work after which no new routine is tried.
    """

    def __init__(
        self, task: Task, monitor: Monitor, routines: Routines, estimators: Sequence[Estimator]
    ) -> None:
        self._monitor = monitor
        self._routines = routines
        self._estimators = estimators
        self._criteria = monitor.evaluator if isinstance(monitor.evaluator, Criteria) else None
        limits = task.objective.limits
        metrics = list(task.objective.constraints)
        self._limited = [1 + metrics.index(limit.metric) for limit in limits]
        self._signs = np.array([limit.sign for limit in limits])
        self._estimates: dict[Routine, Floats] = {}
        self._errors = np.zeros(len(estimators) * (1 + len(limits)))
        self.work = 0.0
        self.allowance = 0.0

    def __len__(self) -> int:
        return len(self._estimates)

    @property
    def has_tradeoff(self) -> bool:
        """Whether there are several criteria."""
        return self._errors.size > 1

    def levels(self, routine: Routine) -> Floats:
        """What the routine reaches on each criterion, `[criteria]`."""
        if routine not in self._estimates:
            self._require_allowance()
            team = self._routines.team(routine)
            trials = [estimator.trial(team) for estimator in self._estimators]
            self.work += sum(trial.work for trial in trials)
            totals = np.array([trial.totals for trial in trials])  # [model, total]
            limited = self._signs * totals[:, self._limited]
            self._estimates[routine] = np.append(totals[:, 0], limited)
        return self._estimates[routine] - self._errors

    def best(self, merit: Merit) -> Routine:
        """The routine with the highest merit, and among equals the first that was tried."""
        return max(self._estimates, key=lambda routine: merit(self.levels(routine)))

    def rank(self, levels: Floats) -> Rank:
        """The merit by which the monitor would choose."""
        if self._criteria is not None:
            return self._criteria.rank_of(levels)
        return Rank.of(float(levels[0])) if np.isfinite(levels[0]) else NO_RANK

    def priced(self) -> Merit:
        """The merit at the prices of the best mixture of the routines so far.

        By rank, a climb stops at the first limit that it meets. With prices it can move along it.
        """
        if self._criteria is None or not self.has_tradeoff:
            return self.rank
        self._require_allowance()
        levels = np.array(list(self._estimates.values())) - self._errors
        levels = levels[np.isfinite(levels).all(axis=1)]
        if not levels.size:
            return self.rank
        self.work += _PROGRAM_WORK + _WORK_PER_COLUMN * len(levels)
        prices = MixtureProgram(levels, self._criteria.floors).best().prices
        return lambda levels: Rank.of(float(prices @ levels))

    def correct(self, routine: Routine, true_levels: Floats) -> None:
        """From now on, take every estimate to be off by as much as this routine's is."""
        self._errors = self._estimates[routine] - true_levels

    def _require_allowance(self) -> None:
        if self.work >= self.allowance or self._monitor.clock.out_of_time():
            raise WorkSpent
