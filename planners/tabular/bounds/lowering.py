"""Lowering one point's entries by short searches. It only reads the table, so any process may."""

import copy
import math
from typing import NamedTuple

import numpy as np

from decpomdp_envs.sparse import Floats
from planners.runtime.budget import Budget
from planners.tabular.bounds.demand import LEAST_WORK, Entry, Read, entries_read
from planners.tabular.bounds.table import BoundTable
from planners.tabular.maa.game import unpack
from planners.tabular.maa.occupancy import Occupancy, Step, advance
from planners.tabular.maa.search import Search

_RARE = 0.02  # the mass below which a short search reveals a type; a longer one keeps more
_MAX_RIVALS = 16  # further actions searched at a point
_MAX_DRAWS = 64


class Order(NamedTuple):
    """What to do at one point of a stage."""

    point: int
    allowed: dict[int, float]  # the work for each joint action
    bounds: Floats  # [joint action]
    seed: int


class Lowered(NamedTuple):
    """What came of an order."""

    bounds: Floats
    reads: dict[int, list[Read]]  # for each allowed action, where its search ended
    work: float


class Lowerer:
    """Carries out orders. The result does not depend on which others it has seen."""

    def __init__(self, table: BoundTable) -> None:
        self._table = copy.copy(table)
        self._steps: dict[Entry, Step | None] = {}

    def lower(self, stage: int, order: Order, budget: Budget) -> Lowered:
        """Lower the bounds of the allowed actions, and of any that then looks better."""
        (point, allowed, bounds, seed), reads = order, {}
        self._table.budget, rng = budget, np.random.default_rng(seed)
        for action, work in allowed.items():
            if (search := self._search(stage, (point, action), work)) is None:
                continue
            bounds[action] = min(bounds[action], search.upper)
            if search.best is not None:
                draws = min(math.ceil(math.sqrt(work / LEAST_WORK)), _MAX_DRAWS)
                reads[action] = entries_read(self._table, search.best, draws, rng)
        searched, work = list(allowed), max(allowed.values())
        for _ in range(_MAX_RIVALS):
            rival, floor = int(bounds.argmax()), float(bounds[searched].max())
            if bounds[rival] <= floor:
                break
            if (search := self._search(stage, (point, rival), work, floor)) is not None:
                bounds[rival] = min(bounds[rival], search.upper)
            searched.append(rival)
        return Lowered(bounds, reads, budget.spent)

    def _search(
        self, stage: int, entry: Entry, work: float, floor: float = -math.inf
    ) -> Search | None:
        """A search for a new bound on an entry, which is not sought below `floor`."""
        if self._table.budget.exhausted() or (step := self._step(entry)) is None:
            return None
        self._table.budget.spent += 10 + step.occupancy.keys.size * 0.1
        search = Search(self._table, step, stage + 1, floor, _RARE * min(math.sqrt(1000 / work), 1))
        search.run(work - LEAST_WORK)
        return search

    def _step(self, entry: Entry) -> Step | None:
        """What follows an entry's joint action at its point."""
        if entry in self._steps:
            return self._steps[entry]
        outcomes, (point, action) = self._table.outcomes, entry
        occupancy = Occupancy(*self._table.belief(point), np.ones_like(outcomes.actions))
        own = np.array(np.unravel_index(action, outcomes.actions), np.int32)
        step = advance(outcomes, occupancy, unpack(own.tobytes(), own.size))
        if (step is None or step.occupancy.keys.size <= 500) and len(self._steps) < 10_000:
            self._steps[entry] = step
        return step
