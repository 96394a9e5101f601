"""Running the plain search on one weighted sum of the criteria."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from decpomdp_envs import Controller
from decpomdp_envs.loading import Model
from decpomdp_envs.sparse import Floats
from planners.objectives.expected_return import ExactReturn
from planners.runtime.evaluator import Rank, Score
from planners.runtime.monitor import Monitor
from planners.runtime.objective import Objective, is_open_ended
from planners.runtime.task import Task
from planners.tradeoffs.pool import Pool
from planners.tradeoffs.undiscounted import Undiscounted

PlainSearch = Callable[[Task, Monitor], None]

_STATIONARY_DISCOUNT = 0.97


class PricedSearches:
    """What each search finds goes into the pool."""

    def __init__(
        self,
        task: Task,
        monitor: Monitor,
        pool: Pool,
        search: PlainSearch,
        rng: np.random.Generator,
    ) -> None:
        self._task, self._monitor, self._pool = task, monitor, pool
        self._search, self._rng = search, rng
        self.is_undiscounted = task.objective.average or is_open_ended(
            task.given_model, task.horizon
        )
        self._undiscounted: Undiscounted | None = None  # under the last prices

    @property
    def is_solved(self) -> bool:
        """Whether a controller has reached the value of the underlying MDP."""
        return self._undiscounted is not None and self._undiscounted.is_solved

    def discounted(self, prices: Floats, effort: float) -> bool:
        """Search at these prices. Returns whether the result is proven optimal there."""
        pool, criteria = self._pool, self._pool.criteria
        found, is_optimal = self._search_on(criteria.weighted(prices), prices, effort)
        if found is None:
            return False
        if pool.add(found) and is_optimal and np.count_nonzero(prices) == 1:
            alone, is_goal = float(criteria.levels(found) @ prices), prices[: criteria.goals].any()
            self._monitor.optimal = bool(is_goal) and pool.reaches(alone - criteria.rounding(alone))
        return is_optimal

    def undiscounted(self, prices: Floats, effort: float, discount: float, is_first: bool) -> bool:
        """The same through discounted models. Returns whether a repeat would be much the same."""
        undiscounted, task, monitor = self._undiscounted, self._task, self._monitor
        if undiscounted is None or not np.array_equal(prices, undiscounted.prices):
            halfway = (monitor.clock.seconds() + (monitor.clock.limit or math.inf)) / 2
            self._undiscounted = undiscounted = Undiscounted(task, self._pool, prices)
            undiscounted.begin(lambda: monitor.clock.seconds() > halfway)
        if undiscounted.is_solved:
            return True
        regret = undiscounted.regret()
        if is_first and task.objective.average and task.shape.period is None:
            # The first stages do not count, and a search of stationary controllers is far quicker.
            model, _ = next(undiscounted.models(_STATIONARY_DISCOUNT))
            undiscounted.add(self._search_on(model, prices, effort, stationary=True)[0])
        for model, share in undiscounted.models(discount):
            if not undiscounted.is_solved:
                undiscounted.add(self._search_on(model, prices, share * effort)[0])
        return task.objective.average or undiscounted.regret() >= regret / 2

    def _search_on(
        self, model: Model, prices: Floats, effort: float, stationary: bool = False
    ) -> tuple[Controller | None, bool]:
        """The best controller that the search finds, and whether it is proven optimal there."""
        pool, task, monitor = self._pool, self._task, self._monitor
        initial = pool.best_under(prices)[0] if pool.controllers and pool.searches else task.initial
        pool.searches += 1
        monitor.log.note(searches=pool.searches, prices=prices.tolist())
        if stationary:
            task = task.reshaped(period=1)
            initial = initial if initial is not None and initial.stages == 1 else None
        seed = int(self._rng.integers(2**63))
        plain = dataclasses.replace(
            task,
            given_model=model,
            seed=seed,
            initial=initial,
            objective=Objective(),
            effort=effort,
        )
        if task.method.has_tables:
            inner = monitor.nested(None, lambda own: pool.add(own.controller), ExactReturn(plain))
            if initial is not None:
                inner.offer(initial)
        else:
            inner = monitor.nested(None, None, _Unscored())
        self._search(plain, inner)
        return None if inner.best is None else inner.best.controller, inner.optimal


class _Unscored:
    """The `Evaluator` of a sampled search whose controller is judged afterwards."""

    seconds = 0.0

    def rank(self, controller: Controller) -> Rank:
        return Rank.of(0.0)

    def rounding(self, value: float) -> float:
        return 0.0

    def score(self, controller: Controller, value: float, *, final: bool) -> Score:
        return Score(math.nan, math.nan, estimated=True)

    def completed(self, controller: Controller, score: Score) -> tuple[Controller, Score]:
        return controller, score
