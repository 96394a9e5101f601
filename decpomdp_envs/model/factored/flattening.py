"""A factored model as the tables of a `DecPOMDP`.

A *row* of the tables is a joint action and a state, numbered as `joint action * states + state`.
To find its outcomes, we go through the network's nodes, parents first. A *branch* is one way that
the nodes so far may have turned out, with its probability, and each random node splits it. By the
chain rule, the branches at the end are the joint distribution of the next state, the joint
observation and the reward. All branches of many rows are handled at once, as arrays.
"""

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

_SAMPLED_ROWS = 48  # from which the size of the tables is estimated
_MOST_BRANCHES = 2**23
_DETOUR = 6  # how many times as many branches as entries a small model may have on the way
_BRANCHES_AT_ONCE = 2**17

# Branches are held as columns of equal length. The column of a node is what the branch has added to
# that node's row so far. Four columns have no node of the network:
_SOURCE = -4  # which of the rows being expanded the branch belongs to
_NEXT_STATE = -3
_OBSERVATION = -2  # the joint observation
_REWARD = -1


def parts(network: Network, *, mean_rewards: bool = False, most: int | None = None) -> Parts:
    """The outcomes of every joint action in every combination of values.

    With `mean_rewards`, each outcome pays the mean of its row, which leaves fewer outcomes. With
    `most`, it is refused sooner than any model would be: at about that many entries.
    """
    try:
        expansion = _Expansion(network, mean_rewards, _DETOUR * (most or math.inf))
        expected = expansion.estimated_entries()
        most = most or limits.MAX_ENTRIES
        if expected > 1.2 * most:
            limits.require_at_most(round(expected), most, "stored entries or so")
        entries = expansion.all_outcomes()
        start = expansion.start()
    except TooLargeError as error:
        raise TooLargeError(
            f"this needs the model as tables, and flattened {str(error).partition(';')[0]}; plan "
            "it with the planner 'auto', and estimate a controller's value with `simulate`"
        ) from None
    actions = [network.nodes[v].values for v in network.actions]
    observations = [network.nodes[v].values for v in network.observations]
    masks = network.masks()
    allowed = None if all(mask.all() for mask in masks) else masks
    return Parts(_state_names(network), actions, observations, entries, start, allowed=allowed)


def is_small(network: Network, most: float, *, mean_rewards: bool = False) -> bool:
    """Whether flattening gives about `most` entries or fewer, and takes no longer than so many."""
    try:
        return _Expansion(network, mean_rewards, _DETOUR * most).estimated_entries() <= most
    except TooLargeError:
        return False


def term_outcomes(network: Network) -> Iterator[tuple[Ints, Floats, Floats]]:
    """For each term, yield what it may pay in each row: the rows, amounts and probabilities."""
    for term in network.terms:
        expansion = _Expansion(network, False, math.inf, only=ancestors(network, [term]))
        row, _, _, probability, amount = map(np.asarray, expansion.all_outcomes())
        yield row, amount, probability


def observes_at_first(network: Network) -> tuple[bool, ...]:
    """For each agent, whether it observes something other than `start` at the first decision."""
    return tuple(not network.nodes[v].table[0, -1] for v in network.first_observations)


class _Expansion:
    """Branches on one node after another.

    A branch does not keep the nodes' values, but only what they have added to the rows of the nodes
    still to come. A row is a sum over the parents, so that is all that the future depends on.
    Branches that agree on it merge, and a count of n coins costs n + 1 branches, not 2 to the n.

    With `only`, it follows just those nodes, and tells no next states or observations apart.
    """

    def __init__(
        self,
        network: Network,
        mean_rewards: bool,
        most_branches: float,
        only: Collection[int] | None = None,
    ) -> None:
        self._network = network
        self._mean_rewards = mean_rewards
        sizes = network.sizes
        self._states = math.prod(sizes[v] for v in network.states)
        actions = [sizes[v] for v in network.actions]
        limits.require_model_size(self._states, actions, [sizes[v] for v in network.observations])
        self._rows = self._states * math.prod(actions)
        self._most_per_row = most_branches / self._rows
        self._widest_row = 1.0
        limits.require_at_most(self._rows, int(min(most_branches, self._rows)), "rows")
        self._units = _units([*network.actions, *network.states], sizes)
        self._readers: defaultdict[int, list[tuple[int, int]]] = defaultdict(list)
        self._order = [v for v in network.order if only is None or v in only]
        for v in self._order:
            for parent, stride in zip(network.nodes[v].parents, network.strides[v], strict=True):
                self._readers[parent].append((v, stride))
        if only is None:  # the joint indices are sums over nodes too, so they read like nodes
            for v, unit in _units(network.next_states, sizes).items():
                self._readers[v].append((_NEXT_STATE, unit))
            for v, unit in _units(network.observations, sizes).items():
                self._readers[v].append((_OBSERVATION, unit))
        self._sparse = functools.cache(lambda number: SparseRows.of(network.tables[number]))

    def estimated_entries(self) -> float:
        """Estimate the number of outcomes of all rows, from a fixed random sample of them."""
        rows = np.random.default_rng(0).integers(self._rows, size=_SAMPLED_ROWS)
        # One row comes first, under a loose limit, to learn how many rows fit in memory at once.
        self._outcomes(rows[:1], 30 * self._most_per_row)
        rows = rows[: max(int(_BRANCHES_AT_ONCE / self._widest_row), 3)]
        return np.size(self._outcomes(rows, self._most_per_row).row) / rows.size * self._rows

    def all_outcomes(self) -> Entries:
        """The outcomes of every row."""
        rows_at_once = math.ceil(_BRANCHES_AT_ONCE / self._widest_row)
        batches = []
        count = 0
        for first in range(0, self._rows, rows_at_once):
            rows = np.arange(first, min(first + rows_at_once, self._rows))
            batch = self._outcomes(rows)
            batches.append(batch._replace(row=rows[np.asarray(batch.row)]))
            count += np.size(batch.row)
            limits.require_entries(count, at_least=True)
        return Entries(*map(np.concatenate, zip(*batches, strict=True)))

    def start(self) -> FirstEntries:
        """The joint distribution of the first state and the first observations."""
        network = self._network
        distribution = np.ones(1)
        for v in network.states:
            distribution = np.outer(distribution, network.nodes[v].table[0]).ravel()
        state = np.flatnonzero(distribution)
        probability = distribution[state]
        observations = np.empty((state.size, 0), np.int64)
        for v in network.first_observations:
            table = self._sparse(network.table_numbers[v])
            origin, entry = gather_rows(table.row_start, self._given_part(v, state))
            limits.require_entries(origin.size)
            state = state[origin]
            probability = probability[origin] * table.value[entry]
            observations = np.column_stack((observations[origin], table.column[entry]))
        return FirstEntries(state, observations, probability)

    def _given_part(self, v: int, rows: Ints) -> Ints:
        """What the state and the actions, which `rows` stand for, add to the row of node `v`."""
        network = self._network
        total = np.zeros(rows.size, np.int64)
        for parent, stride in zip(network.nodes[v].parents, network.strides[v], strict=True):
            if parent in self._units:
                value = rows // self._units[parent] % network.sizes[parent]
                total += value * stride
        return total

    def _outcomes(self, rows: Ints, most_per_row: float = math.inf) -> Entries:
        """The outcomes of `rows`, each with its position in `rows` in place of its row."""
        network = self._network
        probability = np.ones(rows.size)
        columns: dict[int, Any] = {
            _SOURCE: np.arange(rows.size),
            _NEXT_STATE: np.zeros(rows.size, np.int64),
            _OBSERVATION: np.zeros(rows.size, np.int64),
            _REWARD: np.zeros(rows.size),
        }
        for v in self._order:
            source = columns[_SOURCE]
            table_row = self._given_part(v, rows)[source] + columns.pop(v, 0)
            if v in network.terms:
                reward = network.nodes[v].table[table_row, 0]
                if self._mean_rewards:  # a row's branches always have a total probability of 1
                    reward = np.bincount(source, probability * reward)[source]
                columns[_REWARD] = columns[_REWARD] + reward
                continue
            table = self._sparse(network.table_numbers[v])
            if table.is_sure:  # each row has one entry, so nothing splits
                entry = table_row
            else:
                branches = int((table.row_start[table_row + 1] - table.row_start[table_row]).sum())
                most = int(min(most_per_row * rows.size, _MOST_BRANCHES))
                limits.require_at_most(branches, most, "or more branches in a step")
                self._widest_row = max(self._widest_row, branches / rows.size)
                origin, entry = gather_rows(table.row_start, table_row)
                columns = {key: column[origin] for key, column in columns.items()}
                probability = probability[origin] * table.value[entry]
            value = table.column[entry]
            for reader, stride in self._readers[v]:
                columns[reader] = columns.get(reader, 0) + value * stride
            # Merging sorts the branches, so it is done only where it pays: a helper's value may
            # be forgotten, while those of next states and observations stay in their columns.
            if v in network.helpers and not table.is_sure:
                columns, probability = _merged(columns, probability)
        columns, probability = _merged(columns, probability)
        return Entries(
            columns[_SOURCE],
            columns[_NEXT_STATE],
            columns[_OBSERVATION],
            probability,
            columns[_REWARD],
        )


def _merged(columns: dict[int, Any], probability: Floats) -> tuple[dict[int, Any], Floats]:
    keys, probability = merge_equal(list(columns.values()), probability)
    return dict(zip(columns, keys, strict=True)), probability


def _units(nodes: Sequence[int], sizes: Sequence[int]) -> dict[int, int]:
    """What each node's value is multiplied by in their joint index."""
    units = {}
    unit = 1
    for v in reversed(nodes):
        units[v] = unit
        unit = unit * sizes[v]
    return units


def _state_names(network: Network) -> CountOrNames:
    combinations = itertools.product(*(network.nodes[v].values for v in network.states))
    names = ["_".join(values) or "only" for values in combinations]
    return names if len(set(names)) == len(names) else len(names)
