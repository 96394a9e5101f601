"""Which of an agent's actions have the same effect, given what it has observed.

Two actions *tie* at an observation if they have the same outcomes, rewards and metrics in every
state in which that observation can occur, whatever the teammates do. One may then replace the other
in any controller, and the distribution of states and payments stays as it was.

Comparing every pair of actions would be quadratic. So all that an action brings about is summed up
in a 64-bit *fingerprint*, and actions tie where those are equal.
"""

import functools
import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, NDArray

from decpomdp_envs import DecPOMDP
from decpomdp_envs.accessors import first_of, outcomes_of, weighted, whole_network
from decpomdp_envs.loading import Model
from decpomdp_envs.model.factored.network import Network
from decpomdp_envs.model.protocols import action_counts, observation_counts
from decpomdp_envs.sparse import Bools, Floats, Ints
from planners.runtime.budget import heed_deadline

Fingerprints = NDArray[np.uint64]


class Effects(NamedTuple):
    """What one agent's actions do. The last observation is `start`."""

    fingerprints: Fingerprints  # [observation, action]
    rewards: Floats  # [observation, action], the plain mean over the states that fit
    occurs: Bools  # [observation]; one that cannot occur has no fingerprints to speak of


def effects_in(model: Model) -> list[Effects]:
    """Each agent's effects. Agents that are placed alike may get one object."""
    if isinstance(model, DecPOMDP):
        return _on_tables(model)
    return _NetworkEffects(whole_network(model)).by_agent()


def fingerprint(*columns: ArrayLike) -> Fingerprints:
    """A number for each tuple of the columns' entries, by the mixing step of SplitMix64."""
    mixed = np.zeros(1, np.uint64)
    for column in map(np.asarray, columns):
        heed_deadline()
        bits = (column + 0.0).view(np.uint64) if column.dtype == float else column.astype(np.uint64)
        mixed = mixed + bits + np.uint64(0x9E3779B97F4A7C15)
        mixed = (mixed ^ mixed >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
        mixed = (mixed ^ mixed >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
        mixed ^= mixed >> np.uint64(31)
    return mixed


def _given_observations(
    fits: scipy.sparse.csr_array, fingerprints: Fingerprints, rewards: Floats
) -> Effects:
    """Sum up the effects, `[case, action]`, over the cases that fit each observation."""
    fits = fits.astype(bool).astype(np.uint64)
    counts = fits.sum(axis=1)
    return Effects(fits @ fingerprints, fits @ rewards / counts.clip(min=1)[:, None], counts > 0)


def _on_tables(model: DecPOMDP) -> list[Effects]:
    table = outcomes_of(model)
    first = first_of(model)
    states = len(model.states)
    actions = action_counts(model)
    observations = observation_counts(model)

    by_entry = fingerprint(*table[1:])
    for name in model.metrics:
        by_entry = fingerprint(by_entry, outcomes_of(weighted(model, 0.0, {name: 1.0})).reward)
    by_row = np.add.reduceat(by_entry, table.row_start[:-1])
    joint, arrival = np.divmod(np.unique(table.observation * states + table.next_state), states)

    effects = []
    for agent, observed in enumerate(np.unravel_index(joint, observations)):
        # The axes are the earlier teammates' actions, the agent's, the later ones' and the state.
        grid = (math.prod(actions[:agent]), actions[agent], -1, states)
        rows = by_row.reshape(grid)
        context = np.arange(rows[:, :1].size).reshape(rows[:, :1].shape)
        fingerprints = fingerprint(context, rows).sum(axis=(0, 2)).T
        rewards = model.expected_reward.reshape(grid).mean(axis=(0, 2)).T
        pairs = (np.append(observed, first.observations[:, agent]), np.append(arrival, first.state))
        fits = scipy.sparse.csr_array(
            (np.ones(pairs[0].size), pairs), (observations[agent] + 1, states)
        )
        effects.append(_given_observations(fits, fingerprints, rewards))
    return effects


class _Reading(NamedTuple):
    """How a table's row tells the values of some variables."""

    table: int  # its number in the network
    digits: tuple[tuple[int, int], ...] | None  # a stride and a size for each; None if it cannot


class _Reader(NamedTuple):
    """A node that reads an agent's action, and what the agent knows of its other parents.

    A *case* is a combination of values of the state variables that both the node and the agent's
    observation read.
    """

    case: _Reading  # of the node's rows
    action: _Reading
    later_observation: _Reading  # the case, from the rows of the agent's observation
    first_observation: _Reading
    is_reward: bool


class _NetworkEffects:
    """Two actions tie if no node that reads the action tells them apart.

    Of the node's other parents, only those that the agent observes are narrowed down. So a tie that
    rests on a chain of helpers is missed, but none is claimed wrongly.
    """

    def __init__(self, network: Network) -> None:
        self._network = network
        self._of_reader = functools.cache(self._effects_on_one_node)
        self._of_agent = functools.cache(self._effects_on_all_nodes)

    def by_agent(self) -> list[Effects]:
        network = self._network
        actions = network.actions
        readers = defaultdict[int, list[_Reader]](list)
        for v, node in enumerate(network.nodes):
            for place, parent in enumerate(node.parents):
                if parent in actions:
                    readers[parent].append(self._reader(v, place))
        return [
            self._of_agent(
                tuple(readers[action]), network.sizes[observation], network.sizes[action]
            )
            for action, observation in zip(actions, network.observations, strict=True)
        ]

    def _reader(self, v: int, place: int) -> _Reader:
        """Node `v`, whose parent in that place is an action."""
        network = self._network
        node = network.nodes[v]
        action = node.parents[place]
        agent = action - network.actions.start
        later = network.observations[agent]
        to_next = network.next_states.start
        known = []
        if not (node.summed or network.nodes[later].summed):
            states = [parent for parent in dict.fromkeys(node.parents) if parent in network.states]
            known = [state for state in states if state + to_next in network.nodes[later].parents]
        digits = None if node.summed else ((network.strides[v][place], network.sizes[action]),)
        return _Reader(
            self._reading(v, known),
            _Reading(network.table_numbers[v], digits),
            self._reading(later, [state + to_next for state in known]),
            self._reading(network.first_observations[agent], known),
            is_reward=v in network.terms and not node.name,
        )

    def _reading(self, v: int, variables: list[int]) -> _Reading:
        network = self._network
        node = network.nodes[v]
        digits = None
        if all(variable in node.parents and not node.summed for variable in variables):
            digits = tuple(
                (network.strides[v][node.parents.index(variable)], network.sizes[variable])
                for variable in variables
            )
        return _Reading(network.table_numbers[v], digits)

    def _effects_on_all_nodes(
        self, readers: tuple[_Reader, ...], observations: int, actions: int
    ) -> Effects:
        fingerprints = np.zeros((observations + 1, actions), np.uint64)
        rewards = np.zeros(fingerprints.shape)
        occurs = np.ones(observations + 1, bool)
        for reader in readers:
            if reader.action.digits is None:  # each action adds another amount to a sum
                fingerprints = fingerprint(fingerprints, np.arange(actions))
                continue
            effects = self._of_reader(reader)
            fingerprints = fingerprint(fingerprints, effects.fingerprints)
            rewards += effects.rewards
            occurs &= effects.occurs
        return Effects(fingerprints, rewards, occurs)

    def _effects_on_one_node(self, reader: _Reader) -> Effects:
        assert reader.case.digits is not None
        assert reader.action.digits is not None
        table = self._network.tables[reader.case.table]
        ((stride, actions),) = reader.action.digits
        cases = math.prod(size for _, size in reader.case.digits)

        action = self._values(reader.action)
        context = np.arange(len(table)) - action * stride
        by_row = fingerprint(np.arange(table.shape[1]), table).sum(axis=1)
        cells = (self._values(reader.case), action)
        fingerprints = np.zeros((cases, actions), np.uint64)
        np.add.at(fingerprints, cells, fingerprint(context, by_row))
        rewards = np.zeros((cases, actions))
        if reader.is_reward:
            np.add.at(rewards, cells, table[:, 0] * cases * actions / len(table))

        fits = self._fits(reader.first_observation, cases)
        fits[:-1] |= self._fits(reader.later_observation, cases)
        return _given_observations(scipy.sparse.csr_array(fits), fingerprints, rewards)

    def _values(self, reading: _Reading) -> Ints:
        """For each row of the table, the number of the variables' combination in it."""
        rows = np.arange(len(self._network.tables[reading.table]))
        values = np.zeros_like(rows)
        for stride, size in reading.digits or ():
            values = values * size + rows // stride % size
        return values

    def _fits(self, observation: _Reading, cases: int) -> Bools:
        """`[observation, case]`: whether the two can occur together."""
        table = self._network.tables[observation.table]
        if observation.digits is None:
            return np.tile(table.max(axis=0)[:, None] > 0, cases)
        fits = np.zeros((table.shape[1], cases), bool)
        row, value = table.nonzero()
        fits[value, self._values(observation)[row]] = True
        return fits
