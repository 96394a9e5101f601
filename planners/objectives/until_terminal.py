"""The undiscounted return until a terminal state. It is planned for through discounts near 1."""

import contextlib
import math

import numpy as np

from decpomdp_envs import Controller, DecPOMDP, TooLargeError
from decpomdp_envs.accessors import outcomes_of, with_rewards
from decpomdp_envs.sparse import entry_rows
from planners.evaluation.long_run import NeverEnds
from planners.objectives.expected_return import ExactReturn


class UntilTerminal(ExactReturn):
    """A controller that may never finish has the rank minus infinity."""

    def _value(self, model: DecPOMDP, controller: Controller, metric: str | None) -> float:
        with contextlib.suppress(NeverEnds, TooLargeError):
            return super()._value(model, controller, metric)
        return -math.inf


def hurried(model: DecPOMDP, share: float) -> DecPOMDP:
    """The model in which each decision costs a share of the largest reward, so that ending pays."""
    assert model.terminal is not None
    table = outcomes_of(model)
    goes_on = ~model.terminal[entry_rows(table.row_start) % len(model.states)]
    cost = share * (np.abs(model.expected_reward).max() or 1.0)
    return with_rewards(model, table.reward - cost * goes_on)
