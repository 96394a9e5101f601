"""A teacher in an environment that is read through its own interface."""

import math
from typing import Any

from decpomdp_envs.errors import checked_discount, checked_horizon
from decpomdp_envs.foreign.env import ForeignEnv
from planners.evaluation.estimate import Estimate
from planners.evaluation.foreign import simulate_foreign
from planners.learning.teachers import as_teacher, controller_in


class Classroom:
    """A teacher with its environment's reader. The other arguments are those of `distil`.

    Attributes:
        horizon: The most decisions of an episode.
        memory: Each agent's number of memory states, if the teacher is a controller.
    """

    def __init__(
        self, foreign: ForeignEnv, policy: Any, seed: int, horizon: Any, discount: float
    ) -> None:
        self.foreign = foreign
        self.teacher = as_teacher(foreign, policy, seed)
        self.discount = checked_discount(discount)
        self.memory: tuple[int, ...] | None = None
        controller = controller_in(policy)
        if controller is not None:
            self.memory = controller.memory
            # One episode refuses a controller that is for another environment.
            spare = foreign.with_split(None)
            simulate_foreign(spare, controller, 1, seed, horizon, discount, "mean")
            if horizon is None and controller.trees is None and controller.loop_to is None:
                horizon = controller.stages
        self.horizon = checked_horizon(math.inf if horizon is None else horizon, discount, True)

    def simulate(self, policy: Any, episodes: int, seed: int) -> Estimate:
        """Estimate what a function or a controller earns."""
        return simulate_foreign(
            self.foreign, policy, episodes, seed, self.horizon, self.discount, "mean"
        )
