"""Which entries of the table deserve work: a running estimate of how often the bound reads each.

Demand only steers. Any choice of entries leaves the table valid.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from decpomdp_envs.sparse import Floats, Ints
from planners.tabular.bounds.table import BoundTable
from planners.tabular.maa.game import unpack
from planners.tabular.maa.search import SearchNode

Entry = tuple[int, int]  # a point and a joint action

LEAST_WORK = 100.0  # of a search worth starting
_RENEWAL = 0.1  # the share of the demand that each stage replaces
_FROM_START = 0.1  # the share of new demand that comes from the first decision
_TO_STATES = 0.3  # the share of a belief's demand that goes to its states, on which it leans
_FLATTENING = 0.7  # work grows as this power of the demand


class Read(NamedTuple):
    """An entry that a search has read: at a belief, or at one state if the table is full."""

    action: int
    state: int
    belief: tuple[Ints, Floats] | None  # its states and their probabilities


class Demand:
    """Demand flows from each entry to those that its search ended on, as the team would move."""

    def __init__(self, table: BoundTable) -> None:
        self.rng = np.random.default_rng(0)
        self._table = table
        self._weights: dict[Entry, float] = {}
        self._incoming: dict[Entry, float] = defaultdict(float)
        self._sources: list[Entry] = []

    def start_from(self, node: SearchNode) -> None:
        """Let demand arise where a search from the first decision began, and where it ended."""
        *_, root = node.lineage()
        reads = entries_read(self._table, node, 8, self.rng)
        reads += entries_read(self._table, root, 8, self.rng)
        self._sources = [self._entry(read) for read in reads]

    def shares(self, work: float) -> dict[int, dict[int, float]]:
        """The work for each point and action, leaving out those that would get too little."""
        ranked = sorted(self._weights, key=lambda entry: -self._weights[entry])
        weights = np.array([self._weights[entry] for entry in ranked]) ** _FLATTENING
        count = int((work * weights >= LEAST_WORK * weights.cumsum()).sum())
        parts = work * weights[:count] / weights[:count].sum()
        shares: dict[int, dict[int, float]] = defaultdict(dict)
        for (point, action), part in zip(ranked, parts.tolist(), strict=False):
            shares[point][action] = part
        return shares

    def pass_on(self, entry: Entry, reads: list[Read]) -> None:
        """Note where the search for `entry` ended."""
        for read in reads:
            self._incoming[self._entry(read)] += self._weights[entry] / len(reads)

    def renew(self) -> None:
        """Mix in what was passed on since the last call."""
        weights: dict[Entry, float] = defaultdict(float)
        for entry, weight in self._weights.items():
            if weight > 1e-6:
                weights[entry] = weight * (1 - _RENEWAL)
        total = sum(self._incoming.values())
        for entry, weight in self._incoming.items():
            weights[entry] += _RENEWAL * (1 - _FROM_START) * weight / total
        for entry in self._sources:
            weights[entry] += _RENEWAL * _FROM_START / len(self._sources)
        self._weights = dict(weights)
        self._incoming.clear()
        self._table.budget.spent += len(weights)

    def _entry(self, read: Read) -> Entry:
        point = None if read.belief is None else self._table.point(*read.belief)
        return read.state if point is None else point, read.action


def entries_read(
    table: BoundTable, node: SearchNode, draws: int, rng: np.random.Generator
) -> list[Read]:
    """Draw entries that the node's bound reads, each as often as its probability."""
    table.budget.spent += 30 + 20 * draws
    _, *ancestors = node.lineage()
    # The bound reads the table at this node, and wherever an ancestor revealed a rare type.
    masses = [(node, node.arrival.occupancy.mass)]
    masses += [
        (ancestor, _revealed_mass(ancestor)) for ancestor in ancestors if ancestor.game.revealed
    ]
    cumulative = np.concatenate([mass for _, mass in masses]).cumsum()
    if not cumulative.size:
        return []
    reads = []
    targets = (rng.random() + np.arange(draws)) / draws * cumulative[-1]  # systematic sampling
    for cell in cumulative[:-1].searchsorted(targets).tolist():
        for reader, mass in masses:
            if cell < mass.size:
                reads.append(_read_at(table, reader, cell, rng.random() > _TO_STATES))
                break
            cell -= mass.size
    return reads


def _read_at(table: BoundTable, node: SearchNode, cell: int, as_belief: bool) -> Read:
    """The entry that is read for one cell of the node's occupancy."""
    game = node.game
    keys, mass, types = node.arrival.occupancy
    joint = int(game.start.searchsorted(cell, side="right")) - 1
    rule = node.best_rule()
    if rule is None or not game.plays[joint]:
        action = int(game.payoff[joint].argmax())
    else:
        actions = unpack(rule, types.size)[np.arange(types.size), game.members[joint]]
        action = int(np.ravel_multi_index(tuple(actions), tuple(table.outcomes.actions)))
    span = slice(game.start[joint], game.start[joint + 1])
    belief = (keys[span] % table.states, mass[span] / mass[span].sum()) if as_belief else None
    return Read(action, int(keys[cell] % table.states), belief)


def _revealed_mass(node: SearchNode) -> Floats:
    game = node.game
    return node.arrival.occupancy.mass * np.repeat(1 - game.plays, game.start[1:] - game.start[:-1])
