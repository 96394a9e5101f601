"""Any measure of the rewards, on a model with independent parts."""

import math
from collections.abc import Sequence

from decpomdp_envs import Controller, TooLargeError
from decpomdp_envs.accessors import parts_of
from decpomdp_envs.controllers.masking import within_masks
from planners.evaluation.exact import entropic_on_parts, expected_on_parts
from planners.objectives.expected_return import ExactReturn, Totals, fitted
from planners.runtime.evaluator import Score
from planners.runtime.task import Task

_ROUNDING = {"mean": 1e-13, "entropic": 1e-12, "average": 1e-11}  # as a share of the value


class PartsReturn(ExactReturn):
    """One pass over the parts gives the mean and every metric, and no table of the whole team.

    A controller whose long run is too large to solve has the rank minus infinity, as on tables.
    """

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        found = parts_of(task.given_model)
        assert found is not None
        self._parts = found

    def totals(self, controller: Controller, metrics: Sequence[str]) -> Totals:
        task = self._task
        risk = task.objective.risk
        controller = within_masks(controller, task.given_model)
        found = self._every_mean(controller) if metrics or not risk else {}
        if risk:
            discount = task.given_model.discount
            found[""] = entropic_on_parts(self._parts, controller, discount, task.horizon, risk)
        return Totals.exact(found[""], {name: found[name] for name in metrics})

    def rounding(self, value: float) -> float:
        return _ROUNDING[self._task.objective.measure] * abs(value)

    def completed(self, controller: Controller, score: Score) -> tuple[Controller, Score]:
        model = self._task.given_model
        controller = fitted(controller, self._task)
        found = self._every_mean(controller) if model.metrics else {}
        metrics = {name: found[name] for name in model.metrics}
        return controller, score._replace(
            metrics=metrics, metric_stderr=dict.fromkeys(metrics, 0.0)
        )

    def _every_mean(self, controller: Controller) -> dict[str, float]:
        task = self._task
        names = self._parts.totals
        try:
            means = expected_on_parts(
                self._parts, controller, task.given_model.discount, task.horizon, task.objective
            )
        except TooLargeError:
            if not task.objective.average:
                raise
            return dict.fromkeys(names, -math.inf)
        return dict(zip(names, means.tolist(), strict=True))
