"""A planner's link to its caller: the clock, the history and the best controller so far."""

from collections.abc import Callable
from typing import Any

from decpomdp_envs import Controller
from planners.compiling import working_seconds
from planners.evaluation.exact import evaluate
from planners.result import Record, Result, Stopped
from planners.task import Task


class StoppedByCallback(Exception):
    """The callback raised `StopIteration`, which cannot pass through a planner's generators."""


class Monitor:
    """Keeps the best controller that a planner offers, with its exact value.

    Attributes:
        settings: Plain JSON data that the planner adds to, for `Result.settings`.
        history: The records that the planner adds to, for `Result.history`.
    """

    def __init__(
        self, task: Task, time_limit: float | None, callback: Callable[[Result], object] | None
    ) -> None:
        self.time_limit = time_limit
        self.settings: dict[str, Any] = {}
        self.history: list[Record] = []
        self.best: tuple[float, Controller] | None = None
        self.timed_out = False
        self._task, self._callback = task, callback
        self._began = working_seconds()

    def seconds(self) -> float:
        """The time since planning began, without compilation."""
        return working_seconds() - self._began

    def out_of_time(self) -> bool:
        """Whether the time limit has passed. Once it says so, the result says "time_limit"."""
        if self.time_limit is not None and self.seconds() >= self.time_limit:
            self.timed_out = True
        return self.timed_out

    def offer(self, controller: Controller) -> float:
        """Return the value of `controller`, and keep it if it is better, or equal and smaller."""
        value = evaluate(self._task.model, controller, horizon=self._task.horizon)
        if self.best is None or value > self.best[0] or self._is_leaner(value, controller):
            improved = self.best is None or value > self.best[0]
            self.best = (value, controller)
            if improved and self._callback is not None:
                try:
                    self._callback(self.result("interrupted"))
                except StopIteration:
                    raise StoppedByCallback from None
        return value

    def result(self, stopped: Stopped) -> Result:
        """The best result so far. At least one controller must have been offered."""
        assert self.best is not None
        history, settings = tuple(self.history), dict(self.settings)
        return Result(*self.best, history, stopped, settings, self.seconds())

    def _is_leaner(self, value: float, controller: Controller) -> bool:
        assert self.best is not None
        best_value, best = self.best
        # A warm start is never given up for a lower value, however small the loss.
        slack = 0.0 if best is self._task.initial else 1e-13 * abs(best_value)
        size, best_size = ((sum(own.memory), own.stages) for own in (controller, best))
        return value >= best_value - slack and size < best_size
