"""What a fitter asks of a teacher, in an environment of the user's own."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from decpomdp_envs.foreign.actions import Mask
from decpomdp_envs.sparse import Floats


class Advice(NamedTuple):
    """What a teacher would do in one agent's place.

    Attributes:
        action: The number of the action that it takes. One that ignores masks may break them.
        probabilities: `[action]`, from which it drew that action. None for a plain function.
        scores: `[action]`, a network's log-probabilities or Q-values. They rank the actions even
            where the teacher is greedy. None for any other teacher.
        memory: A controller's memory state before the decision and after it. Other teachers have 0.
    """

    action: int
    probabilities: Floats | None = None
    scores: Floats | None = None
    memory: tuple[int, int] = (0, 0)

    def within(self, mask: Mask | None) -> int:
        """Return the action, or if it is forbidden, the allowed one that the teacher prefers."""
        if mask is None or mask[self.action]:
            return self.action
        allowed = np.flatnonzero(mask)
        preferences = self.probabilities if self.scores is None else self.scores
        return int(allowed[0 if preferences is None else preferences[allowed].argmax()])


class Teacher(Protocol):
    """A policy that is asked at every step of an episode, whoever chooses the actions."""

    def reset(self) -> None:
        """Begin an episode."""

    def advise(self, observations: Any, infos: Any) -> list[Advice | None]:
        """Return advice for each agent, or None for an absent one, and move on one step.

        The arguments are the environment's own, from its latest `reset` or `step`.
        """

    def override(self, actions: Sequence[int]) -> None:
        """Take note that the agents took the actions with these numbers, not those advised."""
