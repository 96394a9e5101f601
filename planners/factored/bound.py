"""A proven upper bound for a factored model (after Oliehoek, Spaan and Witwicki, 2015).

The reward's terms are cut into blocks, and each block keeps the few state variables nearest to its
terms. Its optimum is computed as if one planner saw those variables, and chose not only every
action but also every value that the block reads from outside. No controller earns more from the
block's terms, whatever its agents observe, so the blocks' optima add up to a bound.

Nodes are known by their numbers in the network, `v`.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from decpomdp_envs.model.factored.network import Network
from decpomdp_envs.sparse import Floats, Ints
from planners.runtime.budget import Budget
from planners.tabular.bounds.qmdp import upper_values, weight_of

ROUND_CELLS = (3e2, 3e3, 3e4, 3e5, 2e6)  # the largest array of a block, in one round after another
_MOST_AXES = 30
_MOST_VISITED = 300  # nodes, in one search of the network
_ROUNDING = 1e-12


class _Block(NamedTuple):
    """A backup over some nodes. Its arrays have an axis for each, the state variables first."""

    states: list[int]
    axes: dict[int, int]  # by node
    steps: list[tuple[int, bool]]  # from the end of a step: a node, and whether its rule is kept
    cells: float  # of its largest array


def bounds(
    network: Network,
    discount: float,
    horizon: int | float,
    budget: Budget,
    round_cells: Sequence[float] = ROUND_CELLS,
) -> Iterator[float]:
    """Yield valid bounds from ever larger blocks, while the budget lasts."""
    weight = 1 + weight_of(horizon - 1, discount)
    highest = {v: weight * float(network.nodes[v].table.max()) for v in network.terms}
    yield _sum_upwards(list(highest.values()))
    cutter = _BlockCutter(network, budget)
    optima: dict[Hashable, float] = {}
    for cells, depth, is_even in itertools.product(round_cells, (1, 2), (False, True)):
        values = []
        left = dict(highest)  # a term that no block takes in time counts with its highest reward
        for terms, block in cutter.blocks(cells, depth, is_even):
            if budget.exhausted():
                break
            key = _key(network, block)
            if key not in optima:
                is_affordable = block.cells <= round_cells[-1]
                optima[key] = (
                    _optimum(network, block, discount, horizon, budget)
                    if is_affordable
                    else math.inf
                )
            values.append(min(optima[key], sum(left.pop(term) for term in terms)))
        yield _sum_upwards([*values, *left.values()])
        if budget.exhausted():
            return


def _sum_upwards(values: Sequence[float]) -> float:
    """The sum, with a margin so that rounding cannot put a bound too low."""
    return math.fsum(values) + _ROUNDING * math.fsum(map(abs, values))


class _BlockCutter:
    """Cuts the terms into blocks of neighbours."""

    def __init__(self, network: Network, budget: Budget) -> None:
        self._network = network
        self._budget = budget
        self._shift = network.next_states.start  # from a state variable to its next value
        self._position = {v: position for position, v in enumerate(network.order)}
        self._links: defaultdict[int, list[int]] = defaultdict(list)
        pairs = [(v, parent) for v in network.order for parent in network.nodes[v].parents]
        for v, parent in (*pairs, *zip(network.next_states, network.states, strict=True)):
            self._links[v].append(parent)
            self._links[parent].append(v)

    def blocks(self, cells: float, depth: int, is_even: bool) -> Iterator[tuple[list[int], _Block]]:
        """Each block takes the nearest terms that fit, with `depth` layers of state variables.

        Agents that take turns lose least in blocks of an even size, hence `is_even`.
        """
        free = dict.fromkeys(self._network.terms)
        while free:
            terms = [next(iter(free))]
            nearby = self._around(terms[0], self._links.__getitem__)[1:]
            for other in (v for v in nearby if v in free):
                *_, kept = self._layers([*terms, other], depth)
                if self._block(kept).cells > cells:
                    break
                terms.append(other)
            if is_even and len(terms) > 2 and len(terms) % 2:
                terms.pop()
            for term in terms:
                del free[term]
            # Whatever room is left goes to further layers. The first is the terms' own tables.
            first, *larger = map(self._block, self._layers(terms, depth + 2))
            fitting = [block for block in larger if block.cells <= cells]
            yield terms, fitting[-1] if fitting else first

    def _around(self, node: int, links: Callable[[int], Sequence[int]]) -> list[int]:
        """The nodes that `links` lead to, nearest first. It is cut short past `_MOST_VISITED`."""
        found = [node]
        known = {node}
        for v in found:  # the list grows meanwhile
            if len(found) > _MOST_VISITED:
                break
            linked = dict.fromkeys(links(v)[:_MOST_VISITED])
            found += [other for other in linked if other not in known]
            known.update(linked)
        self._budget.spent += len(found)
        return found

    def _layers(self, terms: list[int], depth: int) -> Iterator[set[int]]:
        """Ever more nodes whose rules to keep: the helpers that are read, then the variables."""
        network = self._network
        kept = set(terms)
        while True:
            yield kept
            read = {parent for v in kept for parent in network.nodes[v].parents}
            fresh = {v for v in read if v in network.helpers} - kept
            if not fresh and depth > 0:
                depth -= 1
                following = {v + self._shift if v in network.states else v for v in read}
                fresh = {v for v in following if v in network.next_states} - kept
            if not fresh or len(read) > _MOST_AXES:
                return
            kept = kept | fresh

    def _block(self, kept: set[int]) -> _Block:
        """The block that keeps the rules of these nodes, and chooses all else that they read."""
        network = self._network
        position = self._position
        states = [
            v - self._shift
            for v in sorted(kept, key=position.__getitem__)
            if v in network.next_states
        ]
        chosen = {parent for v in kept for parent in network.nodes[v].parents} - kept - set(states)
        self._budget.spent += 10 * (len(kept) + len(chosen))
        if len(states) + len(chosen) + len(kept) > _MOST_AXES:
            return _Block([], {}, [], math.inf)
        # A value from outside that may depend on a draw inside is chosen after that draw.
        # Otherwise it could not follow the draw as the real one does, and the bound would fail.
        late = {v for v in chosen if v in position and self._may_follow(v, kept)}
        order = [*sorted(chosen - late), *sorted(kept | late, key=position.__getitem__)]
        # Go through a backup, to find the most axes that its array has at once.
        live = {v + self._shift for v in states}
        cells = 1
        for v in reversed(order):
            live |= {v, *network.nodes[v].parents} if v in kept else {v}
            cells = max(cells, math.prod(network.sizes[axis] or 1 for axis in live))
            live.remove(v)
        variables = [v for v in (*states, *order) if v not in network.terms]
        axes = {v: axis for axis, v in enumerate(variables)}
        return _Block(states, axes, [(v, v in kept) for v in reversed(order)], cells)

    def _may_follow(self, node: int, kept: set[int]) -> bool:
        ancestors = self._around(node, lambda v: self._network.nodes[v].parents)
        return len(ancestors) > _MOST_VISITED or not kept.isdisjoint(ancestors)


def _key(network: Network, block: _Block) -> Hashable:
    """A key that is equal for blocks that differ only in where they lie."""
    numbers = network.table_numbers
    axis = block.axes.get
    steps = (
        (axis(v), numbers[v], network.strides[v], *map(axis, network.nodes[v].parents))
        if is_kept
        else axis(v)
        for v, is_kept in block.steps
    )
    return (
        *steps,
        tuple(numbers[v] for v in block.states),
        tuple(network.sizes[v] for v in block.axes),
    )


def _optimum(
    network: Network, block: _Block, discount: float, horizon: int | float, budget: Budget
) -> float:
    """The most that the block's terms can earn, by value iteration over its state variables.

    A backup removes one node after another, from the end of the step. It averages over a node whose
    rule is kept, and maximises over one that the planner chooses.
    """
    count = len(block.axes)
    shift = network.next_states.start

    def along(v: int) -> Ints:
        """The values of a node, laid along its axis."""
        return np.arange(network.sizes[v]).reshape(-1, *[1] * (count - 1 - block.axes[v]))

    def table(v: int) -> Floats:
        node = network.nodes[v]
        rows = sum(
            stride * along(parent)
            for parent, stride in zip(node.parents, network.strides[v], strict=True)
        )
        return node.table[rows, 0 if v in network.terms else along(v)]

    tables = {v: table(v) for v, is_kept in block.steps if is_kept}
    shape = [network.sizes[v] for v in block.states]
    after = [network.sizes[v] if v - shift in block.states else 1 for v in block.axes]

    def backup(following: Floats) -> Floats:
        budget.spent += len(block.steps) * (10 + block.cells / 200)
        values = discount * following.reshape(after)
        for v, is_kept in block.steps:
            if v in network.terms:
                values = values + tables[v]
            elif is_kept:
                values = (values * tables[v]).sum(axis=block.axes[v], keepdims=True)
            else:
                values = values.max(axis=block.axes[v], keepdims=True)
        return np.broadcast_to(values.reshape(values.shape[: len(shape)]), shape)

    values = upper_values(backup, np.zeros(shape), horizon, discount, budget.exhausted)
    for v in reversed(block.states):
        values = values @ network.nodes[v].table[0]
    return float(values)
