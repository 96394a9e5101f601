"""The mean of the discounted return, on a model with independent parts."""

from collections.abc import Sequence

from decpomdp_envs import Controller
from decpomdp_envs.accessors import parts_of
from decpomdp_envs.controllers.masking import within_masks
from planners.evaluation import parts
from planners.objectives.expected_return import ExactReturn, Totals, fitted
from planners.runtime.evaluator import Score

_ROUNDING = 1e-13  # as a share of the value


class PartsReturn(ExactReturn):
    """One pass over the parts gives the value and every metric, and no table of the whole team."""

    def totals(self, controller: Controller, metrics: Sequence[str]) -> Totals:
        found = self._every_total(controller)
        return Totals.exact(found[""], {name: found[name] for name in metrics})

    def rounding(self, value: float) -> float:
        return _ROUNDING * abs(value)

    def completed(self, controller: Controller, score: Score) -> tuple[Controller, Score]:
        model = self._task.given_model
        found = self._every_total(controller) if model.metrics else {}
        metrics = {name: found[name] for name in model.metrics}
        return fitted(controller, self._task), score._replace(
            metrics=metrics, metric_stderr=dict.fromkeys(metrics, 0.0)
        )

    def _every_total(self, controller: Controller) -> dict[str, float]:
        model = self._task.given_model
        found = parts_of(self._task.given_model)
        assert found is not None
        kept = within_masks(controller, model)
        totals = parts.totals(found, kept, model.discount, self._task.horizon)
        return dict(zip(found.totals, totals.tolist(), strict=True))
