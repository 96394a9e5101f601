"""The mean of the discounted return."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from decpomdp_envs import Controller, DecPOMDP, FactoredDecPOMDP
from decpomdp_envs.accessors import horizon_on, network_of
from decpomdp_envs.controllers.masking import within_masks
from decpomdp_envs.loading import as_tabular
from decpomdp_envs.seeding import Stream, generator
from decpomdp_envs.sparse import Floats
from planners.core.task import Task, is_estimate
from planners.evaluation.episodes import decisions_played
from planners.evaluation.estimate import Estimate
from planners.evaluation.evaluator import Score
from planners.evaluation.exact import evaluate
from planners.evaluation.monte_carlo import run_batches

KEPT_ERRORS = 2  # a sampled total keeps a limit if it is this many standard errors below it

_SAFE_ERRORS = 3  # between one estimate and the next
_QUICKER_TOTALS = 4  # how many times fewer episodes they have than a final score
_DRAWS_A_SECOND = 8e7  # of one node in one episode, by the environments' simulator
_MOST_SECONDS, _SHARE_OF_LIMIT = 1.5, 0.06  # for a final score
_QUICKER = 8  # how many times fewer episodes a score on the way has
_EPISODES = (8, 30, 20_000)  # the fewest where they are very long, the fewest otherwise, the most


class Totals(NamedTuple):
    """The value, and then that of some metrics."""

    means: Floats
    margins: Floats  # by which a metric must be under its limit, so that a fresh score is too


class ExactReturn:
    """The `Evaluator` of a task that has tables."""

    seconds = 0.0

    def __init__(self, task: Task) -> None:
        self._task = task

    def rank(self, controller: Controller) -> float:
        return float(self.totals(controller, ()).means[0])

    def totals(self, controller: Controller, metrics: Sequence[str]) -> Totals:
        """What to choose by, under constraints on `metrics`."""
        model = as_tabular(self._task.given_model)
        controller = within_masks(controller, model)
        means = np.array([self._value(model, controller, name) for name in (None, *metrics)])
        return Totals(means, 0 * np.nan_to_num(means))

    def rounding(self, rank: float) -> float:
        return self._task.scale.rounding(rank)

    def score(self, controller: Controller, rank: float, *, final: bool) -> Score:
        return Score(rank, 0.0, estimated=is_estimate(self._task.given_model))

    def completed(self, controller: Controller, score: Score) -> tuple[Controller, Score]:
        model = as_tabular(self._task.given_model)
        controller = within_masks(controller, model)
        metrics = {name: self._value(model, controller, name) for name in model.metrics}
        return controller, score._replace(
            metrics=metrics, metric_stderr=dict.fromkeys(metrics, 0.0)
        )

    def _value(self, model: DecPOMDP, controller: Controller, metric: str | None) -> float:
        return evaluate(model, controller, horizon=self._task.horizon, metric=metric)


class SampledReturn:
    """The `Evaluator` of a large factored model, which runs the environments' own simulator.

    Ranks all come from the same episodes, so that luck counts alike for every controller. Each
    score comes from new ones.
    """

    def __init__(self, task: Task, time_limit: float | None) -> None:
        assert isinstance(task.given_model, FactoredDecPOMDP)
        self._task, self._model = task, task.given_model
        self._decisions = decisions_played(self._model.discount, task.horizon)
        network = network_of(self._model)
        draws = self._decisions * (len(network.order) + 2 * network.num_agents)
        affordable = min(_SHARE_OF_LIMIT * (time_limit or math.inf), _MOST_SECONDS)
        self._episodes = min(int(affordable * _DRAWS_A_SECOND / draws), _EPISODES[2])
        self._fewest = int(np.clip(_MOST_SECONDS / 3 * _DRAWS_A_SECOND / draws, *_EPISODES[:2]))
        self._scores = 0
        expected = max(self._episodes, self._fewest) * draws / _DRAWS_A_SECOND
        self.seconds = min(expected, (time_limit or math.inf) / 2)

    def rank(self, controller: Controller) -> float:
        return self._estimate(controller, self._episodes // 2, 0).mean

    def totals(self, controller: Controller, metrics: Sequence[str]) -> Totals:
        """What to choose by, under constraints on `metrics`."""
        found = self._estimate(controller, self._episodes // _QUICKER_TOTALS, 0)
        errors = np.array([found.stderr, *map(found.metric_stderr.__getitem__, metrics)])
        final_errors = errors * math.sqrt(found.episodes / max(self._episodes, self._fewest))
        margins = KEPT_ERRORS * final_errors + _SAFE_ERRORS * np.hypot(errors, final_errors)
        return Totals(np.array([found.mean, *map(found.metrics.__getitem__, metrics)]), margins)

    def rounding(self, rank: float) -> float:
        return 0.0

    def completed(self, controller: Controller, score: Score) -> tuple[Controller, Score]:
        return within_masks(controller, self._model), score

    def score(self, controller: Controller, rank: float, *, final: bool) -> Score:
        self._scores += 1
        episodes = self._episodes if final else self._episodes // _QUICKER
        estimate = self._estimate(controller, episodes, 1 if final else 1 + self._scores)
        return Score(estimate.mean, estimate.stderr, True, estimate.metrics, estimate.metric_stderr)

    def _estimate(self, controller: Controller, episodes: int, branch: int) -> Estimate:
        horizon_on(controller, self._model, self._task.horizon)
        seed = int(generator(self._task.seed, Stream.EVALUATION, branch).integers(2**63))
        episodes, controller = max(episodes, self._fewest), within_masks(controller, self._model)
        return run_batches(self._model, controller, self._decisions, episodes, seed).estimate()
