"""Lowering the table by short searches from its points, where an optimistic team would go.

An entry's search runs for a few stages and then reads the table at later stages, as if the agents
were told all but their newest observations. So one sweep from the last stage to the first chains
short searches into a bound for the whole horizon.
"""

import math
import os
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from decpomdp_envs.sparse import Floats
from planners.bounds.game import unpack
from planners.bounds.occupancy import Occupancy, Step, advance
from planners.bounds.search import Node, Search
from planners.bounds.table import Table

Entry = tuple[int, int]  # a point and a joint action

_RENEWAL = float(os.environ.get("REN", 0.1))  # the share of the demand that each stage replaces
_FROM_ROOT = 0.1  # the share of new demand that comes from the first decision
_DRAWS = float(os.environ.get("DR", 2))
_LEAST_WORK = float(os.environ.get("LW", 100))  # of a search worth starting
_RARE = float(os.environ.get("RARE", 0.02))
_POWER = float(os.environ.get("POW", 0.7))
_CORNER = float(os.environ.get("COR", 0.3))


class Tightener:
    """Shares out work among the table's entries by their *demand*.

    Demand is a running estimate of how often the bound relies on an entry. It steers the work
    only: any choice of entries leaves the table valid.
    """

    def __init__(self, table: Table) -> None:
        self._table = table
        self._demand: dict[Entry, float] = {}
        self._roots: list[Entry] = []
        self._steps: dict[Entry, Step | None] = {}
        self._draws = np.random.default_rng(0)
        self._usage = 1.0  # work spent over work handed out, as searches end early or late

    def follow(self, search: Search) -> None:
        """Serve the entries that a search from the first decision relies on."""
        if search.best is not None:
            *_, root = search.best.lineage()
            self._roots = [*self._relied_on(search.best, 8), *self._relied_on(root, 8)]

    def sweep(self, work: float) -> None:
        """Pass over the stages, last first, for about `work` in all."""
        table, budget = self._table, self._table.budget
        laps = 1 if table.horizon < math.inf else 30
        stages = list(reversed(range(table.stages))) * laps
        end = budget.spent + work
        for done, stage in enumerate(stages):
            if budget.exhausted():
                return
            self._tighten(
                stage, min(end - budget.spent, 0.98 * budget.left()) / (len(stages) - done)
            )

    def _tighten(self, stage: int, work: float) -> None:
        table, budget = self._table, self._table.budget
        began, bounds = budget.spent, table.read(stage)
        wanted: dict[Entry, float] = defaultdict(float)
        shares = self._shares(work / self._usage) if work > 0 and table.covers(stage + 1) else {}
        for point, allowed in shares.items():
            if budget.exhausted():
                break
            for action, search in self._lower(stage, point, allowed, bounds[point]):
                weight = self._demand.get((point, action), 0.0)
                if weight and search.best is not None:
                    draws = math.ceil(_DRAWS * math.sqrt(allowed.get(action, 1) / _LEAST_WORK) / 2)
                    for entry in self._relied_on(search.best, draws):
                        wanted[entry] += weight / draws
        table.write(stage, bounds)
        if shares:
            self._usage = min(max(self._usage * ((budget.spent - began) / work) ** 0.5, 0.2), 20)
        self._renew(wanted)

    def _shares(self, work: float) -> dict[int, dict[int, float]]:
        """The work for each point and action, leaving out those that would get too little."""
        ranked = sorted(self._demand.items(), key=lambda item: -item[1])
        weights = np.array([demand for _, demand in ranked]) ** _POWER
        count = int((work * weights >= _LEAST_WORK * weights.cumsum()).sum())
        parts = work * weights[:count] / weights[:count].sum()
        shares: dict[int, dict[int, float]] = defaultdict(dict)
        for ((point, action), _), part in zip(ranked, parts.tolist(), strict=False):
            shares[point][action] = part
        return shares

    def _lower(
        self, stage: int, point: int, allowed: dict[int, float], bounds: Floats
    ) -> Iterator[tuple[int, Search]]:
        """Lower a point's `bounds` for the allowed actions, and for any that then looks better."""
        best, searched = -math.inf, set()
        queue, most = list(allowed), max(allowed.values())
        while not self._table.budget.exhausted():
            action = queue.pop() if queue else int(bounds.argmax())
            if action in searched or len(searched) > len(allowed) + 16:
                return
            searched.add(action)
            if (step := self._step(point, action)) is not None:
                work = allowed.get(action, most)
                floor = -math.inf if action in allowed else best
                rare = _RARE * (1000 / work) ** 0.5
                search = Search(self._table, step, stage + 1, floor, min(rare, _RARE))
                bounds[action] = min(bounds[action], search.run(work - _LEAST_WORK))
                yield action, search
            best = max(best, bounds[action])

    def _step(self, point: int, action: int) -> Step | None:
        """What follows a joint action at a point."""
        if (point, action) not in self._steps:
            dynamics = self._table.dynamics
            occupancy = Occupancy(*self._table.belief(point), np.ones_like(dynamics.actions))
            own = np.array(np.unravel_index(action, dynamics.actions), np.int32)
            step = advance(dynamics, occupancy, unpack(own.tobytes(), own.size))
            size = 0 if step is None else step.occupancy.keys.size
            self._table.budget.spent += 50 + size * 0.4
            if size > 500 or len(self._steps) > 10_000:
                return step
            self._steps[point, action] = step
        return self._steps[point, action]

    def _relied_on(self, node: Node, draws: int) -> Iterator[Entry]:
        """Draw entries that the node's bound reads, each as often as its probability."""
        table = self._table
        table.budget.spent += 20 + 20 * draws
        rules = node.rules or [(0.0, rule) for rule in sorted(node.taken)[:1]]
        targets = (self._draws.random() + np.arange(draws)) / draws
        while node.parent is not None and self._draws.random() > _kept_share(node, table):
            node, rules = node.parent, [(0.0, node.rule)]
        (keys, mass, types), game = node.step.occupancy, node.game
        if not rules or not keys.size:
            return
        rule, cumulative = unpack(rules[-1][1], types.size).tolist(), mass.cumsum()
        cells = cumulative[:-1].searchsorted(targets * cumulative[-1])
        joints = game.start.searchsorted(cells, side="right") - 1
        counts = table.dynamics.actions.tolist()
        for cell, joint in zip(cells.tolist(), joints.tolist(), strict=True):
            action = 0
            for own, member, count in zip(rule, game.members[joint].tolist(), counts, strict=True):
                action = action * count + own[member]
            if not game.plays[joint]:
                action = int(game.payoff[joint].argmax())
            span, point = slice(game.start[joint], game.start[joint + 1]), None
            if self._draws.random() > _CORNER:
                point = table.point(keys[span] % table.states, mass[span] / mass[span].sum())
            yield int(keys[cell] % table.states) if point is None else point, action

    def _renew(self, wanted: dict[Entry, float]) -> None:
        total = sum(wanted.values())
        demand = {entry: old * (1 - _RENEWAL) for entry, old in self._demand.items() if old > 1e-6}
        for entry, weight in wanted.items():
            demand[entry] = demand.get(entry, 0.0) + _RENEWAL * (1 - _FROM_ROOT) * weight / total
        for entry in self._roots:
            demand[entry] = demand.get(entry, 0.0) + _RENEWAL * _FROM_ROOT / len(self._roots)
        self._demand = demand
        self._table.budget.spent += len(demand)


def _kept_share(node: Node, table: Table) -> float:
    """The share of the parent's mass that was not revealed there."""
    assert node.parent is not None
    before = table.dynamics.discount * node.parent.step.occupancy.mass.sum()
    return float(node.step.occupancy.mass.sum() / before) if before else 0.0
