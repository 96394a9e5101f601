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
from planners.tabular.responses.folding import START_KEY, Dynamics, Folder, Stage, Unfinished

_MOST_SWEEPS = 400
_ROUNDS_PER_EXPLORATION = 3  # the rounds between take up its nodes, and drop those of no use
_EPISODES = 12  # of one exploration
_DECISIONS = 30  # of one episode
_RANDOM_SHARE = 0.1  # of an episode's actions
_MOST_TRANSITIONS = 4e6  # of the whole graph, so that its exact evaluation takes about a second


class PolicyGraph(NamedTuple):
    """A stationary policy, with estimates that make the next improvement quick."""

    action: Ints  # [nodes]
    links: Ints  # [nodes, observations]
    first: Ints  # [observations], the links from the start
    values: Floats  # [nodes, keys]
    beliefs: Floats  # [nodes, keys], where each was last backed up
    value: float

    def choices(self, actions: int) -> Choices:
        """The graph as rules. Memory 0 is the start, and each reachable node has a state."""
        reached = np.unique(self.first)
        while (further := np.union1d(reached, self.links[reached])).size > reached.size:
            reached = further
        links = np.vstack((self.first, self.links[reached]))  # [memory, observation]
        next_memory = reached.searchsorted(links) + 1
        codes = self.action[links] * len(links) + next_memory
        return Choices(codes.T[None], actions)


class _NodeSet(NamedTuple):
    """Some nodes, each with the belief that it was made for."""

    action: Ints  # [nodes]
    links: Ints  # [nodes, observations]
    beliefs: Floats  # [nodes, keys]

    def at(self, numbers: Ints) -> "_NodeSet":
        return _NodeSet(self.action[numbers], self.links[numbers], self.beliefs[numbers])

    def followed_by(self, others: "_NodeSet") -> "_NodeSet":
        return _NodeSet._make(map(np.concatenate, zip(self, others, strict=True)))

    def numbered(self) -> tuple[Ints, Ints]:
        """Each node's number among the distinct ones, and the first node with each number."""
        return numbered_rows(np.column_stack((self.action, self.links)))


def improve(
    stop: Ints,
    dynamics: Dynamics,
    base: PolicyGraph | None,
    nodes: int,
    work: float,
    seed: int,
    *,
    piece_operations: float = 1e8,
) -> PolicyGraph:
    """The best graph of at most `nodes` nodes that `work` finds from `base`.

    A backup looks at the stop flag after about `piece_operations` operations.
    """
    budget = Budget(None, work)
    improver = _GraphImprover(stop, dynamics, budget, np.random.default_rng(seed), piece_operations)
    best = graph = base or improver.blind()
    with contextlib.suppress(Unfinished):
        for round_ in itertools.count():
            if stop[0] or budget.exhausted():
                break
            if round_ % _ROUNDS_PER_EXPLORATION == 0:
                graph = improver.explored(graph)
            graph = improver.improved(graph, nodes)
            if graph.value >= best.value:
                best = graph
    return best


class _GraphImprover:
    def __init__(
        self,
        stop: Ints,
        dynamics: Dynamics,
        budget: Budget,
        rng: np.random.Generator,
        piece_operations: float,
    ) -> None:
        self._stop = stop
        self._budget = budget
        self._rng = rng
        self._piece_operations = piece_operations
        (self._actions,) = dynamics.actions
        (self._observations,) = dynamics.observations
        self._discount = dynamics.discount
        # With no teammates, the keys are the states.
        blank = Choices(np.zeros((1, self._observations, 1), np.int64), self._actions).rules()
        folder = Folder(dynamics, [blank], 0, 2**62)
        keys = np.arange(dynamics.states)
        self._stage = folder.stage(keys, 0, known=keys)
        start = folder.stage(np.array([START_KEY]), 0, known=keys)
        self._start = beliefs.successors(start, beliefs.start_belief(), self._observations)
        self._node_transitions = self._stage.probability.size / self._actions

    def blind(self) -> PolicyGraph:
        """A graph with a node for each action, which repeats it for ever."""
        action = np.arange(self._actions)
        links = np.repeat(action[:, None], self._observations, axis=1)
        keys = len(self._stage.reward)
        uniform = np.full((action.size, keys), 1 / keys)
        return self._evaluated(_NodeSet(action, links, uniform), np.zeros(uniform.shape))

    def improved(self, graph: PolicyGraph, most_nodes: int) -> PolicyGraph:
        """Add nodes where they gain most, and back up all. The value may fall."""
        affordable = max(_MOST_TRANSITIONS / self._node_transitions, self._actions + 1)
        most_nodes = int(min(most_nodes, affordable))
        occupancy = self._occupancy(graph)
        mass = occupancy.sum(axis=1)
        met = occupancy / np.maximum(mass, 1e-300)[:, None]
        met = np.where(mass[:, None] > 0, met, graph.beliefs)
        after, action, links = self._backed_up(SparseRows.of(met), graph.values)
        added = self._gainful_nodes(graph, mass, after, action, most_nodes)

        # Changing every node at once may go round in circles.
        is_unchanged = (mass > 0) & (self._rng.random(mass.size) < self._rng.choice([0, 0.5, 0.8]))
        action[is_unchanged] = graph.action[is_unchanged]
        links[is_unchanged] = graph.links[is_unchanged]
        nodes = _NodeSet(action, links, met).followed_by(added)
        values = self._node_values(nodes.action, nodes.links, graph.values)
        old_priority = mass + 1e-9 * self._rng.random(mass.size)
        priority = np.append(old_priority, np.full(added.action.size, np.inf))
        return self._evaluated(*_pruned(nodes, values, priority, most_nodes))

    def _gainful_nodes(
        self, graph: PolicyGraph, mass: Floats, after: Successors, action: Ints, most_nodes: int
    ) -> _NodeSet:
        """A few new nodes, for beliefs at the start or `after` the nodes, that would gain most."""
        parent, branch_action = np.divmod(after.pair, self._actions)
        action_weight = np.where(branch_action == action[parent], 1, 0.05)
        weight = after.chance * (mass[parent] + 0.01) * action_weight
        drawn = np.argsort(-weight * self._rng.lognormal(0, 2, weight.size))[: 50 + most_nodes]
        later, later_gain = self._candidates(beliefs.picked(after.beliefs, drawn), graph.values)
        first, first_gain = self._candidates(self._start.beliefs, graph.values)
        gain = np.append(weight[drawn] * later_gain, self._start.chance * first_gain)
        count = min(int(np.count_nonzero(gain > 0)), 4 + mass.size // 8, 1 + most_nodes // 8)
        return later.followed_by(first).at(np.argsort(-gain)[:count])

    def explored(self, graph: PolicyGraph) -> PolicyGraph:
        """Add nodes along a few episodes from their ends back, since a gain may need many steps."""
        nodes = _NodeSet(graph.action, graph.links, graph.beliefs)
        values = graph.values
        for met in reversed(self._episodes(values)):
            candidates, gain = self._candidates(met, values)
            gainful = candidates.at(np.flatnonzero(gain > 0))
            added = gainful.at(gainful.numbered()[1])
            values = np.concatenate((values, self._node_values(added.action, added.links, values)))
            nodes = nodes.followed_by(added)
        return self._evaluated(nodes, values)

    def _episodes(self, values: Floats) -> list[SparseRows]:
        """The beliefs at each step, under actions that look one step ahead or are random."""
        rng = self._rng
        start = self._start
        first = rng.choice(start.chance.size, _EPISODES, p=start.chance / start.chance.sum())
        met = [beliefs.picked(start.beliefs, first)]
        for _ in range(_DECISIONS):
            after, action, _ = self._backed_up(met[-1], values)
            is_random = rng.random(_EPISODES) < _RANDOM_SHARE
            action[is_random] = rng.integers(self._actions, size=is_random.sum())
            episode, branch_action = np.divmod(after.pair, self._actions)
            branches = np.flatnonzero(branch_action == action[episode])
            # The first of some exponential clocks to ring is drawn in proportion to its rate.
            ring_times = rng.exponential(size=branches.size) / after.chance[branches]
            branches = branches[np.argsort(ring_times)]
            _, earliest = np.unique(episode[branches], return_index=True)
            met.append(beliefs.picked(after.beliefs, branches[earliest]))
        return met

    def _candidates(self, met: SparseRows, values: Floats) -> tuple[_NodeSet, Floats]:
        """A new node for each belief, and what it gains there over the best of the old ones."""
        _, action, links = self._backed_up(met, values)
        dense = np.zeros((action.size, values.shape[1]))
        dense[entry_rows(met.row_start), met.column] = met.value
        new_value = (dense * self._node_values(action, links, values)).sum(axis=1)
        gain = new_value - beliefs.best_nodes(met, values)[1]
        return _NodeSet(action, links, dense), np.where(gain > 1e-9 * np.abs(new_value), gain, 0)

    def _backed_up(self, met: SparseRows, values: Floats) -> tuple[Successors, Ints, Ints]:
        """The beliefs' successors, and the best action and links for each belief."""
        pieces = []
        picks = []
        for some_beliefs in self._in_pieces(met, values):
            pieces.append(beliefs.successors(self._stage, some_beliefs, self._observations))
            picks.append(beliefs.best_nodes(pieces[-1].beliefs, values))
        after = beliefs.joined(pieces)
        node, value = map(np.concatenate, zip(*picks, strict=True))
        action, links = beliefs.backed_up(after, node, value, self._observations, self._discount)
        passed = met.value.size * self._stage.probability.size / len(self._stage.reward)
        self._budget.spent += 300 + passed / 150 + after.beliefs.value.size * len(values) / 3000
        # Other beliefs may come to a node, and meet an observation that this one cannot.
        links = np.where(links == NO_LINK, links.max(axis=1, keepdims=True), links)
        return after, action, links

    def _in_pieces(self, met: SparseRows, values: Floats) -> Iterator[SparseRows]:
        """The beliefs, a few at a time. Raises `Unfinished` once the job is to stop."""
        nodes, keys = values.shape
        count = met.row_start.size - 1
        entries = self._stage.probability.size
        successor_entries = min(entries, self._actions * self._observations * keys)
        belief_operations = entries + successor_entries * nodes / 8
        size = max(int(self._piece_operations / belief_operations), 1)
        for first in range(0, max(count, 1), size):
            if self._stop[0]:
                raise Unfinished
            rows = np.arange(first, min(first + size, count))
            yield met if size >= count else beliefs.picked(met, rows)

    def _node_values(self, action: Ints, links: Ints, later: Floats) -> Floats:
        self._budget.spent += 20 + action.size * self._node_transitions / 150
        return beliefs.node_values(self._stage, action, links, later, self._discount)

    def _evaluated(self, nodes: _NodeSet, values: Floats) -> PolicyGraph:
        """The graph of these nodes, with its values estimated from these first guesses."""
        # Once a sweep adds about the same everywhere, the later ones add a geometric series.
        tail = self._discount / (1 - self._discount)
        for _ in range(_MOST_SWEEPS):
            before = values
            values = self._node_values(nodes.action, nodes.links, before)
            gains = values - before
            if self._stop[0] or np.ptp(gains) * tail <= 1e-3 * np.abs(values).mean():
                break
        values += tail * np.median(gains)
        first_node, first_value = beliefs.best_nodes(self._start.beliefs, values)
        first = np.full(self._observations, first_node[0])
        first[self._start.observation] = first_node
        value = float(self._start.chance @ first_value)
        return PolicyGraph(nodes.action, nodes.links, first, values, nodes.beliefs, value)

    def _occupancy(self, graph: PolicyGraph) -> Floats:
        """The discounted time at each `[node, key]`. Its last hundredth is extrapolated."""
        start = self._start
        branch = entry_rows(start.beliefs.row_start)
        flow = np.zeros(graph.values.shape)
        cells = (graph.first[start.observation[branch]], start.beliefs.column)
        np.add.at(flow, cells, start.chance[branch] * start.beliefs.value)
        total = flow.copy()
        weight = 1.0
        for _ in range(_MOST_SWEEPS):
            before = flow
            flow = _next_flow(self._stage, graph.action, graph.links, before)
            weight *= self._discount
            total += weight * flow
            transitions = np.count_nonzero(before) * self._node_transitions / flow.shape[1]
            self._budget.spent += 20 + transitions / 500
            if self._stop[0] or weight * np.abs(flow - before).sum() < 0.02:
                break
        return total + flow * (weight * self._discount / (1 - self._discount))


def _pruned(
    nodes: _NodeSet, values: Floats, priority: Floats, most_nodes: int
) -> tuple[_NodeSet, Floats]:
    """The distinct nodes of the highest priority, and their values."""
    number, _ = nodes.numbered()
    order = np.argsort(-priority, kind="stable")
    _, first_places = np.unique(number[order], return_index=True)
    kept = np.sort(order[np.sort(first_places)][:most_nodes])
    # Links to a node that is dropped go to the best that is left at its belief.
    renamed, _ = beliefs.best_nodes(SparseRows.of(nodes.beliefs), values[kept])
    renamed[kept] = np.arange(kept.size)
    nodes = nodes.at(kept)
    return nodes._replace(links=renamed[nodes.links]), values[kept]


@kernel
def _next_flow(stage: Stage, action: Ints, links: Ints, flow: Floats) -> Floats:
    """The probability of each `[node, key]` one step after `flow`."""
    row_start, observation, following, probability, reward, _ = stage
    keys, actions = reward.shape
    next_flow = np.zeros(flow.shape)
    for node in range(action.size):
        for key in range(keys):
            mass = flow[node, key]
            if mass > 1e-12:
                row = key * actions + action[node]
                for e in range(row_start[row], row_start[row + 1]):
                    next_flow[links[node, observation[e]], following[e]] += mass * probability[e]
    return next_flow
