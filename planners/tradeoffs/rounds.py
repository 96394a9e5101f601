"""The search for several criteria: plan for weighted sums of them, and combine what that finds.

It goes in epochs of growing effort. Within one, each search takes the prices that the controllers
so far suggest, until they no longer change. A task without a discount is searched through the
discounted models of `undiscounted.py`, and only the true objective decides what is kept.
"""

import contextlib
import math
from collections.abc import Iterator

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

_EPOCHS = ((1 / 256, 16), (1 / 32, 8), (1 / 4, 3), (1, 2))  # the effort, and the most searches
_SAMPLED_EPOCHS = ((1 / 32, 8), (1 / 8, 4), (1 / 2, 2), (1, 2))
_DISCOUNTS = (0.99, 0.999, 0.99, 0.9999)  # of the epochs in turn
_LONG = 1000  # stages; a shorter controller costs little before the search checks the memory
_REFINING_WORK = 6e6  # at full effort
_PATIENCE = 0.1  # of the work of a whole search: with a time limit, about four idle epochs


def plan(task: Task, monitor: Monitor, criteria: Criteria, search: PlainSearch) -> None:
    """Offer ever better controllers. With a low `task.effort`, the later epochs are left out."""
    if _LONG < task.horizon < math.inf:
        _require_room(task)
    with contextlib.suppress(OutOfTime):
        loop.run(_Epochs(task, monitor, criteria, search), task, monitor)


def _require_room(task: Task) -> None:
    """Refuse what the search would, before a first controller is made and evaluated."""
    if task.method.has_tables:
        spaces_for(reduced_for(task), int(task.horizon), task.shape.memory)
    else:
        problem_of(task)


class _Epochs(Search):
    most_work = math.inf  # with no time limit, it ends after the last epoch

    def __init__(
        self, task: Task, monitor: Monitor, criteria: Criteria, search: PlainSearch
    ) -> None:
        self._task, self._monitor, self._pool = task, monitor, Pool(monitor, criteria)
        self.patience = math.inf if monitor.clock.limit is None else _PATIENCE * MOST_WORK
        rng = generator(task.seed, Stream.PLANNER, 2)
        self._combiner = Combiner(task, self._pool, rng)
        self._searches = PricedSearches(task, monitor, self._pool, search, rng)
        first, *later = _EPOCHS if task.method.has_tables else _SAMPLED_EPOCHS
        self._epochs = [first, *(own for own in later if own[0] <= task.effort)]
        self._may_combine = not (task.shape.deterministic or task.loops_to_a_horizon)
        self._done = self._refined = 0  # epochs
        self._effort, self._mixed_value = 0.0, math.nan
        self._is_proven = False  # that no controller helps at the present prices
        self._proofs_sought: set[bool] = set()
        constant = constant_controller(task, [0] * task.given_model.num_agents)
        for controller in filter(None, (task.initial, constant)):
            self._pool.add(controller)

    def moves(self) -> Iterator[Move]:
        if self._refined < self._done and self._may_refine():
            yield Move("refinement", self._refine, share=math.inf)  # it follows each epoch
        # A mixture gains less from the longest search than from the work that goes into mixing.
        last = max(len(self._epochs) - self._is_mixed(), 1)
        if self._monitor.clock.limit is not None or self._done < last:
            yield Move("prices", self._search_until_prices_stay)

    @property
    def is_solved(self) -> bool:
        if self._monitor.optimal or self._searches.is_solved:
            return True
        return self._is_proven and self._pool.has_met(self._pool.program())

    def _may_refine(self) -> bool:
        has_tradeoff = self._searches.is_undiscounted or self._is_mixed() or self._pool.is_short
        is_possible = self._may_combine and self._task.method.has_tables
        return is_possible and bool(self._pool.controllers) and has_tradeoff

    def _is_mixed(self) -> bool:
        return bool(np.count_nonzero(self._prices()) > 1)

    def _prices(self) -> Floats:
        if self._pool.controllers:
            return self._pool.program().best().prices
        criteria = self._pool.criteria
        return np.append(np.full(criteria.goals, 1 / criteria.goals), 0 * criteria.floors)

    def _search_until_prices_stay(self) -> Report:
        self._effort, most = self._epochs[min(self._done, len(self._epochs) - 1)]
        self._effort *= max(self._task.effort, 1.0)
        discount, before = _DISCOUNTS[self._done % len(_DISCOUNTS)], self._pool.rank
        self._done += 1
        for count in range(1, most + 1):
            self._seek_proof()
            prices, is_settled = self._prices(), True
            if self._searches.is_undiscounted:
                is_settled = self._searches.undiscounted(prices, self._effort, discount, count == 1)
            else:
                self._is_proven = self._searches.discounted(prices, self._effort)
            if self._monitor.clock.out_of_time():
                raise OutOfTime
            if is_settled and np.allclose(self._prices(), prices, rtol=1e-6, atol=0):
                break
            self._is_proven = False
            if count in (2, 4, 8):  # so that a time limit finds a mixture at hand
                self._mix()
        self._mix()
        return Report(0.0, self._pool.has_gained_on(before), self._effort * MOST_WORK)

    def _refine(self) -> Report:
        budget, before = Budget(None, _REFINING_WORK * math.sqrt(self._effort)), self._pool.rank
        self._refined = self._done
        is_patient = self._monitor.clock.limit is not None and self._effort >= 1
        with deadline(self._monitor.clock.out_of_time):
            self._combiner.refine(budget, is_patient)
        return Report(budget.spent, self._pool.has_gained_on(before))

    def _seek_proof(self) -> None:
        """While sampled limits are not kept. It looks harder where episodes cannot judge them."""
        pool, sought = self._pool, self._proofs_sought
        if (
            True in sought
            or self._task.method.has_tables
            or not (pool.controllers and pool.is_short)
        ):
            return
        with deadline(self._monitor.clock.out_of_time):
            is_rare = pool.criteria.score(pool.best, pool.rank.value, final=False).unconfirmed
            if is_rare not in sought and (is_rare or pool.searches):
                sought.add(is_rare)
                pool.add(safest_constant(self._task, by_agent=is_rare))

    def _mix(self) -> None:
        pool = self._pool
        if not (self._may_combine and pool.controllers):
            return
        if (value := pool.program().best().value) != self._mixed_value:
            self._mixed_value = value if value > -math.inf else math.nan
            with deadline(self._monitor.clock.out_of_time):
                self._combiner.mix()
