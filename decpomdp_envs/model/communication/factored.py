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
    messages = {own for it in receivers for own in it.fields if own.is_message}
    require_at_most([2 * delay, len(messages)], limits.MAX_NODES, "rules")
    draft, arriving = _Draft(model._whole), {}
    for field in sorted(messages) if loss < 1 else ():
        if model._has_first_observations[field.agent]:
            draft.make_first_observation_sure(field.agent)
        arriving[field.agent] = draft.delayed(field, delay)
    for receiver in receivers:
        draft.add_agent(model, receiver, arriving, loss, hears_at_first=delay == 0)
    return FactoredDecPOMDP(draft.network(), model.discount)


class _Draft:
    """A network whose nodes may come in any order. The original ones keep their numbers."""

    def __init__(self, old: Network) -> None:
        self._old, self._nodes = old, list(old.nodes)
        self._kinds = dict.fromkeys(old.states, _STATE) | dict.fromkeys(old.next_states, _NEXT)
        self._kinds |= dict.fromkeys(old.helpers, _HELPER) | dict.fromkeys(old.terms, _TERM)
        self._taken, self._identity = {node.name for node in old.nodes}, functools.cache(np.eye)
        for v in old.observations:
            self._kinds[v] = _HELPER
            name = self._unused(f"{old.nodes[v].name} observes")
            self._nodes[v] = old.nodes[v]._replace(name=name)

    def make_first_observation_sure(self, agent: int) -> None:
        """Several rules must agree on a random one, so its luck becomes a state variable."""
        node = self._nodes[v := self._old.first_observations[agent]]
        totals = node.table.cumsum(axis=1).round(14)
        totals[:, -2:] = 1
        if (cuts := np.unique(np.append(totals, 0))).size == 2:
            return
        require_at_most([cuts.size, totals.size], limits.MAX_TABLE_CELLS, "cells in one table")
        luck = self._add_state(f"first luck of {node.name}", numerals(cuts.size - 1), np.diff(cuts))
        self._add_next(luck, (), _sure(np.zeros(1, int), cuts.size - 1))
        seen = (totals[:, None, :] <= cuts[:-1, None]).sum(axis=2).ravel()
        table = _sure(seen, len(node.values))
        self._nodes[v] = node._replace(parents=(*node.parents, luck), table=table)

    def delayed(self, field: Field, delay: int) -> int:
        """A node that holds the message which arrives after a step."""
        seen, name = self._old.observations[field.agent], self._name_of(field.agent)
        values, size = _names_of(field), field.size
        sending = self._identity(size)[1:]
        if delay == 0:
            return self._add_helper(f"{name} sends", values, (seen,), sending)
        nothing = self._identity(size)[0]
        held = self._add_state(f"{name} observed", values, nothing)
        self._add_next(held, (seen,), sending)
        first = self._nodes[self._old.first_observations[field.agent]]
        if not first.table[:, -1].all():  # only before the first step does that variable hold None
            table = np.roll(first.table, 1, axis=1)
            opening = self._add_helper(f"{name} observes first", values, first.parents, table)
            later, at_first = digits((size, size))
            table = _sure(np.where(later, later, at_first), size)
            held = self._add_helper(f"{name} sends", values, (held, opening), table)
        for step in range(1, delay):
            before, held = held, self._add_state(f"{name} sent {step} before", values, nothing)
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
        agents, actions = receiver.acts_for, receiver.actions(model.actions)
        name = self._name_of(agents[0]) if len(agents) == 1 else self._unused("team")
        mask = NO_TABLE if model.allowed is None else receiver.mask(model.allowed).astype(float)
        self._add_action(Node(name, actions, (), mask), [self._old.actions[own] for own in agents])
        names = receiver.observations()
        first = self._first_observation(receiver, loss if hears_at_first else 1.0)
        self._add(_FIRST, Node(name, (*names, start_name(names)), *first))
        if len(receiver.fields) == 1 and agents[0] not in arriving:
            del self._kinds[v := self._old.observations[agents[0]]]
            self._add(_OBSERVATION, self._old.nodes[v])
            return
        sources = [
            self._message(name, field, arriving.get(field.agent), loss)
            if field.is_message
            else self._old.observations[field.agent]
            for field in receiver.fields
        ]
        combinations = digits([len(self._nodes[own].values) for own in sources])
        table = self._identity(receiver.size)
        if any(own.has_start for own in receiver.fields):
            table = table[np.ravel_multi_index(tuple(combinations), receiver.sizes)]
        self._add(_OBSERVATION, Node(name, names, tuple(sources), table))

    def network(self) -> Network:
        """The checked network."""
        order = sorted(self._kinds, key=lambda v: (self._kinds[v], v))
        number, kinds = {v: place for place, v in enumerate(order)}, list(self._kinds.values())
        nodes = (self._nodes[v] for v in order)
        network = Network(
            tuple(own._replace(parents=tuple(number[v] for v in own.parents)) for own in nodes),
            *map(kinds.count, (_STATE, _ACTION, _TERM)),
        )
        require_structure(network)
        return validated(network)

    def _add_action(self, node: Node, originals: list[int]) -> None:
        if len(originals) == 1:
            self._nodes[originals[0]], self._kinds[originals[0]] = node, _ACTION
            return
        joint, sizes = self._add(_ACTION, node), [self._old.sizes[v] for v in originals]
        for v, size, own in zip(originals, sizes, digits(sizes), strict=True):
            self._nodes[v] = self._nodes[v]._replace(parents=(joint,), table=_sure(own, size))
            self._kinds[v] = _HELPER

    def _message(self, receiver: str, field: Field, source: int | None, loss: float) -> int:
        if source is not None and loss == 0:
            return source
        name = f"{receiver} hears {self._name_of(field.agent)}"
        table = _lossy(self._identity(field.size), loss)
        if source is None:
            return self._add_helper(name, _names_of(field), (), table[:1])
        return self._add_helper(name, _names_of(field), (source,), table)

    def _first_observation(self, receiver: Receiver, loss: float) -> tuple[tuple[int, ...], Floats]:
        """Its parents and its table, which is a product over the fields."""
        if not receiver.has_first_observation:
            return (), _sure(np.array([receiver.size]), receiver.size + 1)
        nodes = [self._nodes[self._old.first_observations[own.agent]] for own in receiver.fields]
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
        for field, node, own in zip(receiver.fields, nodes, read, strict=True):
            rows = np.zeros(len(table), int)
            for v in own:
                rows = rows * sizes[v] + values[parents.index(v)]
            chances = node.table[rows]
            if field.is_message:
                chances = _lossy(np.roll(chances, 1, axis=1), loss)
            table = (table[:, :, None] * chances[:, None, : field.size]).reshape(len(table), -1)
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
    return (values[:, None] == np.arange(count)).astype(float)


def _lossy(table: Floats, loss: float) -> Floats:
    return (1 - loss) * table + loss * (np.arange(table.shape[1]) == 0)
