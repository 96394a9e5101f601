"""The file of `--out`, which may hold a better controller from an earlier run."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from typing import TYPE_CHECKING

from decpomdp_envs import Controller, InputError
from decpomdp_envs.controllers.controller import as_controller
from decpomdp_envs.loading import Model
from planners.cli import output
from planners.runtime.objective import Objective
from planners.runtime.task import Task

if TYPE_CHECKING:
    from planners import Result
    from planners.runtime.evaluator import Score
    from planners.solving.reshaping.kept_objective import Reshaping

_AS_IF_SECONDS = 3  # an estimate of the earlier value is as quick as under this time limit


class OutFile:
    """Keeps an earlier controller that fits the task, until the run beats it or has finished."""

    _advice = " --initial goes on from a controller."

    def __init__(self, path: str, model: Model, horizon: int | float, objective: Objective) -> None:
        self._path = path
        self._task = Task(model, horizon, objective=objective)
        self._earlier: Controller | None = None
        self._merit = math.inf  # of the earlier controller; more is better
        self._description = "whose value is not known"
        with contextlib.suppress(InputError):
            earlier = as_controller(path, model)
            objective.horizon_of(earlier, model, horizon)
            self._earlier = earlier

    def evaluate_earlier(self, is_late: Callable[[], bool]) -> None:
        """Find the merit to beat. Where that takes too long, only a finished run replaces it."""
        from planners.runtime.budget import OutOfTime, deadline

        if self._earlier is not None:
            with contextlib.suppress(InputError, OutOfTime), deadline(is_late):
                self._judge(self._earlier)

    def offer(self, result: Result) -> None:
        """Save a controller of the run, unless the earlier one is better."""
        if not self._is_beaten_by_earlier(result):
            result.controller.save(self._path)
            self._earlier = None

    def conclude(self, result: Result) -> bool:
        """Save the run's last controller, and say what became of a better one. True if saved."""
        earlier = f"the earlier controller in {self._path}, {self._description}"
        is_worse = self._is_beaten_by_earlier(result)
        if is_worse and result.stopped == "interrupted":
            output.note(f"Note: this run had not beaten {earlier}, so that one is kept.")
            return False
        result.controller.save(self._path)
        if is_worse:
            which = "" if self._merit == math.inf else " That one was better."
            output.note(f"Note: replaced {earlier}.{which}{self._advice}")
        return True

    def _score(self, controller: Controller) -> Score:
        from planners.objectives.choice import evaluator_for

        task = self._task
        evaluator = evaluator_for(task, _AS_IF_SECONDS)
        return evaluator.score(controller, evaluator.rank(controller).value, final=False)

    def _judge(self, earlier: Controller) -> None:
        score = self._score(earlier)
        if score.broken or not math.isfinite(score.value):
            self._earlier = None
        self._merit = score.value
        shown = output.value_text(score.value, score.stderr, score.estimated)
        self._description = f"whose value is {shown}"

    def _is_beaten_by_earlier(self, result: Result) -> bool:
        if self._earlier is None or self._earlier == result.controller:
            return False
        return self._falls_short(result)

    def _falls_short(self, result: Result) -> bool:
        looks_equal = output.number(result.value) == output.number(self._merit)
        return result.value < self._merit and not looks_equal


class SimplerFile(OutFile):
    """For `simplify`: of two controllers that lose little enough, the shorter is the better."""

    _advice = ""

    def __init__(self, path: str, reshaping: Reshaping, lose: float) -> None:
        super().__init__(path, reshaping.models[0], reshaping.horizon, reshaping.objective)
        self._given = reshaping.controller
        self._lose = lose

    def _judge(self, earlier: Controller) -> None:
        from planners.solving.reshaping.shortest import listing_length

        score = self._score(earlier)
        if score.broken or not score.value >= self._score(self._given).value - self._lose:
            self._earlier = None
            return
        lines = listing_length(earlier, self._task)
        self._merit = -lines
        self._description = f"whose listing has {lines} lines"

    def _falls_short(self, result: Result) -> bool:
        # The first result is the given controller, whose lines are not yet counted.
        return bool(-result.settings.get("lines", math.inf) < self._merit)
