"""The tighter informed bound (Krale and others, 2025): the state is revealed two decisions late.

Its beliefs are those that one step leads to from a known state, so they are finitely many. With
the agents' observations shared it holds for a team too, but it is tightest for one agent.

A *step* is a state, a joint action and a joint observation, or else a first observation.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse

from decpomdp_envs import DecPOMDP
from decpomdp_envs.accessors import outcomes_of
from decpomdp_envs.sparse import Floats, Ints, entry_rows
from planners.runtime.budget import Budget
from planners.tabular.bounds.qmdp import upper_values
from planners.tabular.responses.folding import Dynamics, OutcomeRows

_MOST_ENTRIES = 20_000_000  # of the matrix of one backup


class _Steps(NamedTuple):
    """All steps that can occur, and the beliefs that they lead to."""

    action: Ints  # [steps]; the start has the number after the last joint action
    state: Ints  # [steps]
    observation: Ints  # [steps]
    chance: Floats  # [steps], of the observation
    belief: Ints  # [steps], a row of `beliefs`
    beliefs: scipy.sparse.csr_array  # [distinct beliefs, states]


def informed_bound(model: DecPOMDP, horizon: int | float, centre: float, budget: Budget) -> float:
    """A bound for rewards that are counted from `centre`, or infinity for too large a model."""
    actions, states = model.expected_reward.shape
    if outcomes_of(model).reward.size > _MOST_ENTRIES / 20:
        return math.inf
    outcomes = Dynamics.of(model, centre).outcomes
    observations = len(outcomes.agent_observation)
    steps = _steps_of(outcomes)
    beliefs = steps.beliefs
    is_start = steps.action == actions
    later = np.flatnonzero(~is_start)
    if np.bincount(steps.state[later], minlength=states)[beliefs.indices].sum() > _MOST_ENTRIES:
        return math.inf

    # From each belief, its states lead on through further steps. The next action may depend on
    # the *branch*, which is the belief, the action and the observation, but not yet on the state.
    from_states = scipy.sparse.csr_array(
        (steps.chance[later], (steps.state[later], later)), (states, steps.chance.size)
    )
    onward = beliefs @ from_states  # [belief, step]
    step = onward.indices
    pair = entry_rows(onward.indptr) * actions + steps.action[step]
    branches, branch = np.unique(pair * observations + steps.observation[step], return_inverse=True)
    if branches.size * actions > _MOST_ENTRIES:
        return math.inf
    mixing = scipy.sparse.csr_array(
        (onward.data, (branch, steps.belief[step])), (branches.size, beliefs.shape[0])
    )
    pair_of_branch = branches // observations
    reward = (beliefs @ outcomes.reward.T).ravel()

    def backup(values: Floats) -> Floats:
        """The values of each belief and action, flattened, one decision earlier."""
        best = (mixing @ values.reshape(-1, actions)).max(axis=1)
        budget.spent += mixing.nnz * actions / 300
        return reward + model.discount * np.bincount(pair_of_branch, best, reward.size)

    values = upper_values(
        backup, np.zeros(reward.size), horizon, model.discount, lambda: budget.left() < budget.spent
    )
    first_values = values.reshape(-1, actions)[steps.belief[is_start]].max(axis=1)
    return float(steps.chance[is_start] @ first_values)


def _steps_of(outcomes: OutcomeRows) -> _Steps:
    states = outcomes.reward.shape[1]
    observations = len(outcomes.agent_observation)
    # The start lists a joint observation once for each state.
    _, distinct_number = np.unique(outcomes.agent_observation, axis=0, return_inverse=True)
    observed = distinct_number.ravel()[outcomes.joint_observation]
    codes, step = np.unique(
        entry_rows(outcomes.row_start) * observations + observed, return_inverse=True
    )
    row, observation = np.divmod(codes, observations)
    action, state = np.divmod(row, states)
    chance = np.bincount(step, outcomes.probability).astype(float)
    beliefs = scipy.sparse.csr_array(
        (outcomes.probability / chance[step], (step, outcomes.next_state)), (codes.size, states)
    )
    # Many steps lead to the same belief. Two random projections tell the beliefs apart.
    projections = beliefs @ np.random.default_rng(0).random((states, 2))
    fingerprints = projections.round(13) @ [1, 1j]
    _, first_steps, belief = np.unique(fingerprints, return_index=True, return_inverse=True)
    return _Steps(action, state, observation, chance, belief, beliefs[first_steps])
