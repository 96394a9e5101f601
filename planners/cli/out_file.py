"""The file of `solve --out`, which may hold a better controller from an earlier run."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import planners
from decpomdp_envs import Controller, InputError
from decpomdp_envs.accessors import horizon_on
from decpomdp_envs.loading import Model
from planners.cli import output
from planners.core.task import is_large

if TYPE_CHECKING:
    from planners import Result

_EPISODES = 200  # to estimate the earlier controller's value on a large factored model


class OutFile:
    """Keeps an earlier controller that fits the task, until the run beats it or has finished."""

    def __init__(self, path: str, model: Model, horizon: int | float) -> None:
        self._path, self._model, self._horizon = path, model, horizon
        self._earlier: Controller | None = None
        self._value, self._shown = math.inf, "not known"  # the earlier controller's
        with contextlib.suppress(InputError):
            earlier = Controller.load(path)
            horizon_on(earlier, model, horizon)
            self._earlier = earlier

    def evaluate_earlier(self, is_late: Callable[[], bool]) -> None:
        """Find the value to beat. Where that takes too long, only a finished run replaces it."""
        from planners.core.budget import OutOfTime, deadline

        if self._earlier is None:
            return
        with contextlib.suppress(InputError, OutOfTime), deadline(is_late):
            task = (self._model, self._earlier)
            if is_sampled := is_large(self._model):
                found = planners.simulate(*task, horizon=self._horizon, episodes=_EPISODES)
                self._value, stderr = found.mean, found.stderr
            else:
                self._value, stderr = planners.evaluate(*task, horizon=self._horizon), 0.0
            self._shown = output.value_text(self._value, stderr, is_sampled)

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
