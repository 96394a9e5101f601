"""The entropic value of stochastic rules, and its gradient with respect to each probability.

The expected utility `E[exp(risk * return)]` is a product over the decisions, so it is linear in
each rule, as the mean is. Its passes are those of `gradients`, with each outcome's probability
multiplied by the utility of its reward. As in the forward-backward algorithm, both passes are
divided by the forward mass of each decision. The logarithms of those masses add up to the value,
and what the passes leave is the gradient of the expected utility's logarithm.
"""

import math
from collections.abc import Sequence

import numpy as np

from decpomdp_envs.sparse import Floats
from planners.evaluation.infinite import cut_horizon
from planners.evaluation.linear_system import Matrix
from planners.runtime.value_scale import total_weight
from planners.tabular.search.plans import Space
from planners.tradeoffs.gradients import UNREACHED, Derivatives, Differentiator, Passes

WEAKEST_RISK = 1e-6  # in the units of the reduced rewards; below it, the mean has more digits

_STRONGEST_RISK = 300.0  # beyond it, a whole decision's mass could underflow
_LARGEST_UTILITY = 1e12  # of a cell that is hardly reached, against a mean of 1
_REMAINDER = 1e-6  # the share of an infinite horizon's weight that is left out


def decisions_followed(stages: int, loop_to: int | None, discount: float) -> int:
    """The discount changes the risk from lap to lap, so a loop is unrolled."""
    return stages if loop_to is None else max(stages, int(cut_horizon(discount, _REMAINDER)))


class EntropicDifferentiator(Differentiator):
    """Finds the `Derivatives` of the entropic value. The visits are weighted by their utility."""

    def __init__(self, space: Space, stages: int, loop_to: int | None) -> None:
        reduced = space.reduced
        decisions = decisions_followed(stages, loop_to, reduced.discount)
        super().__init__(space, decisions, None)
        self._stage_of = np.arange(decisions)
        if loop_to is not None:
            later = self._stage_of[stages:]
            later[:] = loop_to + (later - loop_to) % (stages - loop_to)
        self._risk = float(np.clip(reduced.risk, -_STRONGEST_RISK, _STRONGEST_RISK))
        horizon = stages if loop_to is None else math.inf
        self._offset = reduced.reward_centre * total_weight(reduced.discount, horizon)

    def __call__(self, team: Sequence[Floats]) -> Derivatives:
        unrolled = super().__call__([table[self._stage_of] for table in team])

        def by_stage(by_decision: Floats) -> Floats:
            blocks = by_decision.reshape(self._stage_of.size, -1)
            sums = np.zeros((len(team[0]), blocks.shape[1]))
            np.add.at(sums, self._stage_of, blocks)
            return sums.reshape(-1, *by_decision.shape[1:])

        gradients = list(map(by_stage, unrolled.gradients))
        return Derivatives(unrolled.value, gradients, list(map(by_stage, unrolled.visits)))

    def _passes(self, choosing: list[Matrix]) -> Passes:
        visits = np.empty((self._stages, self._cells))
        growths = np.empty(self._stages)
        mass = self._space.first
        for decision, matrix in enumerate(choosing):
            visits[decision] = mass
            mass = self._stepped_forward(matrix.T @ mass, decision)
            growths[decision] = mass.sum()
            mass = mass / growths[decision]

        utilities = np.ones(self._cells)
        target_utilities = np.empty((self._stages, self._rewards.size))
        for decision in reversed(range(self._stages)):
            stepped = self._stepped_back(utilities, decision) / growths[decision]
            target_utilities[decision] = stepped.clip(max=_LARGEST_UTILITY)
            utilities = choosing[decision] @ target_utilities[decision]

        unit = self._space.reduced.reward_range / self._risk
        value = unit * float(np.log(growths).sum()) + self._offset
        visits += UNREACHED * self._space.plan_index.prior
        return Passes(value, unit * target_utilities, visits.ravel())

    def _stepped_forward(self, target_mass: Floats, decision: int) -> Floats:
        by_row = target_mass.reshape(-1, self._memories)
        return np.ravel(self._weighted_outcomes(decision).T @ by_row)

    def _stepped_back(self, utilities: Floats, decision: int) -> Floats:
        by_pair = utilities.reshape(-1, self._memories)
        return np.ravel(self._weighted_outcomes(decision) @ by_pair)

    def _weighted_outcomes(self, decision: int) -> Matrix:
        """`[row, pair]`, each outcome's probability times the utility of its reward."""
        reduced = self._space.reduced
        utilities = np.exp(self._risk * reduced.discount**decision * reduced.rewards)
        weights = reduced.entry_probability * utilities[reduced.entry_reward]
        shape = (reduced.row_start.size - 1, reduced.first.size)
        return Matrix((weights, reduced.entry_pair, reduced.row_start), shape)
