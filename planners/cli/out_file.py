"""The file of `solve --out`, which may hold a better controller from an earlier run."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from typing import TYPE_CHECKING

from decpomdp_envs import Controller, InputError
from decpomdp_envs.loading import Model
from planners.cli import output
from planners.runtime.objective import Objective
from planners.runtime.task import Task

if TYPE_CHECKING:
    from planners import Result

_AS_IF_SECONDS = 3  # an estimate of the earlier value is as quick as under this time limit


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
        from planners.objectives.choice import evaluator_for
        from planners.runtime.budget import OutOfTime, deadline

        if self._earlier is None:
            return
        task = Task(self._model, self._horizon, None, 0, 1, None, {}, objective=self._objective)
        with contextlib.suppress(InputError, OutOfTime), deadline(is_late):
            evaluator = evaluator_for(task, _AS_IF_SECONDS, task.has_parts or task.has_tables)
            rank = evaluator.rank(self._earlier)
            score = evaluator.score(self._earlier, rank, final=False)
            if score.broken or rank == -math.inf:
                self._earlier = None
            self._value = score.value
            self._shown = output.value_text(score.value, score.stderr, score.estimated)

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
