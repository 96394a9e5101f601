"""Planning for one agent over an infinite horizon, by improving a graph of nodes.

Each node is backed up at the belief that it meets in the graph's own discounted occupancy. A link
whose belief would earn more from a node of its own gets one, after Grzes and Poupart (2015). Now
and then, nodes are also added along sampled episodes, so that a better course can be found.
"""

import contextlib
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from decpomdp_envs.sparse import Floats, Ints, SparseRows, entry_rows
from planners.runtime.budget import Budget
from planners.runtime.compiling import kernel
from planners.tabular.choices import Choices
from planners.tabular.merging import numbered_rows
from planners.tabular.responses import beliefs
from planners.tabular.responses.beliefs import NO_LINK, Successors
from planners.tabular.responses.folding import Dynamics, Folder, Unfinished

_MOST_SWEEPS = 400
_ROUNDS_AN_EXPLORATION = 3  # the rounds between take up its nodes, and drop those of no use
_EPISODES, _DECISIONS = 12, 30  # of one exploration
_RANDOM = 0.1  # the share of its actions that are
_MOST_MOVES = 4e6  # of the whole graph, so that its exact evaluation takes about a second
_PIECE = 1e8  # about as many operations of a backup pass between looks at the stop flag


class PolicyGraph(NamedTuple):
    """A stationary policy, with estimates that make the next improvement quick."""

    action: Ints  # [nodes]
    links: Ints  # [nodes, observations]
    first: Ints  # [observations], the links from the start
    values: Floats  # [nodes, keys]
    beliefs: Floats  # [nodes, keys], where each was last backed up
    value: float

    def choices(self, actions: int) -> Choices:
        """Memory 0 is the start, and each node that can be reached has a state."""
        order = np.unique(self.first)
        while (more := np.union1d(order, self.links[order])).size > order.size:
            order = more
        links = np.vstack((self.first, self.links[order]))
        codes = self.action[links] * len(links) + order.searchsorted(links) + 1
        return Choices(codes.T[None], actions)


def improve(
    stop: Ints, world: Dynamics, base: PolicyGraph | None, nodes: int, work: float, seed: int
) -> PolicyGraph:
    """The best graph of at most `nodes` nodes that `work` finds from `base`."""
    improver = _Improver(stop, world, Budget(None, work), np.random.default_rng(seed))
    best = graph = base or improver.blind()
    with contextlib.suppress(Unfinished):
        for round_ in itertools.count():
            if stop[0] or improver.budget.exhausted():
                break
            if round_ % _ROUNDS_AN_EXPLORATION == 0:
                graph = improver.explored(graph)
            graph = improver.improved(graph, nodes)
            best = graph if graph.value >= best.value else best
    return best


class _Improver:
    def __init__(
        self, stop: Ints, world: Dynamics, budget: Budget, rng: np.random.Generator
    ) -> None:
        self.budget, self._stop, self._rng = budget, stop, rng
        (self._actions,), (self._sights,), self._discount = (
            world.actions,
            world.observations,
            world.discount,
        )
        blank = Choices(np.zeros((1, self._sights, 1), np.int64), self._actions).rules()
        folder, keys = Folder(world, [blank], 0, 2**62), np.arange(world.reward.shape[1])
        self._stage = folder.stage(keys, 0, known=keys)
        self._start = beliefs.successors(
            folder.stage(np.array([-1]), 0, keys), beliefs.SURE, self._sights
        )
        self._moves = self._stage.probability.size / self._actions  # of one node

    def blind(self) -> PolicyGraph:
        """A node for each action, which repeats it for ever."""
        action, keys = np.arange(self._actions), len(self._stage.reward)
        links = np.repeat(action[:, None], self._sights, axis=1)
        return self._settled(
            action, links, np.zeros((action.size, keys)), np.full((action.size, keys), 1 / keys)
        )

    def improved(self, graph: PolicyGraph, most: int) -> PolicyGraph:
        """Add nodes where they gain most, and back up all. The value may fall."""
        most = int(min(most, max(_MOST_MOVES / self._moves, self._actions + 1)))
        occupancy = self._occupancy(graph)
        mass = occupancy.sum(axis=1)
        held = np.where(
            mass[:, None] > 0, occupancy / np.maximum(mass, 1e-300)[:, None], graph.beliefs
        )
        after, action, links = self._backed_up(SparseRows.of(held), graph.values)
        parent, taken = np.divmod(after.pair, self._actions)
        weight = after.chance * (mass[parent] + 0.01) * np.where(taken == action[parent], 1, 0.05)
        drawn = np.argsort(-weight * self._rng.lognormal(0, 2, weight.size))[: 50 + most]
        offered = [
            (beliefs.picked(after.beliefs, drawn), weight[drawn]),
            (self._start.beliefs, self._start.chance),
        ]
        found = [self._candidates(*own, graph.values) for own in offered]
        gain, *new = map(np.concatenate, zip(*found, strict=True))
        ranked = np.argsort(-gain)[: np.count_nonzero(gain > 0)]
        ranked = ranked[: min(4 + len(held) // 8, 1 + most // 8)]
        # Changing every node at once may go round in circles.
        is_kept = (mass > 0) & (self._rng.random(mass.size) < self._rng.choice([0, 0.5, 0.8]))
        action[is_kept], links[is_kept] = graph.action[is_kept], graph.links[is_kept]
        action, links, held = (
            np.concatenate((old, own[ranked]))
            for old, own in zip((action, links, held), new, strict=True)
        )
        values = self._node_values(action, links, graph.values)
        priority = np.append(
            mass + 1e-9 * self._rng.random(mass.size), np.full(ranked.size, np.inf)
        )
        same, _ = numbered_rows(np.column_stack((action, links)))
        order = np.argsort(-priority, kind="stable")
        kept = np.sort(order[np.sort(np.unique(same[order], return_index=True)[1])][:most])
        # Links to a node that is dropped go to the best that is left at its belief.
        renamed = beliefs.best_nodes(SparseRows.of(held), values[kept])[0]
        renamed[kept] = np.arange(kept.size)
        return self._settled(action[kept], renamed[links[kept]], values[kept], held[kept])

    def explored(self, graph: PolicyGraph) -> PolicyGraph:
        """Add nodes along a few episodes from their ends back, since a gain may need many steps."""
        action, links, values, held = graph.action, graph.links, graph.values, graph.beliefs
        for met in reversed(self._episodes(values)):
            gain, *new = self._candidates(met, np.ones(met.row_start.size - 1), values)
            chosen = np.flatnonzero(gain > 0)
            chosen = chosen[numbered_rows(np.column_stack(new[:2])[chosen])[1]]
            added = (new[0][chosen], new[1][chosen])
            values = np.concatenate((values, self._node_values(*added, values)))
            action, links = np.append(action, added[0]), np.concatenate((links, added[1]))
            held = np.concatenate((held, new[2][chosen]))
        return self._settled(action, links, values, held)

    def _episodes(self, values: Floats) -> list[SparseRows]:
        """The beliefs at each step, under actions that look one step ahead or are random."""
        rng, start = self._rng, self._start
        first = rng.choice(start.chance.size, _EPISODES, p=start.chance / start.chance.sum())
        met = [beliefs.picked(start.beliefs, first)]
        for _ in range(_DECISIONS):
            after, action, _ = self._backed_up(met[-1], values)
            is_random = rng.random(_EPISODES) < _RANDOM
            action[is_random] = rng.integers(self._actions, size=is_random.sum())
            episode, taken = np.divmod(after.pair, self._actions)
            items = np.flatnonzero(taken == action[episode])
            # The first of some exponential clocks to ring is drawn in proportion to its rate.
            items = items[np.argsort(rng.exponential(size=items.size) / after.chance[items])]
            drawn = items[np.unique(episode[items], return_index=True)[1]]
            met.append(beliefs.picked(after.beliefs, drawn))
        return met

    def _candidates(
        self, held: SparseRows, weight: Floats, values: Floats
    ) -> tuple[Floats, Ints, Ints, Floats]:
        """For each belief, what a node of its own would gain, that node, and the belief in full."""
        _, action, links = self._backed_up(held, values)
        dense = np.zeros((action.size, values.shape[1]))
        dense[entry_rows(held.row_start), held.column] = held.value
        own = (dense * self._node_values(action, links, values)).sum(axis=1)
        gain = own - beliefs.best_nodes(held, values)[1]
        return np.where(gain > 1e-9 * np.abs(own), weight * gain, 0), action, links, dense

    def _backed_up(self, held: SparseRows, values: Floats) -> tuple[Successors, Ints, Ints]:
        pieces, picks = [], []
        for some in self._in_pieces(held, values):
            pieces.append(beliefs.successors(self._stage, some, self._sights))
            picks.append(beliefs.best_nodes(pieces[-1].beliefs, values))
        after = beliefs.joined(pieces)
        node, value = map(np.concatenate, zip(*picks, strict=True))
        action, links, _ = beliefs.backed_up(after, node, value, self._sights, self._discount)
        passed = held.value.size * self._stage.probability.size / len(self._stage.reward)
        self.budget.spent += 300 + passed / 150 + after.beliefs.value.size * len(values) / 3000
        return after, action, np.where(links == NO_LINK, links.max(axis=1, keepdims=True), links)

    def _in_pieces(self, held: SparseRows, values: Floats) -> Iterator[SparseRows]:
        """The beliefs, a few at a time. Raises `Unfinished` once the job is to stop."""
        entries, count = self._stage.probability.size, held.row_start.size - 1
        cells = min(entries, self._actions * self._sights * values.shape[1])  # of its successors
        a_belief = entries + cells * len(values) / 8
        size = max(int(_PIECE / a_belief), 1)
        for first in range(0, max(count, 1), size):
            if self._stop[0]:
                raise Unfinished
            rows = np.arange(first, min(first + size, count))
            yield held if size >= count else beliefs.picked(held, rows)

    def _node_values(self, action: Ints, links: Ints, later: Floats) -> Floats:
        self.budget.spent += 20 + action.size * self._moves / 150
        return beliefs.node_values(self._stage, action, links, later, self._discount)

    def _settled(self, action: Ints, links: Ints, values: Floats, held: Floats) -> PolicyGraph:
        """The graph, with its values estimated from these first guesses."""
        tail = self._discount / (1 - self._discount)
        for _ in range(_MOST_SWEEPS):
            before, values = values, self._node_values(action, links, values)
            gains = values - before
            if self._stop[0] or np.ptp(gains) * tail <= 1e-3 * np.abs(values).mean():
                break
        values += tail * np.median(gains)
        node, value = beliefs.best_nodes(self._start.beliefs, values)
        first = np.full(self._sights, node[0])
        first[self._start.observation] = node
        return PolicyGraph(action, links, first, values, held, float(self._start.chance @ value))

    def _occupancy(self, graph: PolicyGraph) -> Floats:
        """`[node, key]`, the discounted time that is spent there, without the last hundredth."""
        start, flow = self._start, np.zeros(graph.values.shape)
        item = entry_rows(start.beliefs.row_start)
        first = (graph.first[start.observation[item]], start.beliefs.column)
        np.add.at(flow, first, start.chance[item] * start.beliefs.value)
        total, weight = flow.copy(), 1.0
        for _ in range(_MOST_SWEEPS):
            before, weight = flow, weight * self._discount
            flow = _flow(*self._stage[:4], graph.action, graph.links, before)
            total += weight * flow
            self.budget.spent += 20 + np.count_nonzero(before) * self._moves / flow.shape[1] / 500
            if self._stop[0] or weight * np.abs(flow - before).sum() < 0.02:
                break
        return total + flow * (weight * self._discount / (1 - self._discount))


@kernel
def _flow(
    row_start: Ints,
    observation: Ints,
    following: Ints,
    probability: Floats,
    action: Ints,
    links: Ints,
    before: Floats,
) -> Floats:
    after, A = np.zeros(before.shape), (row_start.size - 1) // before.shape[1]
    for n in range(action.size):
        for k in range(before.shape[1]):
            row = k * A + action[n]
            for e in range(row_start[row], row_start[row + 1] if before[n, k] > 1e-12 else 0):
                after[links[n, observation[e]], following[e]] += before[n, k] * probability[e]
    return after
