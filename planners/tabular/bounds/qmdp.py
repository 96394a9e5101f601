"""The Q-MDP relaxation, in which every agent sees the state."""

import math

import numpy as np
import scipy.sparse

from decpomdp_envs import DecPOMDP
from decpomdp_envs.accessors import outcomes_of
from decpomdp_envs.sparse import Floats
from planners.core.budget import Budget


class FullView:
    """Backups on a model's underlying MDP."""

    def __init__(self, model: DecPOMDP, budget: Budget) -> None:
        table = outcomes_of(model)
        self._model, self._budget = model, budget
        self._moves = scipy.sparse.csr_array(
            (table.probability, table.next_state, table.row_start),
            (model.expected_reward.size, len(model.states)),
            copy=True,
        )
        self._moves.sum_duplicates()

    def backup(self, following: Floats) -> Floats:
        """The values `[state, joint action]` one stage before the state values `following`."""
        reward = self._model.expected_reward
        self._budget.spent += 20 + (self._moves.nnz + 3 * reward.size) / 500
        return (reward + self._model.discount * (self._moves @ following).reshape(reward.shape)).T

    def values(self, stages: int | float) -> Floats:
        """A bound on each state's value over `stages` decisions, exact if the budget lasts.

        No stage can add more than the discount times the most that the one before added
        (MacQueen, 1966). That covers the stages left when the gains level out, or when half of
        the budget is gone.
        """
        values, done = np.zeros(len(self._model.states)), 0
        while done < stages:
            longer = self.backup(values).max(axis=1)
            gains, values, done = longer - values, longer, done + 1
            weight = _weight_of(stages - done, self._model.discount)
            spread, size = np.ptp(gains), np.abs(values).max()
            if (
                spread * min(weight, 1e3) <= 1e-13 * size
                or self._budget.left() < self._budget.spent
            ):
                return values + weight * gains.max()
        return values


def _weight_of(stages: int | float, discount: float) -> float:
    """The sum of `discount ** t` for `t` from 1 to `stages`."""
    if discount in (0, 1):
        return discount and float(stages)
    return -discount * math.expm1(stages * math.log(discount)) / (1 - discount)
