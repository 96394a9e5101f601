"""What planning needs to know of a controller's worth, whether that is exact or sampled."""

from typing import NamedTuple, Protocol

from decpomdp_envs import Controller


class Score(NamedTuple):
    """A value that may be shown to a user."""

    value: float
    stderr: float
    estimated: bool


class Evaluator(Protocol):
    """Judges controllers for one model, horizon and objective."""

    def rank(self, controller: Controller) -> float:
        """The value to choose by. Where it is sampled, the highest of many is too high to show."""

    def rounding(self, rank: float) -> float:
        """How far below `rank` another one is still its equal."""

    def score(self, controller: Controller, rank: float | None, *, final: bool) -> Score:
        """The value to show, given the rank if it is known. A `final` one may take longer."""
