"""The entropic value of the discounted return, which avoids or seeks risk.

The tabular search maximises it directly, with the kernels of `tabular/search/tilting.py`.
"""

from decpomdp_envs import Controller, DecPOMDP
from planners.evaluation.exact import evaluate
from planners.objectives.expected_return import ExactReturn


class Entropic(ExactReturn):
    """Metrics stay expected totals."""

    def _value(self, model: DecPOMDP, controller: Controller, metric: str | None) -> float:
        risk = self._task.objective.risk if metric is None else 0.0
        return evaluate(model, controller, horizon=self._task.horizon, risk=risk, metric=metric)
