"""What planning needs to know of a controller's worth, whether that is exact or sampled."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

from decpomdp_envs import Controller


class Score(NamedTuple):
    """A value that may be shown to a user. The fields are those of `Result`."""

    value: float
    stderr: float
    estimated: bool
    metrics: Mapping[str, float] = {}
    metric_stderr: Mapping[str, float] = {}
    values: tuple[float, ...] = ()
    broken: tuple[str, ...] = ()  # the constraints that are not kept
    ranges: Mapping[str, tuple[float, float]] = {}  # what episodes leave open of a rare metric
    unconfirmed: bool = False  # whether each of `broken` may yet be kept, for all the episodes show
    extrapolated: bool = False
    markov: bool = True


class Evaluator(Protocol):
    """Judges controllers for one model, horizon and objective."""

    @property
    def seconds(self) -> float:
        """About how long a final score takes, which planning leaves of its time limit."""

    def rank(self, controller: Controller) -> float:
        """The value to choose by. Where it is sampled, the highest of many is too high to show."""

    def rounding(self, rank: float) -> float:
        """How far below `rank` another one is still its equal."""

    def score(self, controller: Controller, rank: float, *, final: bool) -> Score:
        """The value to show. A `final` one may take longer."""

    def completed(self, controller: Controller, score: Score) -> tuple[Controller, Score]:
        """What a result holds: the controller within the masks, and the score with its metrics."""
