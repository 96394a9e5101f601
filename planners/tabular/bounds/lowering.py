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
from planners.tabular.maa.occupancy import Occupancy, StageArrival, advance
from planners.tabular.maa.search import AStar

_RARE = 0.02  # the mass below which a short search reveals a type; a longer one keeps more
_MAX_RIVALS = 16  # further actions searched at a point
_MAX_DRAWS = 64


class LoweringOrder(NamedTuple):
    """What to do at one point of a stage."""

    point: int
    allowed: dict[int, float]  # the work for each joint action
    bounds: Floats  # [joint action]
    seed: int


class Lowered(NamedTuple):
    """What came of an order."""

    bounds: Floats  # [joint action]
    reads: dict[int, list[Read]]  # for each allowed action, where its search ended
    work: float


class Lowerer:
    """Carries out orders. The result does not depend on which others it has seen."""

    def __init__(self, table: BoundTable) -> None:
        self._table = copy.copy(table)
        self._arrivals: dict[Entry, StageArrival | None] = {}

    def lower(self, stage: int, order: LoweringOrder, budget: Budget) -> Lowered:
        """Lower the bounds of the allowed actions, and of any that then looks better."""
        point, allowed, bounds, seed = order
        self._table.budget = budget
        rng = np.random.default_rng(seed)
        reads = {}
        for action, work in allowed.items():
            search = self._search(stage, (point, action), work)
            if search is None:
                continue
            bounds[action] = min(bounds[action], search.upper)
            if search.best is not None:
                draws = min(math.ceil(math.sqrt(work / LEAST_WORK)), _MAX_DRAWS)
                reads[action] = entries_read(self._table, search.best, draws, rng)
        # The point's value is that of its best action, so a rival need only fall to the others.
        searched = list(allowed)
        work = max(allowed.values())
        for _ in range(_MAX_RIVALS):
            rival = int(bounds.argmax())
            floor = float(bounds[searched].max())
            if bounds[rival] <= floor:
                break
            search = self._search(stage, (point, rival), work, floor)
            if search is not None:
                bounds[rival] = min(bounds[rival], search.upper)
            searched.append(rival)
        return Lowered(bounds, reads, budget.spent)

    def _search(
        self, stage: int, entry: Entry, work: float, floor: float = -math.inf
    ) -> AStar | None:
        """A search for a new bound on an entry, which is not sought below `floor`."""
        if self._table.budget.exhausted():
            return None
        arrival = self._arrival(entry)
        if arrival is None:
            return None
        self._table.budget.spent += 10 + arrival.occupancy.keys.size * 0.1
        rare = _RARE * min(math.sqrt(1000 / work), 1)
        search = AStar(self._table, arrival, stage + 1, floor, rare)
        search.run(work - LEAST_WORK)
        return search

    def _arrival(self, entry: Entry) -> StageArrival | None:
        """What follows an entry's joint action at its point, or None if that is too large."""
        if entry in self._arrivals:
            return self._arrivals[entry]
        point, joint_action = entry
        outcomes = self._table.outcomes
        occupancy = Occupancy(*self._table.belief(point), np.ones_like(outcomes.actions))
        actions = np.array(np.unravel_index(joint_action, outcomes.actions), np.int32)
        arrival = advance(outcomes, occupancy, unpack(actions.tobytes(), actions.size))
        is_small = arrival is None or arrival.occupancy.keys.size <= 500
        if is_small and len(self._arrivals) < 10_000:
            self._arrivals[entry] = arrival
        return arrival
