"""The long-run reward per decision."""

import contextlib
import math

from decpomdp_envs import Controller, DecPOMDP, TooLargeError
from planners.evaluation.exact import evaluate
from planners.objectives.expected_return import ExactReturn
from planners.runtime.value_scale import ValueScale


class AverageReward(ExactReturn):
    """A controller whose chain is too large to solve has the rank minus infinity."""

    def rounding(self, value: float) -> float:
        return 1e3 * ValueScale.of(self._task.model, 1).rounding(value)

    def _value(self, model: DecPOMDP, controller: Controller, metric: str | None) -> float:
        with contextlib.suppress(TooLargeError):
            return evaluate(model, controller, metric=metric, average=True)
        return -math.inf
