"""The undiscounted return until a terminal state."""

import contextlib
import math

from decpomdp_envs import Controller, DecPOMDP, TooLargeError
from planners.evaluation.long_run import NeverEnds
from planners.objectives.expected_return import ExactReturn


class UntilTerminal(ExactReturn):
    """A controller that may never finish, or cannot be evaluated, has the rank minus infinity."""

    def _value(self, model: DecPOMDP, controller: Controller, metric: str | None) -> float:
        with contextlib.suppress(NeverEnds, TooLargeError):
            return super()._value(model, controller, metric)
        return -math.inf
