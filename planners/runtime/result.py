"""What planning returns."""

import dataclasses
import math
from typing import Any, Literal, NamedTuple

from decpomdp_envs import Controller, InputError

Stopped = Literal["finished", "time_limit", "interrupted"]


class Record(NamedTuple):
    """One step of a planner's progress.

    Attributes:
        restart: The number of the run, from 0.
        iteration: The number of the iteration in that run, from 0.
        seconds: The time since planning began, without compilation.
        temperature: The iteration's temperature.
        value: The risk-neutral value after the iteration.
    """

    restart: int
    iteration: int
    seconds: float
    temperature: float
    value: float


@dataclasses.dataclass(frozen=True, repr=False)
class Result:
    """A planned controller.

    Attributes:
        value: The value of `controller`. It is exact unless `estimated`.
        controller: The best controller found.
        history: The planner's progress. A long search thins it.
        stopped: Why planning ended: "finished", "time_limit" or "interrupted". The results that a
            callback receives on the way say "interrupted".
        settings: What the planner used and found out, as plain JSON data. Its `still_gaining` is
            true if more time is likely to bring a better controller: the time limit ended a search
            that had gained notably in the second half of its time, or had not finished one round.
        seconds: The time that planning took, without compilation.
        stderr: The standard error of a sampled value, and 0.0 for an exact one. A sampled value is
            the mean of fresh episodes, which had no part in choosing the controller. On an
            estimated model it is NaN, since only episodes in the environment can tell the error.
        estimated: Whether the value was sampled, or the model is itself an estimate.
        optimal: Whether no controller is better. It is true only where that was proven.
        metrics: The expected discounted total of each of the model's metrics, by name. With
            `average` it is the amount per decision, and with a list of models it is the total in
            the one where the value is lowest. One that cannot be computed accurately is NaN.
        metric_stderr: The standard error of each of those, as `stderr`.
        values: With a list of models, the value on each. `value` is the lowest.
        extrapolated: Whether the time limit cut the sampled episodes of an infinite horizon short,
            so that the value assumes that they go on earning as in their second half.
        markov: False if the model was estimated with a state's key that is not Markov. A value on
            such a model may be wrong, however many samples it has.
        stderr_by_model: The standard error of each of `values`.
        metrics_by_model: For each model, the totals of its metrics, as in `metrics`.
        metric_stderr_by_model: The standard error of each of those.
        prices: For each metric that has a limit, about how much value one more unit of slack would
            bring. It is the search's estimate of that slope, and None where the search has none.
    """

    value: float
    controller: Controller
    history: tuple[Record, ...]
    stopped: Stopped
    settings: dict[str, Any]
    seconds: float
    stderr: float = 0.0
    estimated: bool = False
    optimal: bool = False
    metrics: dict[str, float] = dataclasses.field(default_factory=dict)
    metric_stderr: dict[str, float] = dataclasses.field(default_factory=dict)
    values: tuple[float, ...] = ()
    extrapolated: bool = False
    markov: bool = True
    stderr_by_model: tuple[float, ...] = ()
    metrics_by_model: tuple[dict[str, float], ...] = ()
    metric_stderr_by_model: tuple[dict[str, float], ...] = ()
    prices: dict[str, float | None] = dataclasses.field(default_factory=dict)

    def __repr__(self) -> str:
        error = "unknown" if math.isnan(self.stderr) else f"{self.stderr:.3g}"
        label = f", stderr={error}, estimated=True" if self.estimated else ""
        label += ", extrapolated=True" if self.extrapolated else ""
        label += "" if self.markov else ", markov=False"
        gaining = ", still_gaining=True" if self.settings.get("still_gaining") else ""
        return (
            f"Result(value={self.value:.9g}{label}, controller={self.controller!r}, "
            f"stopped={self.stopped!r}{gaining}, seconds={self.seconds:.2f})"
        )


class Interrupted(KeyboardInterrupt):
    """Ctrl-C ended the planning.

    Attributes:
        result: The best result so far.
    """

    def __init__(self, result: Result) -> None:
        super().__init__(result)
        self.result = result


class NotKept(InputError):
    """The best controller is not known to keep the constraints.

    Attributes:
        result: That controller's.
    """

    def __init__(self, message: str, result: Result) -> None:
        super().__init__(message)
        self.result = result

    def __reduce__(self) -> tuple[type, tuple[str, Result]]:
        return type(self), (str(self), self.result)


class Infeasible(NotKept):
    """No controller was found that keeps the constraints.

    Attributes:
        result: The one that came nearest.
    """
