"""The file of `solve --out`, which may hold a better controller from an earlier run."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import planners
from decpomdp_envs import Controller, InputError
from decpomdp_envs.loading import Model
from planners.cli import output
from planners.runtime.objective import Objective
from planners.runtime.task import is_estimate, is_sampled

if TYPE_CHECKING:
    from planners import Result

_EPISODES = 200  # to estimate the earlier controller's value on a large factored model


class OutFile:
    """Keeps an earlier controller that fits the task, until the run beats it or has finished."""

    def __init__(self, path: str, model: Model, horizon: int | float, objective: Objective) -> None:
        self._objective = objective
        self._path, self._model, self._horizon = path, model, horizon
        self._earlier: Controller | None = None
        self._value, self._shown = math.inf, "not known"  # the earlier controller's
        with contextlib.suppress(InputError):
            earlier = Controller.load(path)
            objective.horizon_of(earlier, model, horizon)
            self._earlier = earlier

    def evaluate_earlier(self, is_late: Callable[[], bool]) -> None:
        """Find the value to beat. Where that takes too long, only a finished run replaces it."""
        from planners.runtime.budget import OutOfTime, deadline

        if self._earlier is None:
            return
        with contextlib.suppress(InputError, OutOfTime), deadline(is_late):
            objective, earlier = self._objective, self._earlier
            if from_samples := is_sampled(self._model):
                found = planners.simulate(
                    self._model, earlier, horizon=self._horizon, episodes=_EPISODES
                )
                value, stderr, totals = found.mean, found.stderr, found.metrics
            else:
                value_of = functools.partial(
                    planners.evaluate,
                    objective.models or self._model,
                    earlier,
                    horizon=self._horizon,
                    average=objective.average,
                )
                value, stderr = value_of(risk=objective.risk), 0.0
                totals = {name: value_of(metric=name) for name in objective.constraints}
            if any(
                totals[name] > most + 1e-12 * abs(most)
                for name, most in objective.constraints.items()
            ):
                self._earlier = None
            self._value, self._shown = (
                value,
                output.value_text(value, stderr, from_samples or is_estimate(self._model)),
            )

    def offer(self, result: Result) -> None:
        """Save a controller of the run, unless the earlier one is better."""
        if not self._is_beaten_by_earlier(result):
            result.controller.save(self._path)
            self._earlier = None

    def conclude(self, result: Result) -> bool:
        """Save the run's last controller, and say what became of a better one. True if saved."""
        earlier = f"the earlier controller in {self._path}, whose value is {self._shown}"
        is_worse = self._is_beaten_by_earlier(result)
        if is_worse and result.stopped == "interrupted":
            output.note(f"Note: this run had not beaten {earlier}, so that one is kept.")
            return False
        result.controller.save(self._path)
        if is_worse:
            which = "" if self._value == math.inf else " That one was better."
            output.note(f"Note: replaced {earlier}.{which} --initial goes on from a controller.")
        return True

    def _is_beaten_by_earlier(self, result: Result) -> bool:
        if self._earlier is None or self._earlier == result.controller:
            return False
        return result.value < self._value and output.number(result.value) != self._shown
