"""One agent's full best response to fixed teammates, by dynamic programming over its beliefs.

A belief is a distribution over the state and the teammates' observations and memories (Nair,
Tambe, Yokoo, Pynadath and Marsella, 2003). Histories with the same belief are handled once.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from decpomdp_envs import Controller, DecPOMDP
from decpomdp_envs.accessors import stage_at
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.model.protocols import action_counts, observation_counts
from decpomdp_envs.sparse import Floats, Ints, entry_rows, gather_rows
from planners.core.value_scale import ValueScale
from planners.evaluation.chain import Chain
from planners.tabular.history_policies import Layer, agent_rules

_MAX_ENTRIES = 20_000_000  # of all beliefs together, each also counting 30 for its bookkeeping
_BATCH = 200_000  # entries made at a time, between looks at the clock


class Unfinished(Exception):
    """The time ran out, or the beliefs outgrew their memory."""


class _Stage(NamedTuple):
    """Where each belief leads. A chance of 0 goes with the belief -1."""

    reward: Floats  # [belief, action]
    following: Ints  # [belief, action, observation or start]
    chance: Floats  # the same shape


def best_response(
    model: DecPOMDP, team: Controller, agent: int, horizon: int, out_of_time: Callable[[], bool]
) -> AgentRules:
    """The best deterministic rules for `agent`, over all its histories. Raises `Unfinished`."""
    tree = _BeliefTree(model, team, agent, out_of_time)
    first, stages = tree.first(), [tree.grow(t, t + 1 == horizon) for t in range(horizon)]
    values, best = np.zeros(1), []
    for stage in reversed(stages):
        worth = stage.reward + model.discount * (stage.chance * values[stage.following]).sum(axis=2)
        values = worth.max(axis=1)
        best.append(worth.argmax(axis=1))
    layers, beliefs = [], first
    for stage, actions in zip(stages, reversed(best), strict=True):
        reached = np.unique(beliefs[beliefs >= 0])
        types = np.where(beliefs >= 0, np.searchsorted(reached, beliefs), -1)
        layers.append(Layer(types, actions[reached]))
        beliefs = stage.following[reached, actions[reached]]
    return agent_rules(model, agent, layers, horizon)


class _BeliefTree:
    """The agent's beliefs at one stage, over keys of a `Chain` in which its own parts are 0."""

    def __init__(
        self, model: DecPOMDP, team: Controller, agent: int, out_of_time: Callable[[], bool]
    ) -> None:
        self._chain, self._team, self._agent = Chain(model, team), team, agent
        self._actions = action_counts(model)[agent]
        self._sights = observation_counts(model)[agent] + 1
        self._unit = self._chain._signal_unit[agent]
        self._out_of_time, self._entries = out_of_time, 0
        self._centre = ValueScale.of(model, 1).centre

    def first(self) -> Ints:
        """Begin at the first decision. Returns the belief after each first observation."""
        keys, chance = self._chain.first()
        self._keys, moves = self._by_observation(np.zeros_like(keys), keys, chance, 1)
        known: dict[bytes, int] = {}
        beliefs, _ = self._split(moves, known)
        self._beliefs = self._stacked(known)
        return beliefs

    def grow(self, decision: int, is_last: bool) -> _Stage:
        """Move on by one stage, through every action and observation."""
        rewards, moves = self._transitions(stage_at(self._team, decision))
        beliefs, reward = self._beliefs, self._beliefs @ rewards
        if is_last:
            nowhere = np.zeros((*reward.shape, 0), np.int64)
            return _Stage(reward, nowhere, nowhere.astype(float))
        known: dict[bytes, int] = {}
        parts = [self._split(batch @ moves, known) for batch in _batches(beliefs, moves)]
        following, chance = (
            np.concatenate(own).reshape(*reward.shape, self._sights)
            for own in zip(*parts, strict=True)
        )
        self._beliefs = self._stacked(known)
        return _Stage(reward, following, chance)

    def _transitions(self, stage: int) -> tuple[Floats, csr_array]:
        """Rewards `[key, action]`, and moves from each key to (action, observation, next key)."""
        count = self._keys.size * self._actions
        source = np.arange(count)
        keys = (self._keys[:, None] + self._unit * np.arange(self._actions)).ravel()
        chance = np.ones(count)
        for index, step in enumerate(self._chain.steps(stage)):
            if index != self._agent:
                branching = step(keys)
                self._check(5 * int(branching.lengths().sum()))
                owner, entry = gather_rows(branching.row_start, branching.rows)
                source, chance = source[owner], chance[owner] * branching.probability[entry]
                keys = branching.base[owner] + branching.shift[entry]
        reward = np.bincount(source, chance * (branching.reward[entry] - self._centre), count)
        rows = (self._keys.size, -1)
        self._keys, moves = self._by_observation(source, keys, chance, count)
        return reward.astype(float).reshape(rows), moves.reshape(rows).tocsr()

    def _by_observation(
        self, source: Ints, keys: Ints, chance: Floats, rows: int
    ) -> tuple[Ints, csr_array]:
        """The distinct keys, and a matrix with a block of them for each own observation."""
        seen = self._chain.signal(keys, self._agent)
        distinct, column = np.unique(keys - seen * self._unit, return_inverse=True)
        shape = (rows, self._sights * distinct.size)
        return distinct, csr_array((chance, (source, seen * distinct.size + column)), shape)

    def _split(self, joint: csr_array, known: dict[bytes, int]) -> tuple[Ints, Floats]:
        """Number the belief in each block of each row, and give the blocks' probabilities."""
        blocks = joint.reshape((-1, self._keys.size)).tocsr()
        blocks.sum_duplicates()
        blocks.eliminate_zeros()
        chance = blocks.sum(axis=1)
        exact = (blocks.data / chance[entry_rows(blocks.indptr)]).view(np.int64)
        # Dropping the last bits lets beliefs that differ only by rounding meet.
        pairs = np.column_stack((blocks.indices, (exact + 512) >> 10 << 10)).tobytes()
        numbers, ends = np.full(chance.size, -1), (16 * blocks.indptr.astype(np.int64)).tolist()
        for row in np.flatnonzero(chance).tolist():
            belief, count = pairs[ends[row] : ends[row + 1]], len(known)
            numbers[row] = known.setdefault(belief, count)
            self._entries += (len(known) - count) * (30 + len(belief) // 16)
        self._entries += chance.size
        self._check(0)
        return numbers.reshape(joint.shape[0], -1), chance.reshape(joint.shape[0], -1)

    def _stacked(self, known: dict[bytes, int]) -> csr_array:
        pairs = np.frombuffer(b"".join(known), np.int64).reshape(-1, 2)
        starts = np.cumsum([0, *map(len, known)]) // 16
        entries = (pairs[:, 1].copy().view(float), pairs[:, 0], starts)
        return csr_array(entries, (len(known), self._keys.size))

    def _check(self, more: int) -> None:
        if self._entries + more > _MAX_ENTRIES or self._out_of_time():
            raise Unfinished


def _batches(beliefs: csr_array, moves: csr_array) -> Iterator[csr_array]:
    widest = int(np.diff(beliefs.indptr).max()) * int(np.diff(moves.indptr).max())
    rows = max(_BATCH // min(widest, moves.shape[1]), 1)
    return (beliefs[first : first + rows] for first in range(0, beliefs.shape[0], rows))
