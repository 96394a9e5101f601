"""Ending the search with a proof: a cheap upper bound, and short runs of the exact search."""

import math
from collections.abc import Iterator

from decpomdp_envs.accessors import outcomes_of, rules_of
from planners.runtime.budget import Budget, plain_interrupts
from planners.runtime.monitor import Monitor
from planners.runtime.task import Task
from planners.search.moves import Move, Report
from planners.tabular.bounds.table import BoundTable
from planners.tabular.history_policies import fits
from planners.tabular.maa.completion import completed
from planners.tabular.maa.occupancy import first_step
from planners.tabular.maa.planner import value_to_beat
from planners.tabular.maa.rounds import searches

_SHARE = 0.1  # of the search's work
_BOUND_WORK = 0.003  # for each outcome and stage
_FIRST_RUN = 1e5  # the work of the exact search
_GROWTH = 8  # of that work. Each run begins anew, so the earlier ones waste only a seventh.
LONGEST = 30  # stages; the exact search seldom finishes over more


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
        return 0.0 if self._monitor.clock.out_of_time() else super().left()


class Prover:
    """Tells the monitor once the best controller meets an upper bound."""

    def __init__(self, task: Task, monitor: Monitor) -> None:
        self._task = task
        self._monitor = monitor
        self._budget = _Allowance(monitor)
        self._table: BoundTable | None = None
        self._upper = math.inf
        stages = min(task.horizon, 5000 if task.horizon < math.inf else 200)
        # The work of the next turn. It is infinite once no turn can help.
        self._work = _BOUND_WORK * (1e4 + outcomes_of(task.model).reward.size) * stages

    def moves(self) -> Iterator[Move]:
        """First the cheap bound, and then ever longer runs of the exact search."""
        if self._monitor.best is not None and self._work < math.inf:
            yield Move("proof", self._tighten, _SHARE, self._work)

    def prove(self, work: float) -> None:
        """Take turns outside a search, until there is a proof or the next would exceed `work`."""
        while any(self.moves()) and self._work <= _GROWTH * work and not self.has_proof():
            self._tighten()
        self.has_proof()

    def has_proof(self) -> bool:
        """Whether the best controller is optimal. The monitor is told so."""
        best = self._monitor.best
        if best is not None and self._upper < math.inf and not self._monitor.optimal:
            self._monitor.optimal = self._task.scale.meets(best.value, self._upper)
        return self._monitor.optimal

    def _tighten(self) -> Report:
        task = self._task
        work = self._work
        before = self._monitor.best
        if self._table is None:
            stages = task.horizon if task.model.discount else 1
            self._table = BoundTable(task.model, stages, self._budget)
            self._upper = self._table.proven(self._table.first_bound(task.model))
            self._work = _FIRST_RUN if task.horizon <= LONGEST else math.inf
        else:
            self._budget.grant(work)
            self._work *= _GROWTH
            self._search_exactly(self._table)
        return Report(work, self._monitor.best is not before)

    @plain_interrupts()
    def _search_exactly(self, table: BoundTable) -> None:
        if table.horizon != self._task.horizon:
            return
        first = first_step(self._task.model)
        if first is None:
            return
        for search in searches(table, first, lambda: value_to_beat(self._monitor, table)):
            self._upper = min(self._upper, table.proven(search.upper))
            if search.finished:
                self._work = math.inf
            if search.finished and search.best is not None:
                best = completed(self._task, table, search.best)
                if fits(best, self._task):
                    self._monitor.offer(self._task.controller(rules_of(best), None), 0)
