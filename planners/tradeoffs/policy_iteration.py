"""The underlying MDP without a discount, by Howard's multichain policy iteration.

A policy has a *gain* in each state, which is its long-run reward per decision, and a *bias*, which
is the total that it earns beyond that. Howard's step switches to actions that lead to a higher
gain, or if there are none, to those that keep the gain and have a positive advantage.

A goal is the special case in which terminal states earn 0 for ever: if the first policy is sure to
finish, so is every better one, unless a loop pays.

Rare outcomes make the biases huge, and rounding could then pass for an improvement, or hide one. So
every number comes with a bound on its rounding error, and a change within that bound counts as 0.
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

_MOST_TRIES = 30  # of changes in one state, from one policy
_ROUNDING = 16 * sys.float_info.epsilon
_MOST_ENTRIES = 2e7  # that the evaluations of all policies may count for
_OVERHEAD_ENTRIES = 3e4  # that one evaluation counts for, besides those of the model


class NoisyValues(NamedTuple):
    """A number for each state, and how far rounding may have moved it."""

    values: Floats
    noise: Floats

    def compared(self, other: "NoisyValues") -> Floats:
        """1 where these are clearly higher, -1 where they are clearly lower, and else 0."""
        return np.sign(_clear(self.values - other.values, self.noise + other.noise))


class EvaluatedPolicy(NamedTuple):
    """A policy with its gain and bias. A *pair* is a joint action and a state."""

    policy: Ints  # [states], a joint action
    gain: NoisyValues
    bias: NoisyValues
    losses: Floats  # how much of the gain each pair gives up; 1 for an unsafe one
    advantages: Floats  # what each pair adds to the total, if the policy then goes on


class UnderlyingMdp:
    """A model's states and joint actions. Arrays are `[joint action, state]` unless they say so.

    Attributes:
        safe: The pairs after which a terminal state can still be reached for sure. All are safe
            unless the episode `must_end`.
        first_policy: `[states]`, a policy that takes only those, and is then sure to finish.
    """

    def __init__(self, model: DecPOMDP, must_end: bool) -> None:
        table = outcomes_of(model)
        self._rewards = model.expected_reward
        self._states = np.arange(len(model.states))
        places = (entry_rows(table.row_start), table.next_state)
        self._moves = Matrix((table.probability, places), (self._rewards.size, self._states.size))
        self._source = entry_rows(self._moves.indptr) % self._states.size  # [outcomes]
        self._target = self._moves.indices  # [outcomes]
        self._ends = np.zeros(self._states.size, bool)  # the terminal states and the dead ends
        self.safe = np.ones(self._rewards.shape, bool)
        self.first_policy = self._rewards.argmax(axis=0)
        if must_end:
            assert model.terminal is not None
            self._keep_what_finishes(model.terminal)

    def solve(self) -> EvaluatedPolicy | None:
        """The best policy, or None if finding it would take too long."""
        most_policies = _MOST_ENTRIES / (self._moves.nnz + _OVERHEAD_ENTRIES)
        with contextlib.suppress(TooLargeError):
            current = self._evaluated(self.first_policy)
            tried = {self.first_policy.tobytes()}  # so that rounding cannot lead in a circle
            candidates = self._candidates(current)
            while len(tried) < most_policies:
                candidate = next(candidates, None)
                if candidate is None:
                    return current._replace(advantages=current.advantages.clip(max=0))
                policy, seems_better = candidate
                if policy.tobytes() in tried:
                    continue
                tried.add(policy.tobytes())
                evaluated = self._evaluated(policy)
                if self._is_better(evaluated, current, seems_better):
                    current = evaluated
                    candidates = self._candidates(current)
        return None

    def _candidates(self, current: EvaluatedPolicy) -> Iterator[tuple[Ints, bool]]:
        """Howard's step, and then changes in one state, since rounding may hide a rare outcome.

        Each policy comes with whether it seems better.
        """
        losses = current.losses
        advantages = np.where(losses == 0, current.advantages, -np.inf)
        merits = -losses if (losses < 0).any() else advantages
        yield np.where(merits.max(axis=0) > 0, merits.argmax(axis=0), current.policy), True

        if self._moves.data.min() > RARE:
            return
        may_help = (advantages >= 0) | (losses < 0)
        may_help[current.policy, self._states] = False
        may_help[:, self._ends] = False
        for action, state in np.argwhere(may_help)[:_MOST_TRIES]:
            policy = np.where(self._states == state, action, current.policy)
            yield policy, bool(losses[action, state] < 0 or advantages[action, state] > 0)

    def _is_better(self, new: EvaluatedPolicy, old: EvaluatedPolicy, seems_better: bool) -> bool:
        """The gains decide. For a goal, so do the biases, which are then the totals."""
        by_gain = new.gain.compared(old.gain)
        if by_gain.any():
            return bool(by_gain.min() >= 0)
        if not self._ends.any() or old.gain.values.any():
            return seems_better
        by_bias = new.bias.compared(old.bias)
        is_recurrent = recurrent_classes(self._chain(new.policy)) != TRANSIENT
        finishes = self._ends[is_recurrent].all()
        return bool(finishes and by_bias.min() >= 0 and (seems_better or by_bias.any()))

    def _chain(self, policy: Ints) -> list[Matrix]:
        """The policy's chain, as a lap of one step. A state with no safe action stays as it is."""
        is_safe = self.safe[policy, self._states]
        going_on = scipy.sparse.diags_array(is_safe.astype(float))
        staying = scipy.sparse.diags_array((~is_safe).astype(float))
        return [Matrix(going_on @ self._moves[policy * policy.size + self._states] + staying)]

    def _evaluated(self, policy: Ints) -> EvaluatedPolicy:
        """Each solution's noise comes from the same equations, with the sizes of the rewards."""
        heed_deadline()
        moves = self._chain(policy)
        rewards = (self._rewards * self.safe)[policy, self._states]
        classes = recurrent_classes(moves)
        anchors = well_visited(moves, classes)
        gains = lap_gains(moves, [rewards], classes, anchors)
        gain_sizes = lap_gains(moves, [abs(rewards)], classes, anchors)
        # The bias is what is earned beyond the gain, until the chain meets its class's anchor.
        is_anchor = np.isin(self._states, anchors)
        until_anchor = stopping_at(moves, is_anchor)
        biases = until_anchor.values([(rewards - gains) * ~is_anchor])
        bias_sizes = until_anchor.values([(abs(rewards) + gain_sizes) * ~is_anchor])
        gain = NoisyValues(gains, _ROUNDING * gain_sizes)
        bias = NoisyValues(biases, _ROUNDING * bias_sizes)
        losses = self._losses(policy, gain)
        return EvaluatedPolicy(policy, gain, bias, losses, self._advantages(policy, gain, bias))

    def _losses(self, policy: Ints, gain: NoisyValues) -> Floats:
        change, noise = self._mean_change(gain)
        losses = _clear(-change, noise)
        losses[policy, self._states] = 0
        return np.where(self.safe, losses, 1.0)

    def _advantages(self, policy: Ints, gain: NoisyValues, bias: NoisyValues) -> Floats:
        advantages, noise = self._mean_change(bias)
        advantages += self._rewards - gain.values
        noise += _ROUNDING * np.abs(self._rewards) + gain.noise
        advantages[policy, self._states] = 0
        return _clear(advantages, noise)

    def _mean_change(self, by_state: NoisyValues) -> tuple[Floats, Floats]:
        """For each pair, the mean change of these values in one step, and its noise.

        Each outcome's change is taken first, so that a rare one is not lost beside the others.
        """
        change = by_state.values[self._target] - by_state.values[self._source]
        noise = by_state.noise[self._target] + by_state.noise[self._source]
        return self._mean(change), self._mean(noise * (change != 0))

    def _mean(self, by_outcome: Floats | Bools) -> Floats:
        sums = np.add.reduceat(self._moves.data * by_outcome, self._moves.indptr[:-1])
        return sums.reshape(self._rewards.shape)

    def _keep_what_finishes(self, terminal: Bools) -> None:
        """Drop the pairs that may lead to where no path to the end is left, until none does.

        A policy of safe pairs that may each come a step nearer to the end is then sure to finish.
        """
        while True:
            heed_deadline()
            distance = self._safe_distances(terminal)
            may_get_stuck = self._mean(np.isinf(distance[self._target])) > 0
            if not (self.safe & may_get_stuck).any():
                break
            self.safe &= ~may_get_stuck
        self._ends = terminal | np.isinf(distance)
        progress = self._mean(distance[self._target] < distance[self._source])
        self.first_policy = np.where(self.safe, progress, -1).argmax(axis=0)

    def _safe_distances(self, terminal: Bools) -> Floats:
        """`[states]`, the fewest steps in which safe pairs may lead to a terminal state."""
        is_safe = np.repeat(self.safe.ravel(), np.diff(self._moves.indptr))
        links = (self._target[is_safe], self._source[is_safe])
        backwards = Matrix((np.ones(is_safe.sum()), links), (terminal.size, terminal.size))
        distances: Floats = scipy.sparse.csgraph.dijkstra(
            as_graph(backwards), indices=np.flatnonzero(terminal), unweighted=True, min_only=True
        )
        return distances


def _clear(change: Floats, noise: Floats) -> Floats:
    """The change where it is more than noise, and 0 elsewhere."""
    return change * (np.abs(change) > noise)
