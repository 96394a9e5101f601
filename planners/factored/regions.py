"""The part of a network round a few agents, as a small network of its own.

What the region reads from outside is replaced by stand-ins, which are drawn as often as the whole
team was seen to bring each value about. They follow a clock, since that changes with the stage.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from decpomdp_envs.model.factored.network import Network, Node
from decpomdp_envs.model.names import numerals
from decpomdp_envs.sparse import Floats, Ints
from planners.factored.comparison import Marginals
from planners.factored.problem import Problem
from planners.factored.structure import Structure

_CLOCK, _NEXT_CLOCK = -1, -2
_LONGEST_CLOCK = 48
_MOST_STAND_INS = 12  # among the parents of one sum; more become one, with a normal distribution
_MOST_UNOWNED = 8  # state variables that are near no agent, such as the weather


class Region(NamedTuple):
    """A small network, and which agents and terms of the whole it has, in its own order."""

    network: Network
    agents: list[int]
    terms: list[int]


class Cutter:
    """Cuts regions out of one network."""

    def __init__(self, problem: Problem, structure: Structure) -> None:
        self.problem = problem
        self._by_agent = structure.ownership.T.tocsr()
        self.is_unowned = np.diff(structure.ownership.indptr) == 0
        self._common_terms = [v for v in problem.network.terms if self.is_unowned[v]][
            :_MOST_UNOWNED
        ]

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
        network, owned = self.problem.network, self._by_agent[list(agents)]
        nodes, where = np.unique(owned.indices, return_inverse=True)
        shares = list(zip(nodes.tolist(), np.bincount(where, owned.data).tolist(), strict=True))
        states = [v for v, share in shares if v in network.states and share >= least_share]
        terms = [v for v, share in shares if v in network.terms and share >= least_share / 5]
        twins: dict[int, int] = {}
        if classes is not None:
            roles, shift = _roles(network, classes), network.next_states.start
            inside = {roles[v]: v for v in sorted(states + terms, key=dict(shares).__getitem__)}
            states, terms = ([v for v in own if inside[roles[v]] == v] for own in (states, terms))
            inside |= {roles[network.actions[agent]]: network.actions[agent] for agent in agents}
            twins = {v: inside[roles[v]] for v in range(network.actions.stop) if roles[v] in inside}
            twins |= {v + shift: twins[v] + shift for v in network.states if v in twins}
        terms += self._common_terms
        cut = _Cut(self, agents, states, terms, twins, marginals, has_clock)
        return Region(cut.network(), list(agents), [v - network.terms.start for v in terms])


def _roles(network: Network, classes: Ints) -> list[int]:
    """A hash for each node, equal where the tables and the agents' classes behind them are."""
    shift, numbers = network.next_states.start, network.table_numbers
    roles = [0] * len(network.nodes)
    roles[network.actions.start : network.actions.stop] = (-1 - 2 * classes).tolist()
    for _ in range(2):  # the second pass knows the roles of the state variables
        before = roles[shift : network.next_states.stop]
        roles[: network.num_states] = before
        for v in network.order:
            is_known = v in network.next_states and before[v - shift]
            if not is_known:
                roles[v] = hash(
                    (numbers[v], *(roles[parent] for parent in network.nodes[v].parents))
                )
    return roles


class _Cut:
    """Collects one region's nodes. They keep their old numbers, and new ones are negative."""

    def __init__(
        self,
        cutter: Cutter,
        agents: Sequence[int],
        states: list[int],
        terms: list[int],
        twins: dict[int, int],
        marginals: Marginals,
        has_clock: bool,
    ) -> None:
        self._cutter, self._whole, self._marginals = cutter, cutter.problem.network, marginals
        whole, timing = self._whole, cutter.problem.timing
        self._shift, self._states, self._terms = whole.next_states.start, list(states), terms
        self._agents = [
            [own[i] for i in agents]
            for own in (whole.actions, whole.first_observations, whole.observations)
        ]
        ticks = np.minimum(timing.stage_of, _LONGEST_CLOCK - 1) * has_clock
        weights = (ticks == np.arange(ticks.max() + 1)[:, None]) * (
            timing.discount ** np.arange(ticks.size) + 1e-12
        )
        self._averaging = weights / weights.sum(axis=1, keepdims=True)
        self._last_tick = min(
            timing.loop_to if timing.loop_to is not None else ticks.max(), ticks.max()
        )
        self._nodes: dict[int, Node] = {}
        self._twins = twins
        self._inside = {*self._agents[0], *states, *(v + self._shift for v in states)}
        self._reads_inside: dict[int, bool] = {}

    def network(self) -> Network:
        whole, outside = self._whole, self._collect()
        for v in outside:
            # A variable that is read before and after a step must keep its value between the two.
            is_kept = v in whole.states and (
                v + self._shift in outside or v in self._read_at_first()
            )
            if is_kept:
                self._states.append(v)
                self._nodes[v], self._nodes[v + self._shift] = (
                    whole.nodes[v],
                    self._stand_in(v + self._shift),
                )
            elif v not in self._nodes:
                self._nodes[v] = self._stand_in(v)
        states, following = list(self._states), [v + self._shift for v in self._states]
        if any(_CLOCK in node.parents for node in self._nodes.values()):
            self._add_clock()
            states, following = [*states, _CLOCK], [*following, _NEXT_CLOCK]
        actions, firsts, seen = self._agents
        placed = [*states, *actions, *firsts, *following, *seen]
        helpers = sorted(self._nodes.keys() - {*placed, *self._terms})
        order = {v: k for k, v in enumerate([*placed, *helpers, *self._terms])}
        nodes = (
            self._nodes[v]._replace(parents=tuple(order[own] for own in self._nodes[v].parents))
            for v in order
        )
        return Network(tuple(nodes), len(states), len(actions), len(self._terms))

    def _read_at_first(self) -> set[int]:
        return {parent for v in self._agents[1] for parent in self._nodes[v].parents}

    def _collect(self) -> dict[int, None]:
        """Copy the nodes that the region needs, and return those that it reads from outside."""
        whole, outside, unowned = self._whole, dict[int, None](), 0
        waiting = [*sorted(self._inside), *self._agents[1], *self._agents[2], *self._terms]
        wanted = set(waiting)
        for v in waiting:  # the list grows meanwhile
            self._nodes[v] = node = self._with_fewer_parents(v)
            for parent in (own for own in node.parents if own >= 0 and own not in wanted):
                state = parent - self._shift if parent in whole.next_states else parent
                if (
                    state in whole.states
                    and self._cutter.is_unowned[state]
                    and unowned < _MOST_UNOWNED
                ):
                    self._states.append(state)
                    found, unowned = [state, state + self._shift], unowned + 1
                elif parent in whole.helpers and self._depends(parent):
                    found = [parent]
                else:
                    outside[parent], found = None, []
                waiting += found
                wanted.update(found)
        return {v: None for v in outside if v not in wanted}

    def _depends(self, v: int) -> bool:
        """Whether a node's value depends on the region's own agents or variables, within a step."""
        whole, known, waiting = self._whole, self._reads_inside, [v]
        while waiting:
            own = waiting[-1]
            parents = whole.nodes[own].parents if own in whole.helpers else ()
            if unknown := [parent for parent in parents if parent not in known]:
                waiting += unknown
            else:
                is_variable = own in whole.states or own in whole.next_states
                is_inside = self._twins.get(own, own) in self._inside or (
                    is_variable and self._cutter.is_unowned[own]
                )
                known[waiting.pop()] = is_inside or any(known[parent] for parent in parents)
        return known[v]

    def _with_fewer_parents(self, v: int) -> Node:
        node = self._whole.nodes[v]
        node = node._replace(parents=tuple(self._twins.get(own, own) for own in node.parents))
        outside = [parent for parent in node.parents if node.summed and not self._depends(parent)]
        if len(outside) <= _MOST_STAND_INS:
            return node
        mean = variance = np.zeros((len(self._averaging), 1))
        for frequency in map(self._frequency, outside):
            values = np.arange(frequency.shape[1])[:, None]
            mean, variance = (
                mean + frequency @ values,
                variance + frequency @ values**2 - (frequency @ values) ** 2,
            )
        totals = np.arange(sum(self._whole.sizes[parent] - 1 for parent in outside) + 1)
        exponent = (totals - mean) ** 2 / (2 * np.maximum(variance, 0.05))
        table = np.where(exponent < 8, np.exp(-exponent), 0)
        key = _NEXT_CLOCK - 1 - v
        self._nodes[key] = self._drawn(numerals(totals.size), table)
        return node._replace(parents=(*(own for own in node.parents if self._depends(own)), key))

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
        following: Ints = np.append(np.arange(1, ticks), self._last_tick)
        self._nodes[_CLOCK] = Node("", numerals(ticks), (), np.eye(1, ticks))
        self._nodes[_NEXT_CLOCK] = Node("", numerals(ticks), (_CLOCK,), np.eye(ticks)[following])
