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
        self._totals = plain.totals
        self._limits = task.objective.constraints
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
        totals = [score.metrics.get(name, -levels[k]) for k, name in enumerate(self._limits, 1)]
        errors = [score.metric_stderr.get(name, 0.0) for name in self._limits]
        # A sampled total must keep its limit with a margin. A rare one has a range of its own.
        ranges = []
        for name, total, error in zip(self._limits, totals, errors, strict=True):
            with_margin = total + KEPT_ERRORS * error
            ranges.append(score.ranges.get(name, (with_margin, with_margin)))
        lowest, highest = np.transpose(ranges)
        is_broken = self.shortfalls(np.append(0, -lowest)) > 0
        may_be_broken = self.shortfalls(np.append(0, -highest)) > 0
        broken = tuple(
            _excess_text(name, totals[k], errors[k], limit)
            for k, (name, limit) in enumerate(self._limits.items())
            if may_be_broken[k]
        )
        is_certain = (is_broken & may_be_broken).any()
        return score._replace(broken=broken, unconfirmed=bool(broken) and not is_certain)

    def _levels(self, controller: Controller) -> Floats:
        means, margins = self._totals(controller, list(self._limits))
        return np.append(means[0], -(means + margins)[1:])


def _excess_text(name: str, total: float, stderr: float, limit: float) -> str:
    error = f" with a standard error of {stderr:.2g}" if stderr else ""
    return f"{name!r} is {total:.9g}{error}, against a limit of {limit:.9g}"
