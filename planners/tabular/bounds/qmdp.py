"""The Q-MDP relaxation, in which every agent sees the state."""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse

from decpomdp_envs import DecPOMDP
from decpomdp_envs.accessors import outcomes_of
from decpomdp_envs.sparse import Floats
from planners.runtime.budget import Budget


class FullView:
    """Backups on a model's underlying MDP, which pays `reward[joint action, state]`."""

    def __init__(self, model: DecPOMDP, reward: Floats, budget: Budget) -> None:
        table = outcomes_of(model)
        self._model = model
        self._reward = reward
        self._budget = budget
        self._moves = scipy.sparse.csr_array(
            (table.probability, table.next_state, table.row_start),
            (model.expected_reward.size, len(model.states)),
            copy=True,
        )
        self._moves.sum_duplicates()

    def backup(self, following: Floats) -> Floats:
        """The values `[state, joint action]` one stage before the state values `following`."""
        reward = self._reward
        self._budget.spent += 20 + (self._moves.nnz + 3 * reward.size) / 500
        return (reward + self._model.discount * (self._moves @ following).reshape(reward.shape)).T

    def values(self, stages: int | float) -> Floats:
        """A bound on each state's value over `stages` decisions, exact if half the budget lasts."""
        return upper_values(
            lambda following: self.backup(following).max(axis=1),
            np.zeros(len(self._model.states)),
            stages,
            self._model.discount,
            lambda: self._budget.left() < self._budget.spent,
        )


def upper_values(
    backup: Callable[[Floats], Floats],
    values: Floats,
    stages: int | float,
    discount: float,
    is_late: Callable[[], bool],
) -> Floats:
    """A bound on the `values` after that many backups.

    No stage can add more than the discount times the most that the one before added (MacQueen,
    1966). That covers the stages left when the gains level out, or when it is late.
    """
    done = 0
    while done < stages:
        longer = backup(values)
        gains = longer - values
        values = longer
        done += 1
        weight = weight_of(stages - done, discount)
        if np.ptp(gains) * min(weight, 1e3) <= 1e-13 * np.abs(values).max() or is_late():
            return values + weight * gains.max()
    return values


def weight_of(stages: int | float, discount: float) -> float:
    """The sum of `discount ** t` for `t` from 1 to `stages`."""
    if discount == 0:
        return 0.0
    if discount == 1:
        return float(stages)
    return -discount * math.expm1(stages * math.log(discount)) / (1 - discount)
