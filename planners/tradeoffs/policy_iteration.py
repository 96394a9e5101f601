"""The underlying MDP without a discount, by Howard's policy iteration for several classes.

A goal is the special case in which terminal states earn 0 for ever: if the first policy is sure to
finish, so is every better one, unless a loop pays.
"""

import contextlib
import sys
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from decpomdp_envs import DecPOMDP, TooLargeError
from decpomdp_envs.accessors import outcomes_of
from decpomdp_envs.sparse import Bools, Floats, Ints, entry_rows
from planners.evaluation.linear_system import Matrix
from planners.evaluation.long_run import (
    TRANSIENT,
    lap_gains,
    recurrent_classes,
    stopping_at,
    well_visited,
)
from planners.runtime.budget import heed_deadline
from planners.runtime.graphs import as_graph

RARE = 1e-4  # a probability; a few such in a row are lost in rounding

_MOST_TRIES = 30
_ROUNDING = 16 * sys.float_info.epsilon
_MOST_WORK, _LEAST_ENTRIES = 2e7, 3e4  # in entries: of all policies, and of a tiny model's one


class Levels(NamedTuple):
    """A number for each state, and how far rounding may have moved it."""

    values: Floats
    noise: Floats

    def compared(self, other: "Levels") -> Floats:
        """1 where these are clearly higher, -1 where they are clearly lower, and else 0."""
        change = self.values - other.values
        return np.sign(change) * (np.abs(change) > self.noise + other.noise)


class Solution(NamedTuple):
    """A policy, with its long-run reward per decision, and the total that it earns beyond that."""

    policy: Ints  # [states], a joint action
    gain: Levels
    bias: Levels
    losses: Floats  # how much of the long-run reward each pair gives up; 1 for an unsafe one
    advantages: Floats  # what each pair adds to the total, if the policy then goes on


class Process:
    """A model's states and joint actions. Arrays are `[joint action, state]` unless they say so.

    Attributes:
        safe: The pairs after which a terminal state can still be reached for sure, or all.
        first_policy: One that takes only those, and is sure to finish.
    """

    def __init__(self, model: DecPOMDP, must_end: bool) -> None:
        table, self._rewards = outcomes_of(model), model.expected_reward
        self._states = np.arange(len(model.states))
        pairs = (entry_rows(table.row_start), table.next_state)
        self._moves = Matrix((table.probability, pairs), (self._rewards.size, self._states.size))
        self._source = entry_rows(self._moves.indptr) % self._states.size
        self.safe = np.ones(self._rewards.shape, bool)
        self.first_policy = self._rewards.argmax(axis=0)
        self._ends = np.zeros(self._states.size, bool)
        if must_end:
            assert model.terminal is not None
            self._keep_what_finishes(model.terminal)

    def best(self) -> Solution | None:
        """The best policy, or None if finding it would take too long."""
        current: Solution | None = None
        known = set[bytes]()
        policies: Iterator[tuple[Ints, bool]] = iter([(self.first_policy, True)])
        with contextlib.suppress(TooLargeError):
            while len(known) * (self._moves.nnz + _LEAST_ENTRIES) < _MOST_WORK:
                if (following := next(policies, None)) is None:
                    return current and current._replace(advantages=current.advantages.clip(max=0))
                policy, seems_better = following
                if policy.tobytes() not in known:
                    known.add(policy.tobytes())
                    found = self._evaluated(policy)
                    if current is None or self._is_better(found, current, seems_better):
                        current, policies = found, self._changes(found)
        return None

    def _changes(self, current: Solution) -> Iterator[tuple[Ints, bool]]:
        """Howard's step, and then changes in one state, since rounding may hide a rare outcome.

        Each comes with whether it seems better.
        """
        losses = current.losses
        advantages = np.where(losses == 0, current.advantages, -np.inf)
        gains = -losses if (losses < 0).any() else advantages
        yield np.where(gains.max(axis=0) > 0, gains.argmax(axis=0), current.policy), True
        is_open = (advantages >= 0) | (losses < 0)
        is_open[current.policy, self._states] = is_open[:, self._ends] = False
        for action, state in np.argwhere(is_open)[: _MOST_TRIES * (self._moves.data.min() <= RARE)]:
            policy = np.where(self._states == state, action, current.policy)
            yield policy, bool(losses[action, state] < 0 or advantages[action, state] > 0)

    def _is_better(self, found: Solution, current: Solution, seems_better: bool) -> bool:
        order = found.gain.compared(current.gain)
        if order.any():
            return bool(order.min() >= 0)
        if not self._ends.any() or current.gain.values.any():
            return seems_better
        order = found.bias.compared(current.bias)
        finishes = self._ends[recurrent_classes(self._chain(found.policy)) != TRANSIENT].all()
        return bool(finishes and order.min() >= 0 and (seems_better or order.any()))

    def _chain(self, policy: Ints) -> list[Matrix]:
        """A state with no safe action is taken to end the episode."""
        is_safe = self.safe[policy, self._states]
        kept, dropped = (scipy.sparse.diags_array(1.0 * own) for own in (is_safe, ~is_safe))
        return [Matrix(kept @ self._moves[policy * policy.size + self._states] + dropped)]

    def _evaluated(self, policy: Ints) -> Solution:
        heed_deadline()
        moves, rewards = self._chain(policy), (self._rewards * self.safe)[policy, self._states]
        classes = recurrent_classes(moves)
        anchors = well_visited(moves, classes)
        gain, size = (lap_gains(moves, [own], classes, anchors) for own in (rewards, abs(rewards)))
        is_anchor = np.isin(self._states, anchors)
        chain = stopping_at(moves, is_anchor)
        bias, turnover = (
            chain.values([own * ~is_anchor]) for own in (rewards - gain, abs(rewards) + size)
        )
        levels = Levels(gain, _ROUNDING * size), Levels(bias, _ROUNDING * turnover)
        return Solution(policy, *levels, *self._effects(policy, *levels))

    def _effects(self, policy: Ints, gain: Levels, bias: Levels) -> tuple[Floats, Floats]:
        """The losses and the advantages. Those that may be rounding count as 0."""
        change, noise = self._change(gain)
        losses = -change * (np.abs(change) > noise)
        change, noise = self._change(bias)
        change += self._rewards - gain.values
        noise += _ROUNDING * np.abs(self._rewards) + gain.noise
        change[policy, self._states] = losses[policy, self._states] = 0
        return np.where(self.safe, losses, 1.0), change * (np.abs(change) > noise)

    def _change(self, levels: Levels) -> tuple[Floats, Floats]:
        """The mean change of the levels in one step, and its noise.

        Each outcome's change is taken first, so that a rare one is not lost beside the others.
        """
        source, target = self._source, self._moves.indices
        change = levels.values[target] - levels.values[source]
        noise = levels.noise[target] + levels.noise[source]
        return self._mean(change), self._mean(noise * (change != 0))

    def _mean(self, by_outcome: Floats | Bools) -> Floats:
        sums = np.add.reduceat(self._moves.data * by_outcome, self._moves.indptr[:-1])
        return sums.reshape(self._rewards.shape)

    def _keep_what_finishes(self, terminal: Bools) -> None:
        """Drop the pairs that may lead to where no path to the end is left, until none does."""
        source, target, lengths = self._source, self._moves.indices, np.diff(self._moves.indptr)
        while True:
            heed_deadline()
            used = np.repeat(self.safe.ravel(), lengths)
            back = Matrix((np.ones(used.sum()), (target[used], source[used])), (terminal.size,) * 2)
            distance = scipy.sparse.csgraph.dijkstra(
                as_graph(back), indices=np.flatnonzero(terminal), unweighted=True, min_only=True
            )
            doomed = self.safe & (self._mean(np.isinf(distance[target])) > 0)
            if not doomed.any():
                break
            self.safe &= ~doomed
        self._ends = terminal | np.isinf(distance)
        progress = self._mean(distance[target] < distance[source])
        self.first_policy = np.where(self.safe, progress, -1).argmax(axis=0)
