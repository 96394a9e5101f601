"""The best value among the controllers that keep limits on the totals of some metrics."""

import numpy as np

from decpomdp_envs import Controller
from decpomdp_envs.accessors import weighted
from decpomdp_envs.loading import Model, as_tabular
from decpomdp_envs.sparse import Floats
from planners.objectives.criteria import Criteria
from planners.objectives.expected_return import KEPT_ERRORS, ExactReturn, SampledReturn
from planners.runtime.evaluator import Score
from planners.runtime.task import Task


class Constrained(Criteria):
    """The criteria are the value, and each limited metric with a minus sign."""

    def __init__(self, task: Task, plain: ExactReturn | SampledReturn) -> None:
        super().__init__(task, plain)
        self._totals, self._limits = plain.totals, task.objective.constraints
        self.floors = -np.array(list(self._limits.values()))

    def weighted(self, weights: Floats) -> Model:
        model = self._task.given_model
        if not weights[1:].any():
            return model
        prices = dict(zip(self._limits, (-weights[1:]).tolist(), strict=True))
        return weighted(
            as_tabular(model) if self._task.method.has_tables else model, weights[0], prices
        )

    def score(self, controller: Controller, value: float, *, final: bool) -> Score:
        levels = self.levels(controller)
        score = super().score(controller, float(levels[0]), final=final)
        errors = np.array([score.metric_stderr.get(name, 0.0) for name in self._limits])
        totals = [score.metrics.get(name, -levels[k]) for k, name in enumerate(self._limits, 1)]
        ranges = [
            score.ranges.get(name, (own, own))
            for name, own in zip(self._limits, totals + KEPT_ERRORS * errors, strict=True)
        ]
        surely, perhaps = (self.shortfalls(np.append(0, -own)) for own in np.transpose(ranges))
        return score._replace(
            broken=tuple(
                f"{name!r} is {totals[k]:.9g}"
                + f" with a standard error of {errors[k]:.2g}" * bool(errors[k])
                + f", against a limit of {limit:.9g}"
                for k, (name, limit) in enumerate(self._limits.items())
                if perhaps[k]
            ),
            unconfirmed=bool(perhaps.any() and not (surely * perhaps).any()),
        )

    def _levels(self, controller: Controller) -> Floats:
        means, margins = self._totals(controller, list(self._limits))
        return np.append(means[0], -(means + margins)[1:])
