"""The tighter informed bound (Krale and others, 2025): the state is revealed two decisions late.

Its beliefs are those that one step leads to from a known state, so they are finitely many. With
the agents' observations shared it holds for a team too, but it is tightest for one agent.
"""

import math

import numpy as np
import scipy.sparse

from decpomdp_envs import DecPOMDP
from decpomdp_envs.accessors import outcomes_of
from decpomdp_envs.sparse import Floats, entry_rows
from planners.runtime.budget import Budget
from planners.tabular.bounds.qmdp import upper_values
from planners.tabular.responses.folding import Dynamics

_MOST_ENTRIES = 20_000_000  # of the matrix of one backup


def informed_bound(model: DecPOMDP, horizon: int | float, centre: float, budget: Budget) -> float:
    """A bound for rewards that are counted from `centre`, or infinity for too large a model."""
    (actions, states), table = model.expected_reward.shape, outcomes_of(model)
    if table.reward.size > _MOST_ENTRIES / 20:
        return math.inf
    world = Dynamics.of(model, centre)
    # A step is a row of the model with an observation, and the start is the last row.
    rows, sights = (
        entry_rows(world.row_start),
        np.unique(world.seen, axis=0, return_inverse=True)[1],
    )
    seen = sights.ravel()[world.observation]
    names, point = np.unique(rows * len(world.seen) + seen, return_inverse=True)
    (row, sight), chance = np.divmod(names, len(world.seen)), np.bincount(point, world.probability)
    beliefs = scipy.sparse.csr_array(
        (world.probability / chance[point], (point, world.next_state)), (names.size, states)
    )
    # Many steps lead to the same belief.
    marks = beliefs @ np.random.default_rng(0).random((states, 2))
    _, firsts, same = np.unique(marks.round(13) @ [1, 1j], return_index=True, return_inverse=True)
    beliefs = beliefs[firsts]
    (action, state), is_step = np.divmod(row, states), row < actions * states
    if np.bincount(state[is_step], minlength=states)[beliefs.indices].sum() > _MOST_ENTRIES:
        return math.inf
    # From each belief, its states lead on through further steps, grouped by action and observation.
    onward = beliefs @ scipy.sparse.csr_array(
        (chance[is_step], (state[is_step], np.flatnonzero(is_step))), (states, names.size)
    )
    source, later = entry_rows(onward.indptr), onward.indices
    pairs = source * actions + action[later]
    groups, group = np.unique(pairs * len(world.seen) + sight[later], return_inverse=True)
    mixing = scipy.sparse.csr_array((onward.data, (group, same[later])), (groups.size, firsts.size))
    reward, pair = (beliefs @ world.reward.T).ravel(), groups // len(world.seen)
    if groups.size * actions > _MOST_ENTRIES:
        return math.inf

    def backup(values: Floats) -> Floats:
        best = (mixing @ values.reshape(-1, actions)).max(axis=1)
        budget.spent += mixing.nnz * actions / 300
        return reward + model.discount * np.bincount(pair, best, reward.size)

    values = upper_values(
        backup, np.zeros(reward.size), horizon, model.discount, lambda: budget.left() < budget.spent
    )
    return float(chance[~is_step] @ values.reshape(-1, actions)[same[~is_step]].max(axis=1))
