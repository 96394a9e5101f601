"""Estimating an infinite-horizon return from episodes that stop long before the discount does."""

import dataclasses
import math

import numpy as np

from decpomdp_envs import Controller
from decpomdp_envs.accessors import stage_at
from decpomdp_envs.loading import Model
from planners.evaluation.estimate import Estimate, Tally
from planners.evaluation.monte_carlo import batches

_NOTABLE_ERRORS = 3


def extrapolated(
    model: Model, controller: Controller, decisions: int, episodes: int, seed: int
) -> Estimate:
    """Play about this many decisions, and let each episode go on earning as in its second half.

    If the last two quarters earn notably differently, the standard error also holds what that
    trend would add if it lasted.
    """
    prefix, discount = stage_at(controller, controller.stages), model.discount
    lap = controller.stages - prefix
    quarter = lap * math.ceil(max(decisions / 4, prefix / 2) / lap)
    rest = discount ** (4 * quarter) / (1 - discount)
    weights = np.zeros((2, 4 * quarter))  # of the total, and of the trend
    weights[0] = discount ** np.arange(4 * quarter)
    weights[0, 2 * quarter :] += rest / (2 * quarter)
    weights[1, 2 * quarter :] = np.repeat([-1, 1], quarter) / quarter**2
    weights[1] *= rest * (quarter + 1 / (1 - discount))
    tallies = Tally(model.metrics), Tally(model.metrics)
    for size, steps in batches(model, controller, 4 * quarter, episodes, seed):
        sums = np.zeros((2, 1 + len(model.metrics), size))
        for weight, step in zip(weights.T, steps, strict=False):
            sums += weight[:, None, None] * np.vstack((step.rewards, step.metrics))[:, :size]
        for tally, own in zip(tallies, sums, strict=True):
            tally.add(own, np.zeros(size))
    found, trend = (own.estimate() for own in tallies)

    def error(sampled: float, change: float, noise: float) -> float:
        is_notable = abs(change) > _NOTABLE_ERRORS * noise + 1e-12 * rest
        return math.hypot(sampled, change * is_notable)

    errors = {
        name: error(own, trend.metrics[name], trend.metric_stderr[name])
        for name, own in found.metric_stderr.items()
    }
    stderr = error(found.stderr, trend.mean, trend.stderr)
    return dataclasses.replace(found, stderr=stderr, metric_stderr=errors)
