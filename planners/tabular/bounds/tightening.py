"""Lowering the table by short searches from its points, where an optimistic team would go.

An entry's search runs for a few stages and then reads the table at later stages, as if the agents
were told all but their newest observations. So one pass from the last stage to the first chains
short searches into a bound for the whole horizon.
"""

import math

import numpy as np

from decpomdp_envs.sparse import Floats
from planners.tabular.bounds.demand import LEAST_WORK, Demand, Entry
from planners.tabular.bounds.table import Table
from planners.tabular.maa.game import unpack
from planners.tabular.maa.occupancy import Occupancy, Step, advance
from planners.tabular.maa.search import Search

_RARE = 0.02  # the mass below which a short search reveals a type; a longer one keeps more
_ENDLESS_LAPS = 30  # a pass of an endless task's one stage
_MAX_RIVALS = 16  # further actions searched at a point


class Tightener:
    """Passes over a table, and remembers between passes which entries matter."""

    def __init__(self, table: Table) -> None:
        self._table, self._demand = table, Demand(table)
        self._steps: dict[Entry, Step | None] = {}
        self._usage = 1.0  # work spent over work handed out, as searches end early or late

    def follow(self, search: Search) -> None:
        """Serve the entries that a search from the first decision relies on."""
        if search.best is not None:
            self._demand.start_from(search.best)

    def tighten(self, work: float) -> None:
        """Pass over the stages, last first, for about `work` in all."""
        table, budget = self._table, self._table.budget
        steps = table.stages if table.horizon < math.inf else _ENDLESS_LAPS
        end = budget.spent + work
        for left in range(steps, 0, -1):
            if budget.exhausted():
                return
            # A pass that is cut short never reaches the first stage, so keep a reserve.
            remaining = min(end - budget.spent, 0.98 * budget.left())
            self._tighten_stage((left - 1) % table.stages, remaining / left)

    def _tighten_stage(self, stage: int, work: float) -> None:
        table, budget = self._table, self._table.budget
        began, bounds = budget.spent, table.read(stage)
        if work > 0 and table.covers(stage + 1):
            shares = self._demand.shares(work / self._usage)
            for point, allowed in shares.items():
                self._lower(stage, point, allowed, bounds[point])
            self._usage = min(max(self._usage * math.sqrt((budget.spent - began) / work), 0.2), 20)
        table.write(stage, bounds)
        self._demand.renew()

    def _lower(self, stage: int, point: int, allowed: dict[int, float], bounds: Floats) -> None:
        """Lower a point's `bounds` for the allowed actions, and for any that then looks better."""
        for action, work in allowed.items():
            bounds[action] = min(bounds[action], self._search(stage, (point, action), work))
        searched, work = list(allowed), max(allowed.values())
        for _ in range(_MAX_RIVALS):
            rival, floor = int(bounds.argmax()), float(bounds[searched].max())
            if bounds[rival] <= floor:
                return
            bounds[rival] = min(bounds[rival], self._search(stage, (point, rival), work, floor))
            searched.append(rival)

    def _search(self, stage: int, entry: Entry, work: float, floor: float = -math.inf) -> float:
        """A new bound on an entry, not sought below `floor`."""
        if self._table.budget.exhausted() or (step := self._step(entry)) is None:
            return math.inf
        rare = _RARE * min(math.sqrt(1000 / work), 1)
        search = Search(self._table, step, stage + 1, floor, rare)
        upper = search.run(work - LEAST_WORK)
        if search.best is not None:
            self._demand.pass_on(entry, search.best, work)
        return upper

    def _step(self, entry: Entry) -> Step | None:
        """What follows an entry's joint action at its point."""
        if entry in self._steps:
            return self._steps[entry]
        outcomes, (point, action) = self._table.outcomes, entry
        occupancy = Occupancy(*self._table.belief(point), np.ones_like(outcomes.actions))
        own = np.array(np.unravel_index(action, outcomes.actions), np.int32)
        step = advance(outcomes, occupancy, unpack(own.tobytes(), own.size))
        size = 0 if step is None else step.occupancy.keys.size
        self._table.budget.spent += 50 + size * 0.4
        if size <= 500 and len(self._steps) < 10_000:
            self._steps[entry] = step
        return step
