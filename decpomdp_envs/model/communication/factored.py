"""Communication in a factored model, by more nodes.

The original observations become helpers, a chain of state variables delays each sender's, and a
helper on each link loses messages. A new observation only joins its fields.
"""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from decpomdp_envs import limits
from decpomdp_envs.model.communication.fields import Field, Receiver, digits, require_at_most
from decpomdp_envs.model.factored.model import FactoredDecPOMDP
from decpomdp_envs.model.factored.network import (
    NO_TABLE,
    PRIME,
    Network,
    Node,
    require_structure,
    validated,
)
from decpomdp_envs.model.names import Names, numerals, start_name
from decpomdp_envs.sparse import Floats, Ints

_STATE, _ACTION, _FIRST, _NEXT, _OBSERVATION, _HELPER, _TERM = range(7)  # in a network's order


def transformed(
    model: FactoredDecPOMDP, receivers: Sequence[Receiver], delay: int, loss: float
) -> FactoredDecPOMDP:
    """The model whose agents are the `receivers`."""
    messages = {field for receiver in receivers for field in receiver.fields if field.is_message}
    require_at_most([2 * delay, len(messages)], limits.MAX_NODES, "rules")
    draft = _Draft(model._whole)
    arriving = {}  # by sender, the node of its message; none arrives if all are lost
    if loss < 1:
        for field in sorted(messages):
            if model._has_first_observations[field.agent]:
                draft.make_first_observation_sure(field.agent)
            arriving[field.agent] = draft.delayed(field, delay)
    for receiver in receivers:
        draft.add_agent(model, receiver, arriving, loss, hears_at_first=delay == 0)
    return FactoredDecPOMDP(draft.network(), model.discount)


class _Draft:
    """A network whose nodes may come in any order. The original ones keep their numbers."""

    def __init__(self, old: Network) -> None:
        self._old = old
        self._nodes = list(old.nodes)
        self._kinds = dict.fromkeys(old.states, _STATE) | dict.fromkeys(old.next_states, _NEXT)
        self._kinds |= dict.fromkeys(old.helpers, _HELPER) | dict.fromkeys(old.terms, _TERM)
        self._taken = {node.name for node in old.nodes}
        self._identity = functools.cache(np.eye)
        for v in old.observations:
            self._kinds[v] = _HELPER
            name = self._unused(f"{old.nodes[v].name} observes")
            self._nodes[v] = old.nodes[v]._replace(name=name)

    def make_first_observation_sure(self, agent: int) -> None:
        """Move the randomness of a first observation into a new state variable.

        The agent and those who hear from it must agree on what it observed, but first observations
        can read only state variables. So a uniform number is drawn as part of the state, and the
        observation becomes its inverse distribution function. All that matters of the number is
        between which two cumulative probabilities it falls, so it has finitely many values.
        """
        v = self._old.first_observations[agent]
        node = self._nodes[v]
        totals = node.table.cumsum(axis=1).round(14)
        totals[:, -2:] = 1
        cuts = np.unique(np.append(totals, 0))
        if cuts.size == 2:  # only 0 and 1, so it is not random
            return
        require_at_most([cuts.size, totals.size], limits.MAX_TABLE_CELLS, "cells in one table")
        luck = self._add_state(f"first luck of {node.name}", numerals(cuts.size - 1), np.diff(cuts))
        self._add_next(luck, (), _sure(np.zeros(1, int), cuts.size - 1))
        observation = (totals[:, None, :] <= cuts[:-1, None]).sum(axis=2).ravel()
        table = _sure(observation, len(node.values))
        self._nodes[v] = node._replace(parents=(*node.parents, luck), table=table)

    def delayed(self, field: Field, delay: int) -> int:
        """A node that holds the message which arrives after a step."""
        observation = self._old.observations[field.agent]
        name = self._name_of(field.agent)
        values = _names_of(field)
        size = field.size
        sending = self._identity(size)[1:]
        if delay == 0:
            return self._add_helper(f"{name} sends", values, (observation,), sending)
        nothing = self._identity(size)[0]
        held = self._add_state(f"{name} observed", values, nothing)
        self._add_next(held, (observation,), sending)
        first = self._nodes[self._old.first_observations[field.agent]]
        if not first.table[:, -1].all():  # only before the first step does that variable hold None
            table = np.roll(first.table, 1, axis=1)
            opening = self._add_helper(f"{name} observes first", values, first.parents, table)
            later, at_first = digits((size, size))
            table = _sure(np.where(later, later, at_first), size)
            held = self._add_helper(f"{name} sends", values, (held, opening), table)
        for step in range(1, delay):
            before = held
            held = self._add_state(f"{name} sent {step} before", values, nothing)
            self._add_next(held, (before,), self._identity(size))
        return held

    def add_agent(
        self,
        model: FactoredDecPOMDP,
        receiver: Receiver,
        arriving: dict[int, int],
        loss: float,
        *,
        hears_at_first: bool,
    ) -> None:
        """Add its action and its observations, given the node of each sender's message."""
        agents = receiver.acts_for
        actions = receiver.actions(model.actions)
        name = self._name_of(agents[0]) if len(agents) == 1 else self._unused("team")
        mask = NO_TABLE if model.allowed is None else receiver.mask(model.allowed).astype(float)
        self._add_action(
            Node(name, actions, (), mask), [self._old.actions[agent] for agent in agents]
        )
        names = receiver.observations()
        first = self._first_observation(receiver, loss if hears_at_first else 1.0)
        self._add(_FIRST, Node(name, (*names, start_name(names)), *first))
        if len(receiver.fields) == 1 and agents[0] not in arriving:
            v = self._old.observations[agents[0]]  # nobody else reads it, so it needs no helper
            del self._kinds[v]
            self._add(_OBSERVATION, self._old.nodes[v])
            return
        sources = [
            self._message(name, field, arriving.get(field.agent), loss)
            if field.is_message
            else self._old.observations[field.agent]
            for field in receiver.fields
        ]
        combinations = digits([len(self._nodes[source].values) for source in sources])
        table = self._identity(receiver.size)
        if any(field.has_start for field in receiver.fields):
            table = table[np.ravel_multi_index(tuple(combinations), receiver.sizes)]
        self._add(_OBSERVATION, Node(name, names, tuple(sources), table))

    def network(self) -> Network:
        """The checked network."""
        order = sorted(self._kinds, key=lambda v: (self._kinds[v], v))
        number_of = {v: place for place, v in enumerate(order)}
        nodes = tuple(self._nodes[v].renumbered(number_of.__getitem__) for v in order)
        kinds = list(self._kinds.values())
        network = Network(nodes, kinds.count(_STATE), kinds.count(_ACTION), kinds.count(_TERM))
        require_structure(network)
        return validated(network)

    def _add_action(self, node: Node, originals: list[int]) -> None:
        """Add an action. If it is a joint action, the original ones become helpers that read it."""
        if len(originals) == 1:
            self._nodes[originals[0]] = node
            self._kinds[originals[0]] = _ACTION
            return
        joint = self._add(_ACTION, node)
        sizes = [self._old.sizes[v] for v in originals]
        for v, size, actions in zip(originals, sizes, digits(sizes), strict=True):
            self._nodes[v] = self._nodes[v]._replace(parents=(joint,), table=_sure(actions, size))
            self._kinds[v] = _HELPER

    def _message(self, receiver: str, field: Field, source: int | None, loss: float) -> int:
        """A node that holds what one receiver gets of a message, after its link's losses."""
        if source is not None and loss == 0:
            return source
        name = f"{receiver} hears {self._name_of(field.agent)}"
        table = _lossy(self._identity(field.size), loss)
        if source is None:
            return self._add_helper(name, _names_of(field), (), table[:1])
        return self._add_helper(name, _names_of(field), (source,), table)

    def _first_observation(self, receiver: Receiver, loss: float) -> tuple[tuple[int, ...], Floats]:
        """The parents and the table of a first observation. The table is a product over fields."""
        if not receiver.has_first_observation:
            return (), _sure(np.array([receiver.size]), receiver.size + 1)
        nodes = [
            self._nodes[self._old.first_observations[field.agent]] for field in receiver.fields
        ]
        read = [
            () if field.is_message and loss == 1 else node.parents
            for field, node in zip(receiver.fields, nodes, strict=True)
        ]
        parents = tuple(dict.fromkeys(itertools.chain(*read)))
        sizes = {v: len(self._nodes[v].values) for v in parents}
        cells = [*sizes.values(), receiver.size + 1]
        require_at_most(cells, limits.MAX_TABLE_CELLS, "cells in one table")
        values = digits(list(sizes.values()))
        table = np.ones((values.shape[1], 1))
        for field, node, field_parents in zip(receiver.fields, nodes, read, strict=True):
            rows = np.zeros(len(table), int)
            for v in field_parents:
                rows = rows * sizes[v] + values[parents.index(v)]
            probabilities = node.table[rows]
            if field.is_message:
                probabilities = _lossy(np.roll(probabilities, 1, axis=1), loss)
            table = (table[:, :, None] * probabilities[:, None, : field.size]).reshape(
                len(table), -1
            )
        return parents, np.pad(table, ((0, 0), (0, 1)))

    def _add(self, kind: int, node: Node) -> int:
        self._kinds[len(self._nodes)] = kind
        self._nodes.append(node)
        return len(self._nodes) - 1

    def _add_state(self, name: str, values: Names, start: Floats) -> int:
        return self._add(_STATE, Node(self._unused(name), values, (), start[None]))

    def _add_next(self, state: int, parents: tuple[int, ...], table: Floats) -> None:
        name, values, *_ = self._nodes[state]
        self._add(_NEXT, Node(name + PRIME, values, parents, table))

    def _add_helper(self, name: str, values: Names, parents: tuple[int, ...], table: Floats) -> int:
        return self._add(_HELPER, Node(self._unused(name), values, parents, table))

    def _name_of(self, agent: int) -> str:
        return self._old.nodes[self._old.actions[agent]].name

    def _unused(self, name: str) -> str:
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name


def _names_of(field: Field) -> Names:
    return tuple(map(repr, field.values()))


def _sure(values: Ints, count: int) -> Floats:
    """A table whose row `k` gives `values[k]` with probability 1."""
    return (values[:, None] == np.arange(count)).astype(float)


def _lossy(table: Floats, loss: float) -> Floats:
    """The table of a message that is replaced by its first value, None, with probability `loss`."""
    return (1 - loss) * table + loss * (np.arange(table.shape[1]) == 0)
