"""Lowering the table by short searches from its points, where an optimistic team would go.

An entry's search runs for a few stages and then reads the table at later stages, as if the agents
were told all but their newest observations. So one pass from the last stage to the first chains
short searches into a bound for the whole horizon.
"""

import math

from planners.tabular.bounds.demand import Demand
from planners.tabular.bounds.lowering import LoweringOrder
from planners.tabular.bounds.processes import Processes
from planners.tabular.bounds.table import BoundTable
from planners.tabular.maa.search import AStar

_INFINITE_LAPS = 30  # a pass of an infinite horizon's one stage


class Tightener:
    """Passes over a table, and remembers between passes which entries matter."""

    def __init__(self, table: BoundTable, processes: Processes | None = None) -> None:
        self._table = table
        self._demand = Demand(table)
        self._processes = processes or Processes(table)
        self._usage = 1.0  # work spent over work handed out, as searches end early or late

    def follow(self, search: AStar) -> None:
        """Serve the entries that a search from the first decision relies on."""
        if search.best is not None:
            self._demand.start_from(search.best)

    def tighten(self, work: float, reserve: float = 0.0) -> None:
        """Pass over the stages, last first, for about `work` in all, and leave the `reserve`."""
        table = self._table
        budget = table.budget
        steps = table.stages if table.horizon < math.inf else _INFINITE_LAPS
        end = budget.spent + work
        for left in range(steps, 0, -1):
            if budget.exhausted():
                return
            # A pass that is cut short never reaches the first stage, so keep a reserve.
            remaining = min(end - budget.spent, 0.98 * budget.left() - reserve)
            self._tighten_stage((left - 1) % table.stages, remaining / left)

    def _tighten_stage(self, stage: int, work: float) -> None:
        table = self._table
        budget = table.budget
        began = budget.spent
        bounds = table.read(stage)
        if work > 0 and table.covers(stage + 1):
            shares = self._demand.shares(work / self._usage)
            seed = int(self._demand.rng.integers(2**40))
            orders = [
                LoweringOrder(point, allowed, bounds[point].copy(), seed + point)
                for point, allowed in shares.items()
            ]
            for point, lowered in zip(shares, self._processes.lower(stage, orders), strict=True):
                bounds[point] = lowered.bounds
                budget.spent += lowered.work
                for action, reads in lowered.reads.items():
                    self._demand.pass_on((point, action), reads)
            overrun = (budget.spent - began) / work
            self._usage = min(max(self._usage * math.sqrt(overrun), 0.2), 20)
        table.write(stage, bounds)
        self._demand.renew()
