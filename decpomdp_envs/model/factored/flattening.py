"""A factored model's parts as a tabular model, by following every way that a step can fall."""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from decpomdp_envs import limits
from decpomdp_envs.errors import TooLargeError
from decpomdp_envs.model.factored.network import Network, ancestors
from decpomdp_envs.model.names import CountOrNames
from decpomdp_envs.model.tabular.parts import Parts
from decpomdp_envs.model.tabular.tables import Entries, FirstEntries
from decpomdp_envs.sparse import Floats, Ints, SparseRows, gather_rows, merge_equal

_SAMPLED_ROWS = 48
_MOST_BRANCHES = 2**23
_DETOUR = 6  # how many times as many branches as entries a small model may have on the way
_BRANCHES_AT_ONCE = 2**17
_SOURCE, _STATE, _SEEN, _REWARD = range(-4, 0)  # columns; any other is named by its node


def parts(network: Network, *, mean_rewards: bool = False, most: int | None = None) -> Parts:
    """The outcomes of every joint action in every combination of values.

    With `mean_rewards`, each outcome pays the mean of its row, which leaves fewer outcomes. With
    `most`, it is refused sooner than any model would be: at about that many entries.
    """
    try:
        expansion = _Expansion(network, mean_rewards, _DETOUR * (most or math.inf))
        expected, most = expansion.estimated_entries(), most or limits.MAX_ENTRIES
        if expected > 1.2 * most:
            limits.require_at_most(round(expected), most, "stored entries or so")
        entries, start = expansion.all_outcomes(), expansion.start()
    except TooLargeError as error:
        raise TooLargeError(
            f"this needs the model as tables, and flattened {str(error).partition(';')[0]}; plan "
            "it with the planner 'auto', and estimate a controller's value with `simulate`"
        ) from None
    actions, observations = (
        [network.nodes[v].values for v in own] for own in (network.actions, network.observations)
    )
    masks = [
        network.nodes[v].table
        if network.nodes[v].table.size
        else np.ones((len(seen) + 1, len(own)))
        for v, seen, own in zip(network.actions, observations, actions, strict=True)
    ]
    allowed = None if all(mask.all() for mask in masks) else masks
    return Parts(_state_names(network), actions, observations, entries, start, allowed=allowed)


def is_small(network: Network, most: float, *, mean_rewards: bool = False) -> bool:
    """Whether flattening gives about `most` entries or fewer, and takes no longer than so many."""
    try:
        return _Expansion(network, mean_rewards, _DETOUR * most).estimated_entries() <= most
    except TooLargeError:
        return False


def term_outcomes(network: Network) -> Iterator[tuple[Ints, Floats, Floats]]:
    """For each term, what it may pay after each joint action and state: rows, amounts, chances."""
    for term in network.terms:
        expansion = _Expansion(network, False, math.inf, only=ancestors(network, [term]))
        row, _, _, chance, amount = map(np.asarray, expansion.all_outcomes())
        yield row, amount, chance


def observes_at_first(network: Network) -> tuple[bool, ...]:
    """For each agent, whether it observes something other than `start` at the first decision."""
    return tuple(not network.nodes[v].table[0, -1] for v in network.first_observations)


class _Expansion:
    """Branches on one node after another.

    A branch does not keep the nodes' values, but only what they have added to the rows of the nodes
    still to come. Branches that agree on those merge, so that many coins cost no more than their
    sum. With `only`, it follows just those nodes, and tells no next states or observations apart.
    """

    def __init__(
        self,
        network: Network,
        mean_rewards: bool,
        most_branches: float,
        only: Collection[int] | None = None,
    ) -> None:
        self._network, self._mean_rewards, sizes = network, mean_rewards, network.sizes
        self._states = math.prod(sizes[v] for v in network.states)
        actions = [sizes[v] for v in network.actions]
        limits.require_model_size(self._states, actions, [sizes[v] for v in network.observations])
        self._rows = self._states * math.prod(actions)
        self._most_a_row, self._widest_row = most_branches / self._rows, 1.0
        limits.require_at_most(self._rows, int(min(most_branches, self._rows)), "rows")
        self._units = _units([*network.actions, *network.states], sizes)
        self._readers: defaultdict[int, list[tuple[int, int]]] = defaultdict(list)
        self._order = [v for v in network.order if only is None or v in only]
        for v in self._order:
            for parent, stride in zip(network.nodes[v].parents, network.strides[v], strict=True):
                self._readers[parent].append((v, stride))
        for column, nodes in ((_STATE, network.next_states), (_SEEN, network.observations)):
            for v, unit in _units(nodes, sizes).items() if only is None else ():
                self._readers[v].append((column, unit))
        self._sparse = functools.cache(lambda number: SparseRows.of(network.tables[number]))

    def estimated_entries(self) -> float:
        rows = np.random.default_rng(0).integers(self._rows, size=_SAMPLED_ROWS)
        self._outcomes(rows[:1], 30 * self._most_a_row)
        rows = rows[: max(int(_BRANCHES_AT_ONCE / self._widest_row), 3)]
        return np.size(self._outcomes(rows, self._most_a_row).row) / rows.size * self._rows

    def all_outcomes(self) -> Entries:
        step, found, count = math.ceil(_BRANCHES_AT_ONCE / self._widest_row), [], 0
        for first in range(0, self._rows, step):
            rows = np.arange(first, min(first + step, self._rows))
            own = self._outcomes(rows)
            found.append(own._replace(row=rows[np.asarray(own.row)]))
            limits.require_entries(count := count + np.size(own.row), at_least=True)
        return Entries(*map(np.concatenate, zip(*found, strict=True)))

    def start(self) -> FirstEntries:
        network, chance = self._network, np.ones(1)
        for v in network.states:
            chance = np.outer(chance, network.nodes[v].table[0]).ravel()
        state = np.flatnonzero(chance)
        probability, seen = chance[state], np.empty((state.size, 0), np.int64)
        for v in network.first_observations:
            table = self._sparse(network.table_numbers[v])
            owner, entry = gather_rows(table.row_start, self._given_part(v, state))
            limits.require_entries(owner.size)
            state, probability = state[owner], probability[owner] * table.value[entry]
            seen = np.column_stack((seen[owner], table.column[entry]))
        return FirstEntries(state, seen, probability)

    def _given_part(self, v: int, rows: Ints) -> Ints:
        """What the state and the actions, which `rows` stand for, add to the row of node `v`."""
        network, total = self._network, np.zeros(rows.size, np.int64)
        for parent, stride in zip(network.nodes[v].parents, network.strides[v], strict=True):
            if parent in self._units:
                total += rows // self._units[parent] % network.sizes[parent] * stride
        return total

    def _outcomes(self, rows: Ints, most_a_row: float = math.inf) -> Entries:
        """The outcomes of `rows`, each with its position in `rows` in place of its row."""
        network, probability = self._network, np.ones(rows.size)
        zeros = np.zeros(rows.size, np.int64)
        columns: dict[int, Any] = {_SOURCE: np.arange(rows.size), _STATE: zeros, _SEEN: zeros}
        columns[_REWARD] = np.zeros(rows.size)
        for v in self._order:
            own = self._given_part(v, rows)[columns[_SOURCE]] + columns.pop(v, 0)
            if v in network.terms:
                reward, source = network.nodes[v].table[own, 0], columns[_SOURCE]
                if self._mean_rewards:
                    reward = np.bincount(source, probability * reward)[source]
                columns[_REWARD] = columns[_REWARD] + reward
                continue
            table = self._sparse(network.table_numbers[v])
            if not table.is_sure:
                branches = int((table.row_start[own + 1] - table.row_start[own]).sum())
                most = int(min(most_a_row * rows.size, _MOST_BRANCHES))
                limits.require_at_most(branches, most, "or more branches in a step")
                self._widest_row = max(self._widest_row, branches / rows.size)
                owner, own = gather_rows(table.row_start, own)
                columns = {key: column[owner] for key, column in columns.items()}
                probability = probability[owner] * table.value[own]
            value = table.column[own]
            for reader, stride in self._readers[v]:
                columns[reader] = columns.get(reader, 0) + value * stride
            if v in network.helpers and not table.is_sure:
                columns, probability = _merged(columns, probability)
        columns, probability = _merged(columns, probability)
        return Entries(
            columns[_SOURCE], columns[_STATE], columns[_SEEN], probability, columns[_REWARD]
        )


def _merged(columns: dict[int, Any], probability: Floats) -> tuple[dict[int, Any], Floats]:
    keys, probability = merge_equal(list(columns.values()), probability)
    return dict(zip(columns, keys, strict=True)), probability


def _units(nodes: Sequence[int], sizes: Sequence[int]) -> dict[int, int]:
    """What each node's value is multiplied by in their joint index."""
    units, unit = {}, 1
    for v in reversed(nodes):
        units[v], unit = unit, unit * sizes[v]
    return units


def _state_names(network: Network) -> CountOrNames:
    combinations = itertools.product(*(network.nodes[v].values for v in network.states))
    names = ["_".join(values) or "only" for values in combinations]
    return names if len(set(names)) == len(names) else len(names)
