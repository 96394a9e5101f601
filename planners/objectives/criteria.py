"""Objectives that weigh several expected totals against each other, in one form."""

import abc
import math

import numpy as np

from decpomdp_envs import Controller
from decpomdp_envs.loading import Model, as_tabular
from decpomdp_envs.sparse import Floats
from planners.runtime.evaluator import Evaluator, Score
from planners.runtime.task import Task

INFEASIBLE = -1e150  # below every value; a controller that misses a floor has at most this rank

_ROUNDING = 1e-13  # the share of a limit by which a total may pass it


class Criteria(abc.ABC):
    """An `Evaluator` with several criteria, for each of which more is better.

    The value is the lowest of the first `goals`. Each of the others must reach its floor.
    """

    goals, floors = 1, np.zeros(0)

    def __init__(self, task: Task, plain: Evaluator) -> None:
        self._task, self._plain = task, plain
        self._last: tuple[Controller, Floats] | None = None

    @property
    def seconds(self) -> float:
        return self._plain.seconds

    def levels(self, controller: Controller) -> Floats:
        """What the controller reaches on each criterion."""
        if self._last is None or self._last[0] is not controller:
            self._last = (controller, self._levels(controller))
        return self._last[1]

    @property
    def last(self) -> Controller | None:
        """The controller that was judged last."""
        return None if self._last is None else self._last[0]

    def shortfalls(self, levels: Floats) -> Floats:
        """By how much each floor is missed, or 0."""
        lacking = self.floors - levels[self.goals :]
        return np.where(lacking > _ROUNDING * np.abs(self.floors), lacking, 0.0)

    def rank(self, controller: Controller) -> float:
        if not np.isfinite(levels := self.levels(controller)).all():
            return -math.inf
        if (lacking := self.shortfalls(levels)).any():
            shares = lacking / np.where(self.floors, np.abs(self.floors), 1)
            return INFEASIBLE * float(np.clip(1e20 * shares.sum(), 1, 1e100))
        return float(levels[: self.goals].min())

    def rounding(self, rank: float) -> float:
        return self._plain.rounding(rank)

    def score(self, controller: Controller, rank: float, *, final: bool) -> Score:
        return self._plain.score(controller, rank, final=final)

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
        return np.array([self._plain.rank(controller)])
