"""What episodes say of an event that they seldom or never showed.

An event that is expected in four of the episodes is missing from all of them as seldom as a mean is
two standard errors too low. So four more such episodes are always allowed for.

A `window` other than 0 says that the totals are averages over that many decisions.
"""

import contextlib
import dataclasses
import math
from typing import NamedTuple

import numpy as np

from decpomdp_envs import Controller, DecPOMDP, FactoredDecPOMDP, TooLargeError
from decpomdp_envs.accessors import network_of, outcomes_of, weighted
from decpomdp_envs.loading import Model
from planners.evaluation import forward
from planners.evaluation.episodes import decisions_played
from planners.evaluation.estimate import Estimate, distribution_of
from planners.evaluation.long_run import EndingChain
from planners.evaluation.reachable import Bounds, total_bounds

_MISSED = 4  # episodes
_OFTEN = 400  # episodes that show an event, from which on its standard error says enough
_MOST_NODES = 100_000  # of a forward pass that only finds a standard error
_ROUNDING = 1e-12  # as a share of a total


class Doubt(NamedTuple):
    """What is known of a sampled total that rests on a few episodes."""

    proven: Bounds
    allowance: float  # for what the episodes may have missed


def doubt(
    model: FactoredDecPOMDP,
    controller: Controller,
    horizon: int | float,
    found: Estimate,
    metric: str,
    window: int = 0,
) -> Doubt | None:
    """What is known of a metric's total, or None if its standard error says enough."""
    total = found.metrics[metric]
    error = found.metric_stderr[metric]
    if math.sqrt(_OFTEN) * _largest_step(model, metric) / (window or 1) / found.episodes < error:
        return None
    proven = total_bounds(model, controller, horizon, metric, average=window > 0)
    size = _one_episode(proven) if _never_varied(total, error) else proven.jump / (window or 1)
    return Doubt(proven, _MISSED * size / found.episodes)


def with_unseen_events(
    found: Estimate,
    model: Model,
    controller: Controller | None,
    horizon: int | float,
    window: int = 0,
) -> Estimate:
    """The estimate with a standard error above 0 for each total that could have varied.

    Without a controller that is each metric whose steps can differ, and never the return.
    """

    def error(metric: str | None, total: float, sampled: float) -> float:
        if not _never_varied(total, sampled):
            return sampled
        one_step = _MISSED / 2 * _largest_step(model, metric) / (window or 1) / found.episodes
        if controller is None or not one_step:
            return max(sampled, one_step if metric else 0.0)
        if isinstance(model, FactoredDecPOMDP):
            proven = total_bounds(model, controller, horizon, metric, average=window > 0)
            farthest = max(proven.high - total, total - proven.low)
            unseen = min(_MISSED * _one_episode(proven) / found.episodes, farthest) / 2
        else:
            variance = None if window else _variance(_paying(model, metric), controller, horizon)
            unseen = one_step if variance is None else math.sqrt(variance / found.episodes)
        return sampled if _never_varied(total, unseen) else unseen

    errors = {
        metric: error(metric, found.metrics[metric], found.metric_stderr[metric])
        for metric in found.metrics
    }
    stderr = error(None, found.mean, found.stderr)
    return dataclasses.replace(found, stderr=stderr, metric_stderr=errors)


def unseen_risk(
    found: Estimate,
    model: FactoredDecPOMDP,
    controller: Controller,
    horizon: int | float,
    risk: float,
) -> float:
    """What to add to an entropic value's standard error for a loss that no episode showed.

    The effective number of episodes cannot warn of such a loss, though it may outweigh them all.
    It counts if one term can change by more than the returns did, and by much for this risk.
    """
    least = max(float(np.ptp(distribution_of(found).returns)), 1 / abs(risk))
    if _largest_step(model, None) <= least:
        return 0.0
    jump = total_bounds(model, controller, horizon).jump
    if jump <= least:
        return 0.0
    exponent = abs(risk) * jump + math.log(_MISSED / found.episodes)
    return float(np.logaddexp(0, exponent)) / abs(risk) / 2


def _never_varied(total: float, error: float) -> bool:
    return error <= _ROUNDING * abs(total)


def _one_episode(proven: Bounds) -> float:
    """By how much one episode may differ. Where nothing bounds its length, one step stands in."""
    return proven.spread if proven.spread < 1e150 else proven.jump


def _paying(model: DecPOMDP, metric: str | None) -> DecPOMDP:
    return model if metric is None else weighted(model, 0.0, {metric: 1.0})


def _largest_step(model: Model, metric: str | None) -> float:
    """The most by which one term differs between any two steps. After the end it is 0."""
    if isinstance(model, DecPOMDP):
        return float(np.ptp(outcomes_of(_paying(model, metric)).reward))
    network = network_of(model if metric is None else weighted(model, 0.0, {metric: 1.0}))
    ended = [0.0] if model.has_terminal_states else []
    terms = network.terms_named("")
    return max((float(np.ptp(np.append(term.table, ended))) for term in terms), default=0.0)


def _variance(model: DecPOMDP, controller: Controller, horizon: int | float) -> float | None:
    """The exact variance of the return, or None if that would take long."""
    with contextlib.suppress(TooLargeError):
        decisions = decisions_played(model.discount, horizon)
        if decisions == math.inf:
            decisions, _ = EndingChain(model, controller).cut(_ROUNDING**2)
        for nodes in forward.walk(model, controller, int(decisions)):
            if nodes.keys.size > _MOST_NODES:
                return None
        return float(nodes.statistics[0, forward.VARIANCE])
    return None
