"""The search for several criteria: plan for weighted sums of them, and combine what that finds.

It goes in epochs of growing effort. Each is a run of column generation: a search takes the prices
that the controllers so far suggest, and adds to them, until the prices no longer change. The best
mixture is then made into one controller, and refined. A task without a discount is searched through
the discounted models of `undiscounted.py`, and only the true objective decides what is kept.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from decpomdp_envs.seeding import Stream, generator
from decpomdp_envs.sparse import Floats
from planners.factored.planner import problem_of
from planners.objectives.criteria import Criteria
from planners.runtime.budget import Budget, OutOfTime, deadline
from planners.runtime.monitor import Monitor
from planners.runtime.task import Task
from planners.search import loop
from planners.search.moves import Move, Report, Search
from planners.search.simple_teams import constant_controller
from planners.tabular.rscpi.reduction import reduced_for
from planners.tabular.search.levels import spaces_for
from planners.tabular.search.planner import MOST_WORK
from planners.tradeoffs.combining import Combiner
from planners.tradeoffs.pool import Pool
from planners.tradeoffs.priced_searches import PlainSearch, PricedSearches
from planners.tradeoffs.proof import safest_constant


class _Epoch(NamedTuple):
    effort: float  # of each search
    most_searches: int


_TABULAR_EPOCHS = (_Epoch(1 / 256, 16), _Epoch(1 / 32, 8), _Epoch(1 / 4, 3), _Epoch(1, 2))
_SAMPLED_EPOCHS = (_Epoch(1 / 32, 8), _Epoch(1 / 8, 4), _Epoch(1 / 2, 2), _Epoch(1, 2))
_DISCOUNTS = (0.99, 0.999, 0.99, 0.9999)  # of the epochs in turn
_LONG = 1000  # stages; a shorter controller costs little before the search checks the memory
_REFINING_WORK = 6e6  # at full effort
_PATIENCE = 0.1  # of the work of a whole search: with a time limit, about four idle epochs


def search_tradeoffs(task: Task, monitor: Monitor, criteria: Criteria, search: PlainSearch) -> None:
    """Offer ever better controllers. With a low `task.effort`, the later epochs are left out."""
    if _LONG < task.horizon < math.inf:
        _require_room(task)
    tradeoffs = _TradeoffSearch(task, monitor, criteria, search)
    with contextlib.suppress(OutOfTime):
        loop.run(tradeoffs, task, monitor)
    tradeoffs.note_prices()


def _require_room(task: Task) -> None:
    """Refuse what the search would, before a first controller is made and evaluated."""
    if task.method.has_tables:
        spaces_for(reduced_for(task), int(task.horizon), task.shape.memory)
    else:
        problem_of(task)


class _TradeoffSearch(Search):
    most_work = math.inf  # with no time limit, it ends after the last epoch

    def __init__(
        self, task: Task, monitor: Monitor, criteria: Criteria, search: PlainSearch
    ) -> None:
        self.patience = math.inf if monitor.clock.limit is None else _PATIENCE * MOST_WORK
        self._task = task
        self._monitor = monitor
        self._pool = Pool(monitor, criteria)
        rng = generator(task.seed, Stream.PLANNER, 2)
        self._combiner = Combiner(task, self._pool, rng)
        self._searches = PricedSearches(task, monitor, self._pool, search, rng)
        self._may_combine = not (task.shape.deterministic or task.loops_to_a_horizon)

        first, *later = _TABULAR_EPOCHS if task.method.has_tables else _SAMPLED_EPOCHS
        self._epochs = [first, *(epoch for epoch in later if epoch.effort <= task.effort)]
        self._epochs_begun = 0
        self._epochs_refined = 0
        self._has_ended_an_epoch = False
        self._effort = 0.0  # of the latest epoch
        self._last_mixed_value = math.nan
        self._is_proven = False  # that no controller helps at the present prices
        self._sought_proof_for_team = False
        self._sought_proof_by_agent = False

        if task.initial is not None:
            self._pool.add(task.initial)
        self._pool.add(constant_controller(task, [0] * task.given_model.num_agents))

    def moves(self) -> Iterator[Move]:
        if self._epochs_refined < self._epochs_begun and self._may_refine():
            yield Move("refinement", self._refine, share=math.inf)  # it follows each epoch
        epochs = len(self._epochs)
        # A mixture gains less from the longest search than from the work that goes into mixing.
        if self._is_mixed() and epochs > 1:
            epochs -= 1
        if self._monitor.clock.limit is not None or self._epochs_begun < epochs:
            yield Move("prices", self._run_epoch)

    @property
    def is_solved(self) -> bool:
        if self._monitor.optimal or self._searches.is_solved:
            return True
        return self._is_proven and self._pool.has_met(self._pool.program())

    def note_prices(self) -> None:
        """Tell the evaluator the prices of the limits, which mean little before an epoch ends."""
        pool = self._pool
        if not pool.criteria.floors.size or pool.is_short or not self._has_ended_an_epoch:
            return
        pool.criteria.prices = self._prices()
        if self._may_combine:
            with self._monitor.offering():
                pool.criteria.prices = self._combiner.prices_at_best()

    def _may_refine(self) -> bool:
        has_tradeoff = self._searches.is_undiscounted or self._is_mixed() or self._pool.is_short
        is_possible = self._may_combine and self._task.method.has_tables
        return is_possible and bool(self._pool.controllers) and has_tradeoff

    def _is_mixed(self) -> bool:
        """Whether more than one criterion has a price."""
        return bool(np.count_nonzero(self._prices()) > 1)

    def _prices(self) -> Floats:
        if self._pool.controllers:
            return self._pool.program().best().prices
        goals = self._pool.criteria.goals
        return np.append(np.full(goals, 1 / goals), np.zeros_like(self._pool.criteria.floors))

    def _run_epoch(self) -> Report:
        """Search until the prices stay. Under a time limit, the last epoch is repeated."""
        epoch = self._epochs[min(self._epochs_begun, len(self._epochs) - 1)]
        discount = _DISCOUNTS[self._epochs_begun % len(_DISCOUNTS)]
        self._effort = epoch.effort * max(self._task.effort, 1.0)
        self._epochs_begun += 1
        before = self._pool.rank
        for count in range(1, epoch.most_searches + 1):
            self._seek_proof()
            prices = self._prices()
            if self._searches.is_undiscounted:
                is_settled = self._searches.undiscounted(prices, self._effort, discount, count == 1)
            else:
                self._is_proven = self._searches.discounted(prices, self._effort)
                is_settled = True
            if self._monitor.clock.out_of_time():
                raise OutOfTime
            if is_settled and np.allclose(self._prices(), prices, rtol=1e-6, atol=0):
                break
            self._is_proven = False
            if count in (2, 4, 8):  # so that a time limit finds a mixture at hand
                self._mix()
        self._has_ended_an_epoch = True
        self._mix()
        return Report(0.0, self._pool.has_gained_on(before), inner_work=self._effort * MOST_WORK)

    def _refine(self) -> Report:
        self._epochs_refined = self._epochs_begun
        budget = Budget(None, _REFINING_WORK * math.sqrt(self._effort))
        before = self._pool.rank
        is_patient = self._monitor.clock.limit is not None and self._effort >= 1
        with deadline(self._monitor.clock.out_of_time):
            self._combiner.refine(budget, is_patient)
        return Report(budget.spent, self._pool.has_gained_on(before))

    def _seek_proof(self) -> None:
        """While sampled limits are not kept, try teams whose totals have a proven bound.

        It looks harder where the events are so rare that episodes cannot judge the limits.
        """
        pool = self._pool
        if not self._task.method.is_sampled or self._sought_proof_by_agent:
            return
        if not (pool.controllers and pool.is_short):
            return
        with deadline(self._monitor.clock.out_of_time):
            if pool.criteria.score(pool.best, pool.rank.value, final=False).unconfirmed:
                self._sought_proof_by_agent = True
                pool.add(safest_constant(self._task, by_agent=True))
            elif pool.searches and not self._sought_proof_for_team:
                self._sought_proof_for_team = True
                pool.add(safest_constant(self._task, by_agent=False))

    def _mix(self) -> None:
        """Make controllers from the best mixture, unless it is feasible and has been tried."""
        if not (self._may_combine and self._pool.controllers):
            return
        value = self._pool.program().best().value
        if value > -math.inf and value == self._last_mixed_value:
            return
        self._last_mixed_value = value
        with deadline(self._monitor.clock.out_of_time):
            self._combiner.mix()
