"""What planning returns."""

import dataclasses
from typing import Any, Literal, NamedTuple

from decpomdp_envs import Controller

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
        settings: What the planner used and found out, as plain JSON data.
        seconds: The time that planning took, without compilation.
        stderr: The standard error of a sampled value, and 0.0 for an exact one. A sampled value is
            the mean of fresh episodes, which had no part in choosing the controller.
        estimated: Whether the value was sampled, or the model is itself an estimate.
        optimal: Whether no controller is better. It is true only where that was proven.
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

    def __repr__(self) -> str:
        label = f", stderr={self.stderr:.3g}, estimated=True" if self.estimated else ""
        return (
            f"Result(value={self.value:.9g}{label}, controller={self.controller!r}, "
            f"stopped={self.stopped!r}, seconds={self.seconds:.2f})"
        )


class Interrupted(KeyboardInterrupt):
    """Ctrl-C ended the planning.

    Attributes:
        result: The best result so far.
    """

    def __init__(self, result: Result) -> None:
        super().__init__(result)
        self.result = result
