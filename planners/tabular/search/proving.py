"""Ending the search with a proof: a cheap upper bound, and short runs of the exact search."""

import math

from decpomdp_envs.accessors import outcomes_of, rules_of
from planners.runtime.budget import Budget, plain_interrupts
from planners.runtime.monitor import Monitor
from planners.runtime.task import Task
from planners.tabular.bounds.table import Table
from planners.tabular.history_policies import fits
from planners.tabular.maa.completion import completed
from planners.tabular.maa.occupancy import first_step
from planners.tabular.maa.planner import value_to_beat
from planners.tabular.maa.rounds import searches

_OPERATIONS_AN_ENTRY = 100  # of the search, for each stage, before the bound is worth computing
_FIRST_RUN = 3e9  # the search's operations before the first exact run
_GROWTH = 8  # of those, from one run to the next
_RUN_WORK = 3e-5  # in the units of `Budget`, for each of those operations: about a tenth
_LONGEST = 30  # stages; the exact search seldom finishes over more


class _Allowance(Budget):
    """Work that is handed out in parts, and that ends with the monitor's time."""

    def __init__(self, monitor: Monitor, work: float = 1e5) -> None:
        super().__init__(None, work)
        self._monitor = monitor

    def grant(self, work: float) -> None:
        self._work = self.spent + work

    def part(self) -> Budget:
        return _Allowance(self._monitor, math.inf)

    def left(self) -> float:
        return 0.0 if self._monitor.out_of_time() else super().left()


class Prover:
    """Sets `monitor.optimal` once the best controller meets an upper bound."""

    def __init__(self, task: Task, monitor: Monitor) -> None:
        self._task, self._monitor, self._budget = task, monitor, _Allowance(monitor)
        self._table: Table | None = None
        self._upper = math.inf
        a_stage = 1e4 + outcomes_of(task.model).reward.size
        self._bound_at = (
            _OPERATIONS_AN_ENTRY
            * a_stage
            * min(task.horizon, 5000 if task.horizon < math.inf else 200)
        )
        self._run_at = _FIRST_RUN if task.horizon <= _LONGEST else math.inf

    def is_done(self, operations: float) -> bool:
        """Do what is due after this many operations of the search. True once there is a proof."""
        monitor, model = self._monitor, self._task.model
        if monitor.best is None or operations < self._bound_at:
            return False
        if self._table is None:
            self._table = Table(model, self._task.horizon if model.discount else 1, self._budget)
            self._upper = self._table.proven(self._table.first_bound(model))
        if operations >= self._run_at and not self._is_met():
            self._budget.grant(_RUN_WORK * self._run_at)
            self._run_at *= _GROWTH
            self._search_exactly(self._table)
        monitor.optimal = self._is_met()
        return monitor.optimal

    def _is_met(self) -> bool:
        assert self._monitor.best is not None
        return self._task.scale.meets(self._monitor.best[0], self._upper)

    @plain_interrupts()
    def _search_exactly(self, table: Table) -> None:
        if table.horizon != self._task.horizon or (first := first_step(self._task.model)) is None:
            return
        for search in searches(table, first, lambda: value_to_beat(self._monitor, table)):
            self._upper = min(self._upper, table.proven(search.upper))
            if search.finished:
                self._run_at = math.inf
            if search.finished and search.best is not None:
                best = completed(self._task, table, search.best)
                if fits(best, self._task):
                    self._monitor.offer(self._task.controller(rules_of(best), None), 0)
