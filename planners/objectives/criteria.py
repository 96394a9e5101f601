"""Objectives that weigh several totals against each other, in one form.

A *criterion* is a total of which more is better. Each is either a *goal* or has a *floor*, and the
objective is to raise the lowest goal while every floor is reached. The goals come first: they are
the measure of the return on each model. Then come the limits of the first model, those of the
second, and so on. For an upper limit, the criterion is minus the metric's total.

The form pays because a weighted sum of expected totals is itself the expected return of a model,
which `weighted` builds. So `tradeoffs/` can run the ordinary searches on such sums, with Lagrange
multipliers as the weights.
"""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from decpomdp_envs import Controller
from decpomdp_envs.accessors import weighted
from decpomdp_envs.loading import Model, as_tabular
from decpomdp_envs.sparse import Floats
from planners.objectives.drawn_models import drawn_at_first
from planners.objectives.expected_return import KEPT_ERRORS, ExactReturn, SampledReturn, Totals
from planners.runtime.constraints import shortfalls
from planners.runtime.evaluator import NO_RANK, Rank, Score
from planners.runtime.task import Task


class Criteria:
    """An `Evaluator` with several criteria.

    Args:
        measures: For each model, the evaluator of its return and its metrics.

    Attributes:
        goals: The number of goals, which come first among the criteria.
        floors: What each of the other criteria must reach, `[criteria - goals]`.
        last: The controller that was judged last.
        prices: `[criteria]`, the multipliers at the best controller, once a search has set them.
            One that is unknown is NaN.
    """

    def __init__(self, task: Task, measures: Sequence[ExactReturn | SampledReturn]) -> None:
        self._task = task
        self._measures = measures
        self._limits = task.objective.limits
        self._last_totals: list[Totals] = []
        self.goals = len(measures)
        self.floors = np.array([limit.floor for limit in self._limits] * self.goals, float)
        self.last: Controller | None = None
        self.prices: Floats | None = None

    @property
    def seconds(self) -> float:
        return sum(measure.seconds for measure in self._measures)

    def levels(self, controller: Controller) -> Floats:
        """What the controller reaches on each criterion, `[criteria]`."""
        by_model = self._totals(controller)
        limited = [
            limit.worst_level(*totals.ranges[limit.metric])
            for totals in by_model
            for limit in self._limits
        ]
        return np.array([*(totals.value for totals in by_model), *limited])

    def shortfalls(self, levels: Floats) -> Floats:
        """By how much each floor is missed, or 0 where it is reached but for rounding."""
        return shortfalls(levels[self.goals :], self.floors)

    def rank(self, controller: Controller) -> Rank:
        return self.rank_of(self.levels(controller))

    def rank_of(self, levels: Floats) -> Rank:
        """The rank of a controller with these levels."""
        if not np.isfinite(levels).all():
            return NO_RANK
        # Metrics have different units, so each shortfall counts as a share of its floor.
        units = np.where(self.floors, np.abs(self.floors), 1)
        shortfall = float((self.shortfalls(levels) / units).sum())
        return Rank(-shortfall, float(levels[: self.goals].min()))

    def rounding(self, value: float) -> float:
        return self._measures[0].rounding(value)

    def score(self, controller: Controller, value: float, *, final: bool) -> Score:
        values = [value] if self.goals == 1 else self.levels(controller)[: self.goals].tolist()
        scores = []
        for number, measure in enumerate(self._measures):
            score = measure.score(controller, values[number], final=final)
            scores.append(self._with_limits_checked(score, controller, number))
        return self._worst_of(scores)

    def completed(self, controller: Controller, score: Score) -> tuple[Controller, Score]:
        pairs = zip(self._measures, score.by_model or [score], strict=True)
        completed = [measure.completed(controller, on_model) for measure, on_model in pairs]
        controller, _ = completed[0]
        return controller, self._worst_of([on_model for _, on_model in completed])

    def weighted(self, weights: Floats) -> Model:
        """The model whose expected return is this weighted sum of the criteria."""
        goal_weights = weights[: self.goals]
        limit_weights = self._by_model(weights)
        # Any chances give the same sum, since each model's rewards are divided by its chance.
        chances = goal_weights + limit_weights.any(axis=1) / self.goals
        chances = chances / chances.sum()
        used = np.flatnonzero(chances)
        models = [
            self._priced(number, goal_weights[number], limit_weights[number], chances[number])
            for number in used.tolist()
        ]
        if len(models) == 1:
            return models[0]
        return drawn_at_first(models, chances[used], self._task.method.has_tables)

    def risks_under(self, weights: Floats) -> list[float]:
        """The risks at which a search on the `weighted` model comes near to that sum.

        On goals alone the objective's risk is exact, since expected utilities add up. With limits
        in the same model it is near, though it also falls on the metrics. Otherwise the models'
        rewards may differ in level, and one drown out the rest. So the mean is tried too.
        """
        has_goal = weights[: self.goals] > 0
        has_limit = self._by_model(weights).any(axis=1)
        risk = self._task.objective.risk if has_goal.any() else 0.0
        is_one_model = np.count_nonzero(has_goal | has_limit) == 1
        return [risk] if not risk or is_one_model or not has_limit.any() else [risk, 0.0]

    def _by_model(self, weights: Floats) -> Floats:
        """The weights of the limits, `[model, limit]`."""
        return weights[self.goals :].reshape(self.goals, len(self._limits))

    def _priced(self, number: int, goal_weight: float, weights: Floats, chance: float) -> Model:
        """One model, paying its weighted reward and limited metrics, divided by its chance."""
        model = self._task.models[number]
        if not weights.any() and np.isclose(goal_weight, chance, rtol=1e-12, atol=0):
            return model
        by_metric = defaultdict[str, float](float)
        for limit, weight in zip(self._limits, weights.tolist(), strict=True):
            by_metric[limit.metric] += limit.sign * weight / chance
        if self._task.method.has_tables:
            model = as_tabular(model)
        return weighted(model, goal_weight / chance, by_metric)

    def _totals(self, controller: Controller) -> list[Totals]:
        # The search, the monitor and the score ask about one controller in a row.
        if controller is not self.last:
            metrics = list(self._task.objective.constraints)
            self._last_totals = [measure.totals(controller, metrics) for measure in self._measures]
            self.last = controller
        return self._last_totals

    def _with_limits_checked(self, score: Score, controller: Controller, number: int) -> Score:
        """The score on one model, with the limits that may be broken there."""
        broken = []
        is_certain = False
        for limit in self._limits:
            if limit.metric in score.metrics:
                total = score.metrics[limit.metric]
            else:  # an exact score gets its metrics only at the end
                total, _ = self._totals(controller)[number].ranges[limit.metric]
            # A sampled total must keep its limit with a margin. A rare one comes with a range.
            error = score.metric_stderr.get(limit.metric, 0.0)
            with_margin = total - limit.sign * KEPT_ERRORS * error
            ends = score.ranges.get(limit.metric, [with_margin])
            proven_ends = score.proven.get(limit.metric, ends)
            if any(map(limit.is_broken_by, ends)) and any(map(limit.is_broken_by, proven_ends)):
                place = f" in model {number}" if self.goals > 1 else ""
                broken.append(limit.excess_text(total, error) + place)
                is_certain |= all(map(limit.is_broken_by, ends))
        return score._replace(broken=tuple(broken), unconfirmed=bool(broken) and not is_certain)

    def _worst_of(self, scores: Sequence[Score]) -> Score:
        """The score on the model with the lowest value, and with what holds of all."""
        breaking = [score for score in scores if score.broken]
        least_exact = max(scores, key=lambda score: score.estimated)
        worst = scores[int(np.argmin([score.value for score in scores]))]  # NaN comes first
        return worst._replace(
            stderr=worst.stderr if worst.estimated else least_exact.stderr,
            estimated=least_exact.estimated,
            by_model=tuple(scores) if self.goals > 1 else (),
            broken=tuple(text for score in breaking for text in score.broken),
            unconfirmed=bool(breaking) and all(score.unconfirmed for score in breaking),
            extrapolated=any(score.extrapolated for score in scores),
            markov=all(score.markov for score in scores),
            prices=self._prices_by_metric(are_known=not breaking),
        )

    def _prices_by_metric(self, are_known: bool) -> dict[str, float | None]:
        """More slack on a metric eases both its ends, in every model, so their prices add up."""
        if not are_known or self.prices is None or not self.prices[: self.goals].any():
            return dict.fromkeys(self._task.objective.constraints)
        by_limit = self._by_model(self.prices).sum(axis=0) / self.prices[: self.goals].sum()
        by_metric = dict.fromkeys(self._task.objective.constraints, 0.0)
        for limit, price in zip(self._limits, by_limit.tolist(), strict=True):
            by_metric[limit.metric] += price
        return {name: None if math.isnan(price) else price for name, price in by_metric.items()}
