"""One step of a factored model as a Bayesian network, and its validation.

Nodes are known by their number in `Network.nodes`, which all of this folder calls `v`.
"""

from __future__ import annotations

import dataclasses
import graphlib
import hashlib
import itertools
import json
import math
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from decpomdp_envs import limits
from decpomdp_envs.errors import ModelError, listed
from decpomdp_envs.model.masks import checked_flags, require_a_choice
from decpomdp_envs.model.names import Names
from decpomdp_envs.model.tabular.tables import MAX_REWARD, distributions
from decpomdp_envs.sparse import Floats, frozen

NO_TABLE = frozen(np.zeros((1, 0)), float)  # of an action that has no mask
PRIME = "'"
ENDING = PRIME  # the name of a term that is 1 where the next state is terminal; no metric has it

_Key = TypeVar("_Key")


class Node(NamedTuple):
    """A variable, or a term of the reward.

    The parents' values pick a row of the table, with the last parent varying fastest. In a
    `summed` node the row is their sum instead, so its table does not grow with their combinations.
    An action's table is its mask. A term of the reward has no name, and any other has its metric's.
    """

    name: str
    values: Names  # none for a term
    parents: tuple[int, ...]
    table: Floats  # [rows, values] of probabilities, or [rows, 1] of rewards
    summed: bool = False

    def renumbered(self, number_of: Callable[[int], int]) -> Node:
        """The same node in a network where each node `v` has become `number_of(v)`."""
        return self._replace(parents=tuple(map(number_of, self.parents)))


@dataclasses.dataclass(frozen=True, eq=False)
class Network:
    """The nodes of one step, kind after kind, in the order of the properties below.

    The table of a state holds its start distribution. A first observation has one value more than
    the agent's observations, which is `start`.
    """

    nodes: tuple[Node, ...]
    num_states: int  # of state variables
    num_agents: int
    num_terms: int

    @property
    def states(self) -> range:
        """The state variables before the step."""
        return range(self.num_states)

    @property
    def actions(self) -> range:
        """Each agent's action."""
        return _after(self.states, self.num_agents)

    @property
    def first_observations(self) -> range:
        """What each agent observes before its first decision."""
        return _after(self.actions, self.num_agents)

    @property
    def next_states(self) -> range:
        """The state variables after the step."""
        return _after(self.first_observations, self.num_states)

    @property
    def observations(self) -> range:
        """What each agent observes after the step."""
        return _after(self.next_states, self.num_agents)

    @property
    def helpers(self) -> range:
        """The variables that live for one step."""
        return range(self.observations.stop, self.terms.start)

    @property
    def terms(self) -> range:
        """The terms of the reward."""
        return range(len(self.nodes) - self.num_terms, len(self.nodes))

    @property
    def readable(self) -> set[int]:
        """The nodes that may be parents."""
        return {*self.states, *self.actions, *self.next_states, *self.helpers}

    @cached_property
    def sizes(self) -> tuple[int, ...]:
        """The number of values of each node."""
        return tuple(len(node.values) for node in self.nodes)

    @cached_property
    def strides(self) -> tuple[tuple[int, ...], ...]:
        """For each node, what each parent's value is multiplied by in the sum that is its row."""

        def strides_of(node: Node) -> tuple[int, ...]:
            if node.summed or not node.parents:
                return (1,) * len(node.parents)
            later = [self.sizes[parent] for parent in reversed(node.parents[1:])]
            return tuple(itertools.accumulate(later, int.__mul__, initial=1))[::-1]

        return tuple(map(strides_of, self.nodes))

    @cached_property
    def order(self) -> tuple[int, ...]:
        """The nodes that a step computes, each after its parents."""
        first = self.next_states.start
        parents = {v: self.nodes[v].parents for v in range(first, len(self.nodes))}
        return tuple(v for v in parents_first(parents, lambda v: self.nodes[v].name) if v >= first)

    @cached_property
    def table_numbers(self) -> tuple[int, ...]:
        """For each node, the number of its table among the distinct ones, in order of first use."""
        by_content: dict[tuple[Any, ...], int] = {}
        by_object = {id(node.table): node.table for node in self.nodes}
        numbers = {
            key: by_content.setdefault((table.shape, table.tobytes()), len(by_content))
            for key, table in by_object.items()
        }
        return tuple(numbers[id(node.table)] for node in self.nodes)

    @cached_property
    def tables(self) -> tuple[Floats, ...]:
        """The distinct tables."""
        by_number = {
            number: node.table for number, node in zip(self.table_numbers, self.nodes, strict=True)
        }
        return tuple(by_number.values())

    @cached_property
    def digest(self) -> str:
        """A SHA-256 of the structure and the numbers, without the names."""
        links = [(node.parents, node.summed) for node in self.nodes]
        counts = (self.num_states, self.num_agents, self.num_terms)
        digest = hashlib.sha256(
            json.dumps([counts, self.sizes, links, self.table_numbers]).encode()
        )
        for table in self.tables:
            digest.update(table.astype("<f8").tobytes())
        return digest.hexdigest()

    def rows(self, v: int) -> int:
        """The number of rows that the table of node `v` needs."""
        sizes = [self.sizes[parent] for parent in self.nodes[v].parents]
        return sum(sizes) - len(sizes) + 1 if self.nodes[v].summed else math.prod(sizes)

    def title(self, v: int) -> str:
        """What messages call the rule of node `v`."""
        if v in self.terms:
            parents = [self.nodes[parent].name for parent in self.nodes[v].parents]
            name = self.nodes[v].name
            known = {"": f"reward term {v - self.terms.start}", ENDING: "the terminal rule"}
            return f"{known.get(name, f'the metric {name!r}')} (on {listed(parents) or 'nothing'})"
        kinds = {
            "start": self.states,
            "first observation": self.first_observations,
            "transition": self.next_states,
            "observation": self.observations,
        }
        kind = next((kind for kind, nodes in kinds.items() if v in nodes), "rule")
        return f"the {kind} of {self.nodes[v].name.removesuffix(PRIME)!r}"

    def place(self, v: int, row: int) -> str:
        """What messages call one row of the table of node `v`."""
        parents = [self.nodes[parent] for parent in self.nodes[v].parents]
        if self.nodes[v].summed or not parents:
            return self.title(v)
        values = np.unravel_index(row, [len(parent.values) for parent in parents])
        pairs = (
            f"{parent.name}={parent.values[value]}"
            for parent, value in zip(parents, values, strict=True)
        )
        return f"{self.title(v)}, for {', '.join(pairs)},"

    def masks(self) -> list[Floats]:
        """For each agent, its mask `[observation, action]`, of ones if it has declared none."""
        masks = []
        for action, observation in zip(self.actions, self.observations, strict=True):
            mask = self.nodes[action].table
            if not mask.size:
                mask = np.ones((self.sizes[observation] + 1, self.sizes[action]))
            masks.append(mask)
        return masks

    def with_tables(self, tables: Sequence[Floats]) -> Network:
        """The same network with these tables, one for each node."""
        nodes = (node._replace(table=table) for node, table in zip(self.nodes, tables, strict=True))
        return dataclasses.replace(self, nodes=tuple(nodes))

    def terms_named(self, name: str) -> list[Node]:
        """The terms of a metric, those of `ENDING`, or those of the reward if `name` is empty."""
        return [node for node in self.nodes[self.terms.start :] if node.name == name]

    def with_terms(self, terms: Sequence[Node]) -> Network:
        """The same network with these as its terms."""
        nodes = (*self.nodes[: self.terms.start], *terms)
        return dataclasses.replace(self, nodes=nodes, num_terms=len(terms))

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}


def ancestors(network: Network, nodes: Iterable[int]) -> set[int]:
    """The nodes, and all that they read within a step."""
    waiting = list(nodes)
    found = set(waiting)
    while waiting:
        fresh = set(network.nodes[waiting.pop()].parents) - found
        found |= fresh
        waiting += fresh
    return found


def parents_first(
    parents: Mapping[_Key, Sequence[_Key]], name: Callable[[_Key], str]
) -> list[_Key]:
    """The keys in an order that has each after its parents, refusing a cycle."""
    try:
        return list(graphlib.TopologicalSorter(parents).static_order())
    except graphlib.CycleError as error:
        names = list(map(name, error.args[1]))
        shown = names if len(names) <= 12 else [*names[:6], "...", *names[-5:]]
        raise ModelError(
            f"the rules form a cycle within one step: {' -> '.join(shown)}; let one of them "
            "read a value from before the step, which has no prime"
        ) from None


def require_structure(network: Network) -> None:
    """Refuse a cycle, a parent of the wrong kind or a table that is too large. No table is read."""
    if network.num_agents == 0:
        raise ModelError("the model has no agent; declare one with builder.agent(...)")
    limits.require_factored_agents(network.num_agents)
    limits.require_at_most(len(network.nodes), limits.MAX_NODES, "rules")
    readable = network.readable
    for v, node in enumerate(network.nodes):
        allowed: Container[int] = ()
        if v >= network.next_states.start:
            allowed = readable
        elif v in network.first_observations:
            allowed = network.states
        for parent in node.parents:
            if parent not in allowed:
                raise ModelError(
                    f"{network.title(v)} cannot read {network.nodes[parent].name!r}; before the "
                    "first decision there are only the state variables, without a prime"
                )
        cells = network.rows(v) * max(len(node.values), 1)
        if cells > limits.MAX_TABLE_CELLS:
            names = listed([network.nodes[parent].name for parent in node.parents])
            remedy = "give it `at_most`" if node.summed else "use count, total or a helper"
            raise limits.too_large(
                f"{network.title(v)} needs a table over {names}, which has",
                cells,
                "cells",
                limits.MAX_TABLE_CELLS,
                f"{remedy} to sum up its parents in fewer values",
            )
    network.order  # noqa: B018  (finding the order refuses a cycle)


def validated(network: Network) -> Network:
    """Check the tables of a network whose structure is sound, and store equal ones once."""
    checked: dict[tuple[int, int, int], Floats] = {}
    tables = []
    for v, node in enumerate(network.nodes):
        if v in network.actions:
            tables.append(_checked_mask(network, v) if node.table.size else NO_TABLE)
            continue
        key = (id(node.table), network.rows(v), network.sizes[v])
        if key not in checked:
            checked[key] = _checked_table(network, v)
        tables.append(checked[key])
    network = network.with_tables(tables)
    return network.with_tables([network.tables[number] for number in network.table_numbers])


def _checked_mask(network: Network, v: int) -> Floats:
    action = network.nodes[v]
    observation = network.nodes[network.observations[v - network.num_states]]
    shape = (len(observation.values) + 1, len(action.values))
    who = repr(action.name)
    mask = checked_flags(action.table, shape, f"the mask of {who}", "observation, action")
    require_a_choice(mask, who, observation.values)
    return NO_TABLE if mask.all() else frozen(mask, float)


def _checked_table(network: Network, v: int) -> Floats:
    table = network.nodes[v].table
    rows = network.rows(v)
    if table.shape != (rows, max(network.sizes[v], 1)):
        raise ModelError(f"the table of {network.title(v)} does not fit its parents and values")
    if v in network.terms:
        for row in np.flatnonzero(~(np.abs(table) <= MAX_REWARD)).tolist():
            raise ModelError(
                f"{network.place(v, row)} gives {table[row, 0]:g}; rewards must be finite, and at "
                f"most {MAX_REWARD:g} in size"
            )
        # Adding 0.0 turns -0.0 into 0.0, here and below, so that equal tables have equal bytes.
        return frozen(table + 0.0, float)
    row_of_cell = np.repeat(np.arange(rows), table.shape[1])
    rescaled = distributions(row_of_cell, table.ravel(), rows, lambda row: network.place(v, row))
    return frozen(rescaled.reshape(table.shape) + 0.0, float)


def _after(before: range, count: int) -> range:
    return range(before.stop, before.stop + count)
