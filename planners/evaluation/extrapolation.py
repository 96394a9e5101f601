"""Estimating an infinite-horizon return from episodes that stop long before the discount does."""

import dataclasses
import math

import numpy as np

from decpomdp_envs import Controller
from decpomdp_envs.accessors import stage_at
from decpomdp_envs.loading import Model
from planners.evaluation.batches import batches
from planners.evaluation.estimate import Estimate, ReturnTally

_NOTABLE_ERRORS = 3


def extrapolated(
    model: Model, controller: Controller, decisions: int, episodes: int, seed: int
) -> Estimate:
    """Play about this many decisions, and let each episode go on earning as in its second half.

    If the last two quarters earn notably differently, the standard error also holds what that
    trend would add if it lasted.
    """
    prefix = stage_at(controller, controller.stages)
    discount = model.discount
    lap = controller.stages - prefix
    quarter = lap * math.ceil(max(decisions / 4, prefix / 2) / lap)
    played = 4 * quarter
    second_half = slice(2 * quarter, played)
    rest = discount**played / (1 - discount)  # the weight of all that is not played

    # The total and the trend are both weighted sums of an episode's amounts. The total gives the
    # unplayed weight to the mean of the second half. The trend is the slope between the last two
    # quarters, times the weighted distance from the middle of that half to the unplayed decisions.
    weights = np.zeros((2, played))
    total_weights, trend_weights = weights
    total_weights[:] = discount ** np.arange(played)
    total_weights[second_half] += rest / (2 * quarter)
    trend_weights[second_half] = np.repeat([-1, 1], quarter) / quarter**2
    trend_weights *= rest * (quarter + 1 / (1 - discount))

    tallies = ReturnTally(model.metrics), ReturnTally(model.metrics)
    for size, steps in batches(model, controller, played, episodes, seed):
        sums = np.zeros((2, 1 + len(model.metrics), size))
        for weight, step in zip(weights.T, steps, strict=False):
            sums += weight[:, None, None] * step.amounts(size)
        for tally, totals in zip(tallies, sums, strict=True):
            tally.add(totals, np.zeros(size))
    found, trend = (tally.estimate() for tally in tallies)

    def error(sampled: float, change: float, noise: float) -> float:
        is_notable = abs(change) > _NOTABLE_ERRORS * noise + 1e-12 * rest
        return math.hypot(sampled, change if is_notable else 0.0)

    errors = {
        name: error(sampled, trend.metrics[name], trend.metric_stderr[name])
        for name, sampled in found.metric_stderr.items()
    }
    stderr = error(found.stderr, trend.mean, trend.stderr)
    return dataclasses.replace(found, stderr=stderr, metric_stderr=errors)
