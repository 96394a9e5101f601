"""Objectives that weigh several expected totals against each other, in one form.

A *criterion* is an expected total of which more is better. Each is either a *goal* or has a
*floor*, and the objective is to raise the lowest goal while every floor is reached:

| Objective | Goals | Floors |
|---|---|---|
| constraints | the return | minus each limited metric must reach minus its limit |
| a list of models | the return on each model | none |
| no discount, or the average reward | the return | none |

The form pays because a weighted sum of expected totals is itself the expected return of a model,
which `weighted` builds. So `tradeoffs/` can run the ordinary searches on such sums, with Lagrange
multipliers as the weights.
"""

import abc

import numpy as np

from decpomdp_envs import Controller
from decpomdp_envs.loading import Model, as_tabular
from decpomdp_envs.sparse import Floats
from planners.runtime.evaluator import NO_RANK, Evaluator, Rank, Score
from planners.runtime.task import Task

_ROUNDING = 1e-13  # the share of a limit by which a total may pass it


class Criteria(abc.ABC):
    """An `Evaluator` with several criteria.

    Args:
        plain: The evaluator of the return, which also makes the scores.

    Attributes:
        goals: The number of goals, which come first among the criteria.
        floors: What each of the other criteria must reach, `[criteria - goals]`.
        last: The controller that was judged last.
    """

    goals = 1
    floors = np.zeros(0)

    def __init__(self, task: Task, plain: Evaluator) -> None:
        self.last: Controller | None = None
        self._last_levels = np.zeros(0)
        self._task = task
        self._plain = plain

    @property
    def seconds(self) -> float:
        return self._plain.seconds

    def levels(self, controller: Controller) -> Floats:
        """What the controller reaches on each criterion, `[criteria]`."""
        # The search, the monitor and the score ask about one controller in a row.
        if controller is not self.last:
            self._last_levels = self._levels(controller)
            self.last = controller
        return self._last_levels

    def shortfalls(self, levels: Floats) -> Floats:
        """By how much each floor is missed, or 0 where it is reached but for rounding."""
        lacking = self.floors - levels[self.goals :]
        return np.where(lacking > _ROUNDING * np.abs(self.floors), lacking, 0.0)

    def rank(self, controller: Controller) -> Rank:
        levels = self.levels(controller)
        if not np.isfinite(levels).all():
            return NO_RANK
        # Metrics have different units, so each shortfall counts as a share of its floor.
        units = np.where(self.floors, np.abs(self.floors), 1)
        shortfall = float((self.shortfalls(levels) / units).sum())
        return Rank(-shortfall, float(levels[: self.goals].min()))

    def rounding(self, value: float) -> float:
        return self._plain.rounding(value)

    def score(self, controller: Controller, value: float, *, final: bool) -> Score:
        return self._plain.score(controller, value, final=final)

    def completed(self, controller: Controller, score: Score) -> tuple[Controller, Score]:
        return self._plain.completed(controller, score)

    @abc.abstractmethod
    def weighted(self, weights: Floats) -> Model:
        """The model whose expected return is this weighted sum of the criteria."""

    @abc.abstractmethod
    def _levels(self, controller: Controller) -> Floats: ...


class OneCriterion(Criteria):
    """A plain evaluator in this form."""

    def weighted(self, weights: Floats) -> Model:
        return as_tabular(self._task.given_model)

    def _levels(self, controller: Controller) -> Floats:
        return np.array([self._plain.rank(controller).value])
