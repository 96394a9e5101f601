"""The measure of the return on one model, from its tables or from samples."""

import dataclasses
import logging
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from decpomdp_envs import Controller, DecPOMDP, FactoredDecPOMDP
from decpomdp_envs.accessors import described, network_of
from decpomdp_envs.controllers.masking import within_masks
from decpomdp_envs.loading import as_tabular, is_markov
from decpomdp_envs.model.names import declared_agents
from decpomdp_envs.seeding import Stream, generator
from planners.evaluation import sampled_risk
from planners.evaluation.batches import run_batches
from planners.evaluation.episodes import decisions_played
from planners.evaluation.estimate import Estimate, distribution_of
from planners.evaluation.exact import evaluate
from planners.evaluation.extrapolation import (
    LONGEST_RUN,
    SHORTEST_RUN,
    LongRun,
    extrapolated,
    long_run,
    unsettled_note,
)
from planners.evaluation.rare_events import doubt, unseen_risk, with_unseen_events
from planners.evaluation.reachable import Bounds, total_bounds
from planners.runtime.evaluator import Rank, Score
from planners.runtime.task import Task, is_estimate

KEPT_ERRORS = 2  # a sampled total keeps a limit if it is this many standard errors below it

_SAFE_ERRORS = 3  # between one estimate and the next
_QUICKER_TOTALS = 4  # how many times fewer episodes they have than a final score
_DRAWS_A_SECOND = 8e7  # of one node in one episode, by the environments' simulator
_MOST_SECONDS = 1.5  # for a final score
_SHARE_OF_LIMIT = 0.06  # the most of the time limit that a final score may take
_SECONDS_A_DECISION = 1e-4  # of a batch, however few episodes it has
_SHARE_FOR_LENGTH = 0.15  # of the time limit, for the decisions of an infinite episode
_FEWEST_DECISIONS = 1400  # that are played of it, which is all that a discount of 0.99 needs
_QUICKER = 8  # how many times fewer episodes a score on the way has
_EPISODES = (8, 30, 20_000)  # the fewest where they are very long, the fewest otherwise, the most
_MORE_FOR_RISK = 2  # times the episodes of a mean, since only some of them count
_RESCUE_SECONDS, _RESCUE_EPISODES = 3.0, 400_000  # the most for more episodes, before a refusal


class Totals(NamedTuple):
    """What a controller is chosen by, under constraints on some metrics.

    Attributes:
        ranges: For each metric, the lowest and the highest that its total is taken to be. Where it
            is sampled they hold a margin, so that a fresh score keeps the limits too.
    """

    value: float
    ranges: Mapping[str, tuple[float, float]]

    @classmethod
    def exact(cls, value: float, metrics: Mapping[str, float]) -> "Totals":
        """The totals, where they need no margin."""
        return cls(value, {name: (total, total) for name, total in metrics.items()})


def fitted(controller: Controller, task: Task) -> Controller:
    """The controller within the masks, with the agents' names and the task's objective."""
    model = task.given_model
    if (names := declared_agents(model.agents)) is not None and names != controller.agents:
        controller = described(controller, names=names)
    return task.objective.recorded_in(within_masks(controller, model), task.horizon)


class ExactReturn:
    """The `Evaluator` of the mean or entropic return on tables. Metrics stay expected totals."""

    seconds = 0.0

    def __init__(self, task: Task) -> None:
        self._task = task

    def rank(self, controller: Controller) -> Rank:
        return Rank.of(self.totals(controller, ()).value)

    def totals(self, controller: Controller, metrics: Sequence[str]) -> Totals:
        """What to choose by, under constraints on `metrics`."""
        model = as_tabular(self._task.given_model)
        controller = within_masks(controller, model)
        value = self._value(model, controller, None)
        return Totals.exact(value, {name: self._value(model, controller, name) for name in metrics})

    def rounding(self, value: float) -> float:
        return self._task.scale.rounding(value)

    def score(self, controller: Controller, value: float, *, final: bool) -> Score:
        model = self._task.given_model
        stderr = math.nan if is_estimate(model) else 0.0  # only the environment could tell it
        return Score(value, stderr, is_estimate(model), markov=is_markov(model))

    def completed(self, controller: Controller, score: Score) -> tuple[Controller, Score]:
        model = as_tabular(self._task.given_model)
        controller = fitted(controller, self._task)
        metrics = {name: self._value(model, controller, name) for name in model.metrics}
        metrics = {
            name: math.nan if total == -math.inf else total for name, total in metrics.items()
        }
        return controller, score._replace(
            metrics=metrics, metric_stderr=dict.fromkeys(metrics, score.stderr)
        )

    def _value(self, model: DecPOMDP, controller: Controller, metric: str | None) -> float:
        risk = self._task.objective.risk if metric is None else 0.0
        return evaluate(model, controller, horizon=self._task.horizon, risk=risk, metric=metric)


class SampledReturn:
    """The `Evaluator` of a large factored model, which runs the environments' own simulator.

    Ranks all come from the same episodes, so that luck counts alike for every controller. Each
    score comes from new ones. An entropic value that rests on a few episodes is never shown: a
    final score refuses it, and one on the way is NaN, which the monitor does not report.
    """

    def __init__(self, task: Task, time_limit: float | None) -> None:
        assert isinstance(task.given_model, FactoredDecPOMDP)
        self._task = task
        self._model = task.given_model
        network = network_of(self._model)
        a_decision = len(network.order) + 2 * network.num_agents
        objective = task.objective
        needed: int | float = LONGEST_RUN
        if not objective.average:
            needed = decisions_played(self._model.discount, task.horizon)
        self._longest = needed  # the most decisions of an episode
        overhead = _SECONDS_A_DECISION * (task.horizon == math.inf)
        # Extrapolation keeps an episode's mean and not its spread, so a risk rules it out.
        if overhead and time_limit and not objective.risk:
            seconds = overhead + _EPISODES[1] * a_decision / _DRAWS_A_SECOND
            most = max(int(_SHARE_FOR_LENGTH * time_limit / seconds), _FEWEST_DECISIONS)
            self._longest = min(needed, most)
        self._is_extrapolated = self._longest < needed and not objective.average
        self._decisions = SHORTEST_RUN if objective.average else self._longest
        self._draws = draws = self._decisions * a_decision
        affordable = min(_SHARE_OF_LIMIT * (time_limit or math.inf), _MOST_SECONDS)
        self._episodes = min(int(affordable * _DRAWS_A_SECOND / draws), _EPISODES[2])
        self._episodes *= _MORE_FOR_RISK if objective.risk else 1
        self._fewest = int(np.clip(_MOST_SECONDS / 3 * _DRAWS_A_SECOND / draws, *_EPISODES[:2]))
        self._scores = 0
        expected = max(self._episodes, self._fewest) * draws / _DRAWS_A_SECOND
        self.seconds = min(expected + overhead * self._decisions, (time_limit or math.inf) / 2)

    def rank(self, controller: Controller) -> Rank:
        return Rank.of(self._to_rank_by(self._played(controller, self._episodes // 2, 0).estimate))

    def totals(self, controller: Controller, metrics: Sequence[str]) -> Totals:
        """What to choose by, under constraints on `metrics`."""
        found, window, _ = self._played(controller, self._episodes // _QUICKER_TOTALS, 0)
        controller = within_masks(controller, self._model)
        ranges = {}
        for name in metrics:
            total = found.metrics[name]
            error = found.metric_stderr[name]
            final_error = error * math.sqrt(found.episodes / max(self._episodes, self._fewest))
            margin = KEPT_ERRORS * final_error + _SAFE_ERRORS * math.hypot(error, final_error)
            if rare := doubt(self._model, controller, self._task.horizon, found, name, window):
                ranges[name] = _within(total, margin + rare.allowance, rare.proven)
            else:
                ranges[name] = total - margin, total + margin
        return Totals(self._to_rank_by(found), ranges)

    def rounding(self, value: float) -> float:
        return 0.0

    def completed(self, controller: Controller, score: Score) -> tuple[Controller, Score]:
        return fitted(controller, self._task), score

    def score(self, controller: Controller, value: float, *, final: bool) -> Score:
        self._scores += 1
        episodes = self._episodes if final else self._episodes // _QUICKER
        run = self._played(controller, episodes, 1 if final else 1 + self._scores)
        found, window, has_settled = run
        returns = distribution_of(found).returns
        samples = sampled_risk.pseudo_returns(returns, self._task.objective.risk)
        if self._task.objective.risk:
            found = self._entropic(controller, found, final=final)
        model = self._model
        horizon = self._task.horizon
        controller = within_masks(controller, model)
        metrics = dict(found.metrics)
        ranges = {}
        proven = {}
        limits = self._task.objective.limits
        for name in self._task.objective.constraints:
            ends = [limit.amount for limit in limits if limit.metric == name]
            total = found.metrics[name]
            reach = KEPT_ERRORS * found.metric_stderr[name]
            if rare := doubt(model, controller, horizon, found, name, window):
                ranges[name] = total - reach - rare.allowance, total + reach + rare.allowance
                bounds = rare.proven
            elif any(abs(total - end) < 3 * reach for end in ends):
                # On fewer episodes a proof may have let the search go right up to the limit.
                bounds = total_bounds(model, controller, horizon, name, average=window > 0)
            else:
                continue
            proven[name] = bounds.low, bounds.high
            metrics[name] = min(max(total, bounds.low), bounds.high)
        if final and self._is_extrapolated:
            logging.getLogger("planners").warning(
                f"Note: the time limit allowed episodes of only {self._decisions:,} decisions, so "
                "the value assumes that they go on earning as in their second half. "
                "`planners.simulate` plays them in full."
            )
        if final and not has_settled:
            logging.getLogger("planners").warning(unsettled_note(run))
        found = with_unseen_events(found, model, controller, horizon, window)
        return Score(
            found.mean,
            found.stderr,
            estimated=True,
            metrics=metrics,
            metric_stderr=found.metric_stderr,
            ranges=ranges,
            proven=proven,
            extrapolated=self._is_extrapolated or not has_settled,
            samples=samples,
        )

    def _to_rank_by(self, found: Estimate) -> float:
        if risk := self._task.objective.risk:
            return float(sampled_risk.pseudo_returns(distribution_of(found).returns, risk).mean())
        return found.mean

    def _entropic(self, controller: Controller, found: Estimate, *, final: bool) -> Estimate:
        """The estimate with the entropic value in place of the mean."""
        risk = self._task.objective.risk
        returns = distribution_of(found).returns
        entropic = sampled_risk.entropic_of(returns, risk)
        if sampled_risk.is_reliable(entropic, returns.size):
            masked = within_masks(controller, self._model)
            unseen = unseen_risk(found, self._model, masked, self._task.horizon, risk)
            stderr = math.hypot(entropic.stderr, unseen)
            return dataclasses.replace(found, mean=entropic.value, stderr=stderr)
        if not final:
            return dataclasses.replace(found, mean=math.nan, stderr=math.inf)
        # A plan is worth a few seconds more, even past the time limit, if those could save it.
        most = min(int(_RESCUE_SECONDS * _DRAWS_A_SECOND / self._draws), _RESCUE_EPISODES)
        needed = int(sampled_risk.episodes_needed(entropic, returns.size))
        if found.episodes < most and needed < 4 * most:
            more = self._played(controller, min(max(needed, 4 * found.episodes), most), 1, needed)
            return self._entropic(controller, more.estimate, final=True)
        raise sampled_risk.refusal(entropic, returns, risk, "plan for a smaller team")

    def _played(self, controller: Controller, episodes: int, *branch: int) -> LongRun:
        """The means of some episodes. Unless they are averages, their window is 0."""
        task = self._task
        model = self._model
        task.objective.horizon_of(controller, model, task.horizon)
        seed = int(generator(task.seed, Stream.EVALUATION, *branch).integers(2**63))
        episodes = max(episodes, self._fewest)
        controller = within_masks(controller, model)
        if task.objective.average:
            return long_run(model, controller, episodes, seed, longest=self._longest)
        if self._is_extrapolated:
            found = extrapolated(model, controller, int(self._decisions), episodes, seed)
        else:
            found = run_batches(model, controller, self._decisions, episodes, seed).estimate()
        return LongRun(found, window=0, has_settled=True)


def _within(total: float, margin: float, proven: Bounds) -> tuple[float, float]:
    """The range around a sampled total, as far as its proven bounds leave it open."""
    return max(total - margin, proven.low), min(total + margin, proven.high)
