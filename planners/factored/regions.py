"""The part of a network round a few agents, as a small network of its own.

What the region reads from outside is replaced by stand-ins, which are drawn as often as the whole
team was seen to bring each value about. They follow a clock, since that changes with the stage.
The stand-ins are independent and do not react to the region, so it only approximates the whole.
That is why the whole team checks every change. Nodes are known by their numbers, `v`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from decpomdp_envs.model.factored.network import Network, Node
from decpomdp_envs.model.names import numerals
from decpomdp_envs.sparse import Floats, Ints
from planners.factored.comparison import Marginals
from planners.factored.problem import SampledProblem
from planners.factored.structure import Structure

_CLOCK, _NEXT_CLOCK = -1, -2  # the numbers of two new nodes
_LONGEST_CLOCK = 48
_MOST_STAND_INS = 12  # among the parents of one sum; more become one, with a normal distribution
_MOST_UNOWNED = 8  # state variables that are near no agent, such as the weather


class Region(NamedTuple):
    """A small network, and which agents and terms of the whole it has, in its own order."""

    network: Network
    agents: list[int]
    terms: list[int]


class RegionCutter:
    """Cuts regions out of one network."""

    def __init__(self, problem: SampledProblem, structure: Structure) -> None:
        self.problem = problem
        self._by_agent = structure.ownership.T.tocsr()
        self.is_unowned = np.diff(structure.ownership.indptr) == 0
        unowned_terms = [v for v in problem.network.terms if self.is_unowned[v]]
        self._common_terms = unowned_terms[:_MOST_UNOWNED]

    def region(
        self,
        agents: Sequence[int],
        marginals: Marginals,
        least_share: float,
        has_clock: bool,
        classes: Ints | None = None,
    ) -> Region:
        """The region with the state variables of which `agents` own at least `least_share`.

        With `classes`, of which `agents` has one each, the region wraps round on itself: it reads
        its own agents and variables in place of those outside that are placed alike.
        """
        network = self.problem.network
        owned = self._by_agent[list(agents)]
        nodes, where = np.unique(owned.indices, return_inverse=True)
        shares = dict(zip(nodes.tolist(), np.bincount(where, owned.data).tolist(), strict=True))
        states = [v for v, share in shares.items() if v in network.states and share >= least_share]
        terms = [
            v for v, share in shares.items() if v in network.terms and share >= least_share / 5
        ]
        twins: dict[int, int] = {}  # for a node, the one inside that is read in its place
        if classes is not None:
            roles = _roles(network, classes)
            shift = network.next_states.start
            # Of the nodes with one role, the region keeps the one that it owns most of.
            inside = {roles[v]: v for v in sorted(states + terms, key=shares.__getitem__)}
            states = [v for v in states if inside[roles[v]] == v]
            terms = [v for v in terms if inside[roles[v]] == v]
            inside |= {roles[network.actions[agent]]: network.actions[agent] for agent in agents}
            twins = {v: inside[roles[v]] for v in range(network.actions.stop) if roles[v] in inside}
            twins |= {v + shift: twins[v] + shift for v in network.states if v in twins}
        terms += self._common_terms
        cut = _Cut(self, agents, states, terms, twins, marginals, has_clock)
        return Region(cut.network(), list(agents), [v - network.terms.start for v in terms])


def _roles(network: Network, classes: Ints) -> list[int]:
    """A hash for each node, equal where the tables and the agents' classes behind them are."""
    shift = network.next_states.start
    numbers = network.table_numbers
    roles = [0] * len(network.nodes)
    roles[network.actions.start : network.actions.stop] = (-1 - 2 * classes).tolist()
    for _ in range(2):  # the second pass knows the roles of the state variables
        before = roles[shift : network.next_states.stop]
        roles[: network.num_states] = before
        for v in network.order:
            is_known = v in network.next_states and before[v - shift]
            if not is_known:
                parent_roles = [roles[parent] for parent in network.nodes[v].parents]
                roles[v] = hash((numbers[v], *parent_roles))
    return roles


class _Cut:
    """Collects one region's nodes. They keep their old numbers, and new ones are negative."""

    def __init__(
        self,
        cutter: RegionCutter,
        agents: Sequence[int],
        states: list[int],
        terms: list[int],
        twins: dict[int, int],
        marginals: Marginals,
        has_clock: bool,
    ) -> None:
        self._cutter = cutter
        self._whole = whole = cutter.problem.network
        self._marginals = marginals
        self._shift = whole.next_states.start  # from a state variable to its next value
        self._states = list(states)
        self._terms = terms
        self._actions = [whole.actions[agent] for agent in agents]
        self._first_observations = [whole.first_observations[agent] for agent in agents]
        self._observations = [whole.observations[agent] for agent in agents]
        self._twins = twins
        self._inside = {*self._actions, *states, *(v + self._shift for v in states)}
        self._reads_inside: dict[int, bool] = {}
        self._nodes: dict[int, Node] = {}

        # A stand-in's distribution at a tick is the discounted mean over the tick's decisions.
        timing = cutter.problem.timing
        ticks = np.minimum(timing.stage_of, _LONGEST_CLOCK - 1 if has_clock else 0)
        last = ticks.max()
        is_at_tick = ticks == np.arange(last + 1)[:, None]
        weights = is_at_tick * (timing.discount ** np.arange(ticks.size) + 1e-12)
        self._averaging = weights / weights.sum(axis=1, keepdims=True)  # [ticks, decisions]
        self._tick_after_last = last if timing.loop_to is None else min(timing.loop_to, last)

    def network(self) -> Network:
        """The region, with its nodes numbered anew."""
        self._add_stand_ins(self._collect())
        states = list(self._states)
        next_states = [v + self._shift for v in states]
        if any(_CLOCK in node.parents for node in self._nodes.values()):
            self._add_clock()
            states.append(_CLOCK)
            next_states.append(_NEXT_CLOCK)
        placed = [
            *states,
            *self._actions,
            *self._first_observations,
            *next_states,
            *self._observations,
        ]
        helpers = sorted(self._nodes.keys() - {*placed, *self._terms})
        numbers = {v: number for number, v in enumerate([*placed, *helpers, *self._terms])}
        nodes = tuple(self._nodes[v].renumbered(numbers.__getitem__) for v in numbers)
        return Network(nodes, len(states), len(self._actions), len(self._terms))

    def _add_stand_ins(self, outside: dict[int, None]) -> None:
        whole = self._whole
        for v in outside:
            # A variable that is read before and after a step must keep its value between the two.
            next_value = v + self._shift
            if v in whole.states and (next_value in outside or v in self._read_at_first()):
                self._states.append(v)
                self._nodes[v] = whole.nodes[v]
                self._nodes[next_value] = self._stand_in(next_value)
            elif v not in self._nodes:
                self._nodes[v] = self._stand_in(v)

    def _read_at_first(self) -> set[int]:
        return {parent for v in self._first_observations for parent in self._nodes[v].parents}

    def _collect(self) -> dict[int, None]:
        """Copy the nodes that the region needs, and return those that it reads from outside."""
        whole = self._whole
        outside: dict[int, None] = {}  # a set that keeps its order
        unowned = 0
        waiting = [
            *sorted(self._inside),
            *self._first_observations,
            *self._observations,
            *self._terms,
        ]
        wanted = set(waiting)
        for v in waiting:  # the list grows meanwhile
            self._nodes[v] = node = self._with_fewer_parents(v)
            for parent in node.parents:
                if parent < 0 or parent in wanted:
                    continue
                state = parent - self._shift if parent in whole.next_states else parent
                is_unowned = state in whole.states and self._cutter.is_unowned[state]
                if is_unowned and unowned < _MOST_UNOWNED:
                    self._states.append(state)
                    unowned += 1
                    needed = [state, state + self._shift]
                elif parent in whole.helpers and self._depends(parent):
                    needed = [parent]
                else:
                    outside[parent] = None
                    needed = []
                waiting += needed
                wanted.update(needed)
        return {v: None for v in outside if v not in wanted}

    def _depends(self, node: int) -> bool:
        """Whether a node's value depends on the region's own agents or variables, within a step."""
        whole = self._whole
        known = self._reads_inside
        waiting = [node]  # a stack, since a chain of helpers may be too long for recursion
        while waiting:
            v = waiting[-1]
            parents = whole.nodes[v].parents if v in whole.helpers else ()
            if unknown := [parent for parent in parents if parent not in known]:
                waiting += unknown
                continue
            is_variable = v in whole.states or v in whole.next_states
            is_unowned = is_variable and self._cutter.is_unowned[v]
            is_inside = self._twins.get(v, v) in self._inside or is_unowned
            known[waiting.pop()] = is_inside or any(known[parent] for parent in parents)
        return known[node]

    def _with_fewer_parents(self, v: int) -> Node:
        """The node reading twins, and with one parent for the many of a sum that are outside."""
        node = self._whole.nodes[v].renumbered(lambda parent: self._twins.get(parent, parent))
        outside = [parent for parent in node.parents if node.summed and not self._depends(parent)]
        if len(outside) <= _MOST_STAND_INS:
            return node
        total = _NEXT_CLOCK - 1 - v  # a new number, below those of the clock
        self._nodes[total] = self._sum_of(outside)
        inside = [parent for parent in node.parents if self._depends(parent)]
        return node._replace(parents=(*inside, total))

    def _sum_of(self, nodes: list[int]) -> Node:
        """A stand-in for a sum of many independent values, which is close to normal."""
        mean = variance = np.zeros((len(self._averaging), 1))
        for frequency in map(self._frequency, nodes):
            values = np.arange(frequency.shape[1])[:, None]
            mean = mean + frequency @ values
            variance = variance + frequency @ values**2 - (frequency @ values) ** 2
        totals = np.arange(sum(self._whole.sizes[v] - 1 for v in nodes) + 1)
        exponent = (totals - mean) ** 2 / (2 * np.maximum(variance, 0.05))
        density = np.where(exponent < 8, np.exp(-exponent), 0)  # up to four standard deviations
        return self._drawn(numerals(totals.size), density)

    def _frequency(self, v: int) -> Floats:
        """`[tick, value]`, how often node `v` had each value."""
        return self._averaging @ self._marginals.of_slot(int(self._cutter.problem.slots[v]))

    def _stand_in(self, v: int) -> Node:
        return self._drawn(self._whole.nodes[v].values, self._frequency(v))

    def _drawn(self, values: tuple[str, ...], weights: Floats) -> Node:
        table = weights / weights.sum(axis=1, keepdims=True)
        if (table == table[0]).all():
            return Node("", values, (), table[:1])
        return Node("", values, (_CLOCK,), table)

    def _add_clock(self) -> None:
        ticks = len(self._averaging)
        following: Ints = np.append(np.arange(1, ticks), self._tick_after_last)
        self._nodes[_CLOCK] = Node("", numerals(ticks), (), np.eye(1, ticks))
        self._nodes[_NEXT_CLOCK] = Node("", numerals(ticks), (_CLOCK,), np.eye(ticks)[following])
