"""The outer loop: run the whole search on weighted sums of the criteria, and combine what it finds.

It goes in epochs of growing effort. Within one, each search takes the prices that the controllers
so far suggest, until they no longer change. A task without a discount is searched through the
discounted models of `undiscounted.py`, and only the true objective decides what is kept.
"""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Callable

import numpy as np

from decpomdp_envs import Controller, FactoredDecPOMDP
from decpomdp_envs.accessors import planning_network
from decpomdp_envs.loading import Model
from decpomdp_envs.seeding import Stream, generator
from decpomdp_envs.sparse import Floats
from planners.factored.program import Problem
from planners.factored.timing import Timing
from planners.objectives.criteria import Criteria
from planners.objectives.expected_return import ExactReturn
from planners.runtime.budget import Budget, OutOfTime, deadline
from planners.runtime.evaluator import Score
from planners.runtime.monitor import Monitor
from planners.runtime.objective import Objective, is_open_ended
from planners.runtime.task import Task
from planners.search.simple_teams import constant_controller
from planners.tabular.rscpi.reduction import reduced_for
from planners.tabular.search.scheduler import spaces_for
from planners.tradeoffs.combining import Combiner
from planners.tradeoffs.pool import Pool
from planners.tradeoffs.proof import safest_constant
from planners.tradeoffs.undiscounted import Undiscounted

Search = Callable[[Task, Monitor, float], None]  # the last argument is a share of the usual work

_EPOCHS = ((1 / 256, 16), (1 / 32, 8), (1 / 4, 3), (1, 2))  # the effort, and the most searches
_SAMPLED_EPOCHS = ((1 / 32, 8), (1 / 8, 4), (1 / 2, 2), (1, 2))
_DISCOUNTS = (0.99, 0.999, 0.99, 0.9999)  # of the epochs in turn
_STATIONARY_DISCOUNT = 0.97
_LONG = 1000  # stages; a shorter controller costs little before the search checks the memory
_IDLE_EPOCHS = 4  # without a gain, after which a run with a time limit ends
_REFINING_WORK = 6e6  # at full effort, in the units of `Budget`


def plan(task: Task, monitor: Monitor, criteria: Criteria, search: Search) -> None:
    """Offer ever better controllers."""
    if _LONG < task.horizon < math.inf:
        _require_room(task)
    with contextlib.suppress(OutOfTime):
        _Rounds(task, monitor, criteria, search).run()


def _require_room(task: Task) -> None:
    """Refuse what the search would, before a first controller is made and evaluated."""
    if isinstance(task.given_model, FactoredDecPOMDP) and not task.has_tables:
        Problem(planning_network(task.given_model), Timing.of(task)).require_room(task.jobs)
    else:
        spaces_for(reduced_for(task), int(task.horizon), task.memory)


class _Rounds:
    def __init__(self, task: Task, monitor: Monitor, criteria: Criteria, search: Search) -> None:
        self._task, self._monitor, self._criteria, self._search = task, monitor, criteria, search
        self._pool, self._rng = Pool(monitor, criteria), generator(task.seed, Stream.PLANNER, 2)
        self._combiner = Combiner(task, self._pool, self._rng)
        self._is_undiscounted = task.objective.average or is_open_ended(
            task.given_model, task.horizon
        )
        self._undiscounted: Undiscounted | None = None  # under the last prices
        self._mixed_value = math.nan
        self._proofs_sought: set[bool] = set()

    def run(self) -> None:
        task, pool, has_limit = self._task, self._pool, self._monitor.time_limit is not None
        constant = constant_controller(task, [0] * task.given_model.num_agents)
        for own in filter(None, (task.initial, constant)):
            pool.add(own)
        epochs, idle = _EPOCHS if task.has_tables else _SAMPLED_EPOCHS, 0
        for epoch in itertools.count():
            (effort, searches), before = epochs[min(epoch, len(epochs) - 1)], pool.rank
            is_proven = self._generate(effort, searches, _DISCOUNTS[epoch % len(_DISCOUNTS)])
            if self._is_solved or (is_proven and pool.has_met(pool.program())):
                return
            if pool.controllers and task.has_tables and self._has_tradeoff:
                with deadline(self._monitor.out_of_time):
                    budget = Budget(None, _REFINING_WORK * math.sqrt(effort))
                    self._combiner.refine(budget, has_limit and epoch >= len(epochs) - 1)
            idle = 0 if pool.has_gained_on(before) else idle + 1
            if idle >= _IDLE_EPOCHS if has_limit else epoch >= len(epochs) - 1 - self._is_mixed:
                return

    @property
    def _is_solved(self) -> bool:
        return self._monitor.optimal or bool(self._undiscounted and self._undiscounted.is_solved)

    @property
    def _has_tradeoff(self) -> bool:
        return self._is_undiscounted or self._is_mixed or self._pool.is_short

    @property
    def _is_mixed(self) -> bool:
        return bool(np.count_nonzero(self._prices()) > 1)

    def _prices(self) -> Floats:
        if self._pool.controllers:
            return self._pool.program().best().prices
        goals = self._criteria.goals
        return np.append(np.full(goals, 1 / goals), 0 * self._criteria.floors)

    def _generate(self, effort: float, searches: int, discount: float) -> bool:
        """Search until the prices stay. Returns whether it is proven that no controller helps."""
        is_proven = False
        for count in range(1, searches + 1):
            self._seek_proof()
            prices, is_settled = self._prices(), True
            if self._is_undiscounted:
                is_settled = self._search_undiscounted(prices, effort, discount, count == 1)
            else:
                is_proven = self._search_discounted(prices, effort)
            if self._monitor.out_of_time():
                raise OutOfTime
            if is_settled and np.allclose(self._prices(), prices, rtol=1e-6, atol=0):
                break
            is_proven = False
            if count > 1 and count.bit_count() == 1:
                self._mix()
        self._mix()
        return is_proven

    def _seek_proof(self) -> None:
        """While sampled limits are not kept. It looks harder where episodes cannot judge them."""
        pool, sought = self._pool, self._proofs_sought
        if True in sought or self._task.has_tables or not (pool.controllers and pool.is_short):
            return
        with deadline(self._monitor.out_of_time):
            is_rare = self._criteria.score(pool.best, pool.rank, final=False).unconfirmed
            if is_rare not in sought and (is_rare or pool.searches):
                sought.add(is_rare)
                pool.add(safest_constant(self._task, by_agent=is_rare))

    def _mix(self) -> None:
        pool = self._pool
        if pool.controllers and (value := pool.program().best().value) != self._mixed_value:
            self._mixed_value = value if value > -math.inf else math.nan
            with deadline(self._monitor.out_of_time):
                self._combiner.mix()

    def _search_discounted(self, prices: Floats, effort: float) -> bool:
        """Search on one weighted sum. Returns whether its result is proven optimal."""
        found, is_optimal = self._search_on(self._criteria.weighted(prices), prices, effort)
        if found is None:
            return False
        if self._pool.add(found) and is_optimal and np.count_nonzero(prices) == 1:
            alone = float(self._criteria.levels(found) @ prices)
            is_goal = prices[: self._criteria.goals].any()
            self._monitor.optimal = bool(
                is_goal and self._pool.rank >= alone - self._criteria.rounding(alone)
            )
        return is_optimal

    def _search_undiscounted(
        self, prices: Floats, effort: float, discount: float, is_first: bool
    ) -> bool:
        """The same without a discount. Returns whether another search would be much the same."""
        undiscounted, task, monitor = self._undiscounted, self._task, self._monitor
        if undiscounted is None or not np.array_equal(prices, undiscounted.prices):
            halfway = (monitor.seconds() + (monitor.time_limit or math.inf)) / 2
            self._undiscounted = undiscounted = Undiscounted(task, self._pool, prices)
            undiscounted.begin(lambda: monitor.seconds() > halfway)
        if undiscounted.is_solved:
            return True
        regret = undiscounted.regret()
        if is_first and task.objective.average and task.period is None:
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
        pool, task = self._pool, self._task
        initial = pool.best_under(prices)[0] if pool.controllers and pool.searches else task.initial
        pool.searches += 1
        if stationary:
            task = dataclasses.replace(task, options={**task.options, "period": 1})
            initial = initial if initial is not None and initial.stages == 1 else None
        own_task = dataclasses.replace(
            task,
            given_model=model,
            seed=int(self._rng.integers(2**63)),
            initial=initial,
            objective=Objective(),
        )
        if task.has_tables:
            inner = self._monitor.nested(
                None, lambda own: pool.add(own.controller), ExactReturn(own_task)
            )
        else:
            inner = self._monitor.nested(None, None, _Unscored())
        try:
            if initial is not None and task.has_tables:
                inner.offer(initial)
            self._search(own_task, inner, effort)
        finally:
            self._monitor.settings.update(searches=pool.searches, prices=prices.tolist())
        return None if inner.best is None else inner.best[1], inner.optimal


class _Unscored:
    """The `Evaluator` of a sampled search whose controller is judged afterwards."""

    seconds = 0.0

    def rank(self, controller: Controller) -> float:
        return 0.0

    def rounding(self, rank: float) -> float:
        return 0.0

    def score(self, controller: Controller, rank: float, *, final: bool) -> Score:
        return Score(math.nan, math.nan, estimated=True)

    def completed(self, controller: Controller, score: Score) -> tuple[Controller, Score]:
        return controller, score
