"""What the planner reads from a network's shape: who is close to whom, and who is placed alike."""

import heapq
from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
from numpy.typing import NDArray

from decpomdp_envs.model.factored.network import Network
from decpomdp_envs.sparse import Floats, Ints, entry_rows
from planners.runtime.graphs import as_graph

Hashes = NDArray[np.uint64]

NEAREST = 32  # how many agents are listed round each one, itself included
_WALK_STEPS = 16
_NEGLIGIBLE = 0.005  # a smaller chance is dropped, which keeps the walk sparse
_NEIGHBOURS = 12  # the most that an agent has an affinity to
_COLOUR_ROUNDS = 3


class Structure:
    """Closeness comes from a random walk on the network, which follows strong links more often.

    Attributes:
        ownership: Sparse `[nodes, agents]`, the chance that a walk from a node meets that agent
            first.
        affinity: Sparse `[agents, agents]`, the same from an agent, for its closest few others.
        kinds: For each agent, a number that is equal where they could use the same rules.
        colours: For each agent, a hash that is equal where the model round them is the same.
        has_crowd: Whether some node has a great many parents.
    """

    def __init__(self, network: Network) -> None:
        self.network = network
        child, parent, strength, label = _edges(network)
        self.ownership, self.affinity = _walk(network, child, parent, strength, label)
        self.kinds = numbered(
            # An action's table is its mask.
            (network.sizes[action], network.sizes[observation], network.table_numbers[action])
            for action, observation in zip(network.actions, network.observations, strict=True)
        )
        self.colours = _colours(network, child, parent, label)
        self.has_crowd = any(len(node.parents) > NEAREST for node in network.nodes)
        self._credits: dict[int, Any] = {}

    @cached_property
    def nearest(self) -> Ints:
        """`[agents, NEAREST]`, each agent and then the closest others. A short row ends in -1."""
        affinity = self.affinity
        agents = self.network.num_agents
        # An agent's strongest link has length 1, and a weaker one is longer by the log of the
        # ratio. Whole numbers make equal paths exactly equal, whatever the order of their links.
        strongest = np.maximum(affinity.max(axis=1).toarray().ravel(), 1e-9)
        lengths = 1 - np.log(affinity.data / strongest[entry_rows(affinity.indptr)])
        whole_lengths = np.rint(1e9 * lengths).astype(int).tolist()
        links = list(zip(whole_lengths, affinity.indices.tolist(), strict=True))
        starts = affinity.indptr.tolist()
        table = np.full((agents, NEAREST), -1)
        for centre in range(agents):  # Dijkstra's algorithm, until the row is full
            found: dict[int, None] = {}
            frontier = [(0, centre)]
            while frontier and len(found) < NEAREST:
                distance, agent = heapq.heappop(frontier)
                if agent not in found:
                    found[agent] = None
                    for length, other in links[starts[agent] : starts[agent + 1]]:
                        if other not in found:
                            heapq.heappush(frontier, (distance + length, other))
            table[centre, : len(found)] = list(found)
        return table

    @cached_property
    def neighbours(self) -> Any:
        """Sparse `[agents, agents]`, with a 1 for each agent itself and its close neighbours."""
        strong = _near_largest(self.affinity, 0.2)
        return ((strong + strong.T + scipy.sparse.eye_array(strong.shape[0])) > 0).tocsr() * 1.0

    @cached_property
    def term_owners(self) -> Ints:
        """For each term, the agent that is closest to it, or -1 if none is close."""
        owned = self.ownership[self.network.terms.start :]
        if not owned.nnz:
            return np.full(owned.shape[0], -1)
        return np.where(np.diff(owned.indptr), owned.argmax(axis=1).ravel(), -1)

    def credit(self, reach: int) -> Any:
        """Sparse `[agents + 1, terms]`: the terms that score each agent, and last those for all.

        With `reach` 0 they are its own, with 1 also its neighbours', and with 2 all terms.
        """
        if reach not in self._credits:
            self._credits[reach] = self._credit(reach)
        return self._credits[reach]

    def _credit(self, reach: int) -> Any:
        terms = self.network.terms
        owned = self.ownership[terms.start : terms.stop]
        if reach == 2:
            return _with_last_row(scipy.sparse.csr_array(owned.T.shape), np.ones(len(terms)))
        # A term scores the agents that own much of it, and an agent gets the terms it owns most of.
        near = (_near_largest(owned, 0.25).T + _near_largest(owned.T.tocsr(), 0.9)).tocsr()
        if reach == 1:
            near = self.neighbours @ near
        return _with_last_row(near, np.diff(owned.indptr) == 0)

    def phases(self, period: int) -> Ints:
        """For each agent, a number below `period` that differs from those of its closest others.

        On a row or a ring the numbers repeat in order. Period 0 takes as many as it needs to make
        all neighbours differ.
        """
        order, depth = self._forest
        if period:
            return depth % period
        phases = np.full(order.size, -1)
        links = self.neighbours
        for agent in order.tolist():
            taken = set(phases[_columns_in_row(links, agent)].tolist())
            phases[agent] = next(phase for phase in range(order.size) if phase not in taken)
        return phases

    @cached_property
    def _forest(self) -> tuple[Ints, Ints]:
        """The agents in depth-first order along their strongest links, and each one's depth."""
        links = (self.affinity + self.affinity.T).tocsr()
        links.data = 3 - np.round(links.data, 2)  # positive, and least for the strongest
        forest = scipy.sparse.csgraph.minimum_spanning_tree(as_graph(links))
        forest = (forest + forest.T).tocsr()
        order = []
        depth = np.full(self.network.num_agents, -1)
        # Leaves come first as roots, so that a row is numbered from one of its ends.
        for root in np.argsort(np.diff(forest.indptr), kind="stable").tolist():
            waiting = [(root, 0)]
            while waiting:
                agent, level = waiting.pop()
                if depth[agent] < 0:
                    depth[agent] = level
                    order.append(agent)
                    others = _columns_in_row(forest, agent)
                    waiting += [(other, level + 1) for other in others.tolist()]
        return np.array(order), depth


def numbered(keys: Iterable[Hashable]) -> Ints:
    """A number for each key, counting the distinct ones as they first occur."""
    numbers: dict[Hashable, int] = {}
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys], np.int64)


def hashed(*columns: Any) -> Hashes:
    """One hash for each position of some arrays of whole numbers."""
    hashes = np.zeros(np.broadcast(*columns).shape, np.uint64)
    for column in columns:
        hashes += np.asarray(column).astype(np.uint64) + np.uint64(1)
        for _ in range(2):
            hashes *= np.uint64(0x9E3779B97F4A7C15)
            hashes ^= hashes >> np.uint64(29)
    return hashes


def _unit(hashes: Hashes) -> Floats:
    """A number from 0 to 1 for each hash."""
    return (hashes >> np.uint64(11)) / 2.0**53


def _edges(network: Network) -> tuple[Ints, Ints, Floats, Hashes]:
    """Each link's two ends, its strength from 0 to 1, and a hash of its place in its table.

    Besides the parents, a variable is linked to its next value, and an agent to its observations.
    """
    edges: list[tuple[int, int, float, int, int]] = []
    known: dict[tuple[Any, ...], Sequence[float]] = {}
    ranges = [float(np.ptp(network.nodes[v].table)) for v in network.terms]
    # A huge penalty must not make every other term's links look weak.
    ranges = [width for width in ranges if width] or [1.0]
    scale = min(max(ranges), 10 * float(np.median(ranges)))
    for v, node in enumerate(network.nodes):
        shape = tuple(network.sizes[parent] for parent in node.parents)
        number = network.table_numbers[v]
        if (number, shape) not in known:
            table = node.table / scale if v in network.terms else node.table / 2
            known[number, shape] = [1.0] * len(shape) if node.summed else _strengths(table, shape)
        places = [0] * len(shape) if node.summed else range(len(shape))
        links = zip(node.parents, known[number, shape], places, strict=True)
        edges += [(v, parent, strength, number, place) for parent, strength, place in links]
    pairs = [
        (network.next_states, network.states),
        (network.observations, network.actions),
        (network.first_observations, network.actions),
    ]
    for kind, (children, parents) in enumerate(pairs):
        edges += [(v, parent, 1.0, -1, kind) for v, parent in zip(children, parents, strict=True)]
    child_nodes, parent_nodes, strengths, numbers, positions = map(
        np.array, zip(*edges, strict=True)
    )
    return child_nodes, parent_nodes, strengths, hashed(numbers, positions)


def _strengths(table: Floats, shape: tuple[int, ...]) -> list[float]:
    """For each parent, the most that changing it alone moves a row."""
    rows = table.reshape(*shape, -1)
    moves = [np.ptp(rows, axis=axis).sum(axis=-1).max() for axis in range(len(shape))]
    return [float(np.clip(move, 1e-3, 1)) for move in moves]


def _walk(
    network: Network, child: Ints, parent: Ints, strength: Floats, label: Hashes
) -> tuple[Any, Any]:
    """The ownership and the affinity. A variable and its next value are one place."""
    count = len(network.nodes)
    agents = network.num_agents
    actions = network.actions
    place = np.arange(count)
    place[network.next_states.start : network.next_states.stop] = network.states
    # Links differ a little by their place in a table, so that all agents break ties the same way.
    up, down = (
        scipy.sparse.coo_array(
            (strength * (1 + 1e-3 * _unit(hashed(label, way))), (place[child], place[parent])),
            (count, count),
        )
        for way in range(2)
    )
    links = (up + down.T).tocsr()
    links = links - scipy.sparse.diags_array(links.diagonal())
    moves = _pruned(scipy.sparse.diags_array(1 / np.maximum(links.sum(axis=1), 1e-9)) @ links)
    # A walk ends at the first action that it meets. After n rounds, `ownership` holds the chances
    # of the walks that end within n steps.
    arrived = scipy.sparse.csr_array((np.ones(agents), (actions, range(agents))), (count, agents))
    onward = (scipy.sparse.diags_array(1 - arrived.sum(axis=1)) @ moves).tocsr()
    ownership = arrived
    for _ in range(_WALK_STEPS):
        ownership = _pruned(onward @ ownership + arrived)
    affinity = moves[actions.start : actions.stop] @ ownership
    affinity = _pruned(affinity - scipy.sparse.diags_array(affinity.diagonal()), 1e-6)
    rows = entry_rows(affinity.indptr)
    strongest_first = np.lexsort((-affinity.data, rows))
    rank_in_row = np.arange(rows.size) - affinity.indptr[rows]
    affinity.data[strongest_first[rank_in_row >= _NEIGHBOURS]] = 0
    return ownership[place], _pruned(affinity, 1e-6)


def _colours(network: Network, child: Ints, parent: Ints, label: Hashes) -> Hashes:
    """Colour refinement: in each round, a node's hash takes in those of the nodes next to it.

    They are added up, so their order does not matter. Agents get the same colour if the network
    looks the same from them, as far as `_COLOUR_ROUNDS` links.
    """
    colours = hashed(network.table_numbers, network.sizes)
    for _ in range(_COLOUR_ROUNDS):
        around = np.zeros_like(colours)
        np.add.at(around, child, hashed(colours[parent], label, 0))
        np.add.at(around, parent, hashed(colours[child], label, 1))
        colours = hashed(colours, around)
    return colours[network.actions.start : network.actions.stop]


def _pruned(matrix: Any, least: float = _NEGLIGIBLE) -> Any:
    matrix = scipy.sparse.csr_array(matrix)
    matrix.data[matrix.data < least] = 0
    matrix.eliminate_zeros()
    matrix.sort_indices()
    return matrix


def _near_largest(matrix: Any, share: float) -> Any:
    """A 1 for each entry that is at least `share` of the largest in its row."""
    rows = entry_rows(matrix.indptr)
    largest = np.zeros(matrix.shape[0])
    np.maximum.at(largest, rows, matrix.data)
    ones = (matrix.data >= share * largest[rows]) * 1.0
    return _pruned(
        scipy.sparse.csr_array((ones, matrix.indices, matrix.indptr), matrix.shape, copy=True)
    )


def _columns_in_row(matrix: Any, row: int) -> Ints:
    return matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]]


def _with_last_row(matrix: Any, row: Any) -> Any:
    return scipy.sparse.vstack((matrix, scipy.sparse.csr_array(row[None] * 1.0)), format="csr")
