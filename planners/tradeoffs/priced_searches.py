"""Running the plain search on one weighted sum of the criteria."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from decpomdp_envs import Controller
from decpomdp_envs.loading import Model
from decpomdp_envs.sparse import Floats
from planners.objectives.choice import evaluator_for
from planners.runtime.evaluator import Rank, Score
from planners.runtime.monitor import Monitor
from planners.runtime.objective import Objective
from planners.runtime.task import Task
from planners.tradeoffs.pool import Pool
from planners.tradeoffs.undiscounted import Undiscounted, is_undiscounted

PlainSearch = Callable[[Task, Monitor], None]  # maximises one discounted return

_STATIONARY_DISCOUNT = 0.97


class PricedSearches:
    """Runs searches at given prices, and puts what they find into the pool."""

    def __init__(
        self,
        task: Task,
        monitor: Monitor,
        pool: Pool,
        search: PlainSearch,
        rng: np.random.Generator,
    ) -> None:
        self.is_undiscounted = is_undiscounted(task)
        self._task = task
        self._monitor = monitor
        self._pool = pool
        self._search = search
        self._rng = rng
        self._undiscounted: Undiscounted | None = None  # under the last prices

    @property
    def is_solved(self) -> bool:
        """Whether a controller has reached the value of the underlying MDP."""
        return self._undiscounted is not None and self._undiscounted.is_solved

    def discounted(self, prices: Floats, effort: float) -> bool:
        """Search at these prices. Returns whether the result is proven optimal there."""
        model = self._pool.criteria.weighted(prices)
        risks = self._pool.criteria.risks_under(prices)
        proofs = [self._add_best(model, prices, effort, risk) for risk in risks]
        # With a risk, the search maximised only a stand-in for a sum of several criteria.
        return all(proofs) and not (self._task.objective.risk and np.count_nonzero(prices) > 1)

    def _add_best(self, model: Model, prices: Floats, effort: float, risk: float) -> bool:
        pool = self._pool
        criteria = pool.criteria
        controller, is_optimal = self._search_on(model, prices, effort, risk=risk)
        if controller is None:
            return False
        if pool.add(controller) and is_optimal and np.count_nonzero(prices) == 1:
            # The optimum of one goal alone bounds the objective, whatever the other criteria ask.
            upper = float(criteria.levels(controller) @ prices)
            is_goal = bool(prices[: criteria.goals].any())
            self._monitor.optimal = is_goal and pool.reaches(upper - criteria.rounding(upper))
        return is_optimal

    def undiscounted(self, prices: Floats, effort: float, discount: float, is_first: bool) -> bool:
        """Search through discounted models. Returns whether a repeat would be much the same."""
        task = self._task
        undiscounted = self._undiscounted_at(prices)
        if undiscounted.is_solved:
            return True

        def search(model: Model, effort: float, stationary: bool = False) -> None:
            controller, _ = self._search_on(model, prices, effort, stationary)
            undiscounted.add(controller)

        regret_before = undiscounted.regret()
        if is_first and task.objective.average and task.shape.period is None:
            # The first stages do not count, and a search of stationary controllers is far quicker.
            model, _ = next(undiscounted.models(_STATIONARY_DISCOUNT))
            search(model, effort, stationary=True)
        for model, share in undiscounted.models(discount):
            if not undiscounted.is_solved:
                search(model, share * effort)
        # The models for a goal depend on the regret, so they are new once that has halved.
        return task.objective.average or undiscounted.regret() >= regret_before / 2

    def _undiscounted_at(self, prices: Floats) -> Undiscounted:
        """At new prices the underlying MDP is solved anew, in at most half of the time left."""
        if self._undiscounted is None or not np.array_equal(prices, self._undiscounted.prices):
            clock = self._monitor.clock
            halfway = (clock.seconds() + (clock.limit or math.inf)) / 2
            self._undiscounted = Undiscounted(self._task, self._pool, prices)
            self._undiscounted.begin(lambda: clock.seconds() > halfway)
        return self._undiscounted

    def _search_on(
        self,
        model: Model,
        prices: Floats,
        effort: float,
        stationary: bool = False,
        risk: float = 0.0,
    ) -> tuple[Controller | None, bool]:
        """The best controller that the search finds, and whether it is proven optimal there."""
        pool = self._pool
        task = self._task
        initial = task.initial
        if pool.controllers and pool.searches:
            initial, _ = pool.best_under(prices)
        pool.searches += 1
        self._monitor.log.note(searches=pool.searches)
        if stationary:
            task = task.reshaped(period=1)
            if initial is not None and initial.stages != 1:
                initial = None
        average = task.objective.average and not self.is_undiscounted
        plain_task = dataclasses.replace(
            task,
            given_model=model,
            seed=int(self._rng.integers(2**63)),
            initial=initial,
            objective=Objective(risk=risk, average=average),
            effort=effort,
        )
        if average and plain_task.method.has_tables:  # the weighted model has lost some terms
            plain_task = dataclasses.replace(plain_task, flatten=False)
        if plain_task.method.is_sampled:
            inner = self._monitor.nested(evaluator=_Unscored())
        else:
            inner = self._monitor.nested(
                callback=lambda result: pool.add(result.controller),
                evaluator=evaluator_for(plain_task),
            )
            if initial is not None:
                inner.offer(initial)
        self._search(plain_task, inner)
        best = None if inner.best is None else inner.best.controller
        return best, inner.optimal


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
