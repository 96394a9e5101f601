"""What planning needs to know of a controller's worth, whether that is exact or sampled."""

import math
from collections.abc import Mapping
from typing import NamedTuple, Protocol

from decpomdp_envs import Controller
from decpomdp_envs.sparse import Floats


class Rank(NamedTuple):
    """What controllers are chosen by. Ranks sort by keeping the constraints, and then by value."""

    feasibility: float  # 0 if the constraints are kept, and otherwise minus the relative excess
    value: float  # where it is sampled, the highest of many is too high to show

    @classmethod
    def of(cls, value: float) -> "Rank":
        """The rank of a controller that breaks no constraint. Minus infinity means no value."""
        return NO_RANK if value == -math.inf else cls(0.0, value)

    @property
    def is_feasible(self) -> bool:
        """Whether the controller has a value, and keeps the constraints."""
        return self.feasibility == 0

    def plus(self, amount: float) -> "Rank":
        """The rank with that much more value."""
        return Rank(self.feasibility, self.value + amount)


NO_RANK = Rank(-math.inf, -math.inf)  # there is no value, or there was no time to compute it
UNRANKED = Rank(0.0, math.nan)  # of a controller that its planner has judged by other evidence


class Score(NamedTuple):
    """A value that may be shown to a user. `Result` explains the fields."""

    value: float
    stderr: float
    estimated: bool
    metrics: Mapping[str, float] = {}
    metric_stderr: Mapping[str, float] = {}
    by_model: tuple["Score", ...] = ()  # with a list of models
    prices: Mapping[str, float | None] = {}
    broken: tuple[str, ...] = ()  # the constraints that are not kept
    ranges: Mapping[str, tuple[float, float]] = {}  # what episodes leave open of a rare metric
    proven: Mapping[str, tuple[float, float]] = {}  # bounds on some metrics, which need no episodes
    unconfirmed: bool = False  # whether each of `broken` may yet be kept, for all the episodes show
    extrapolated: bool = False
    markov: bool = True
    samples: Floats | None = None  # a number for each episode, whose mean estimates the value


class Evaluator(Protocol):
    """Judges controllers for one model, horizon and objective."""

    @property
    def seconds(self) -> float:
        """About how long a final score takes, which planning leaves of its time limit."""

    def rank(self, controller: Controller) -> Rank:
        """What to choose by."""

    def rounding(self, value: float) -> float:
        """How far below `value` another one is still its equal."""

    def score(self, controller: Controller, value: float, *, final: bool) -> Score:
        """What to show, given the `value` of the rank. A `final` score may take longer."""

    def completed(self, controller: Controller, score: Score) -> tuple[Controller, Score]:
        """What a result holds: the controller within the masks, and the score with its metrics."""
