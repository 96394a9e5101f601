"""Estimating what an infinite horizon earns, from episodes that are cut short.

Both estimates here are weighted sums of an episode's amounts. So is the *trend*, which says how far
an estimate is off if the episodes had not yet settled. A notable trend adds to the standard error.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from decpomdp_envs import Controller
from decpomdp_envs.accessors import stage_at
from decpomdp_envs.loading import Model
from decpomdp_envs.sparse import Floats
from planners.evaluation.batches import batches
from planners.evaluation.estimate import Estimate, ReturnTally

SHORTEST_RUN, LONGEST_RUN = 600, 9600  # decisions of an episode that estimates an average

_NOTABLE_ERRORS = 3
_LONGER = 4  # times, after a run that had not settled
_FEWEST_EPISODES = 30  # of such a longer run


class LongRun(NamedTuple):
    """An estimate of the amounts per decision."""

    estimate: Estimate  # whose `horizon` is the length of its episodes
    window: int  # the number of decisions that each episode averages over
    has_settled: bool  # whether no amount had a notable trend


def extrapolated(
    model: Model, controller: Controller, decisions: int, episodes: int, seed: int
) -> Estimate:
    """Play about this many decisions, and let each episode go on earning as in its second half."""
    prefix = stage_at(controller, controller.stages)
    discount = model.discount
    lap = controller.stages - prefix
    quarter = lap * math.ceil(max(decisions / 4, prefix / 2) / lap)
    played = 4 * quarter
    second_half = slice(2 * quarter, played)
    rest = discount**played / (1 - discount)  # the weight of all that is not played

    # The total gives the unplayed weight to the mean of the second half. The trend is the slope
    # between the last two quarters, times the weighted distance from the middle of that half to
    # the unplayed decisions.
    weights = np.zeros((2, played))
    total_weights, trend_weights = weights
    total_weights[:] = discount ** np.arange(played)
    total_weights[second_half] += rest / (2 * quarter)
    trend_weights[second_half] = np.repeat([-1, 1], quarter) / quarter**2
    trend_weights *= rest * (quarter + 1 / (1 - discount))
    found, _ = _with_trend(model, controller, weights, episodes, seed, 1e-12 * rest)
    return found


def long_run(
    model: Model,
    controller: Controller,
    episodes: int,
    seed: int,
    shortest: int = SHORTEST_RUN,
    longest: float = LONGEST_RUN,
) -> LongRun:
    """The average after a warm-up. While it has a trend, fewer and longer episodes are played.

    Each episode is one sample, so the standard error also holds where episodes end up in different
    recurrent classes.
    """
    prefix = stage_at(controller, controller.stages)
    lap = controller.stages - prefix
    third = lap * max(math.ceil(max(shortest / 3, prefix) / lap), 2)
    # The first third is the warm-up. The trend is twice the change from the second to the last.
    weights = np.zeros((2, 3 * third))
    weights[0, third:] = _tapered(2 * third)
    weights[1, third:] = 2 * np.append(-_tapered(third), _tapered(third))
    found, has_settled = _with_trend(model, controller, weights, episodes, seed, 0.0)
    if has_settled or _LONGER * shortest > longest:
        return LongRun(dataclasses.replace(found, horizon=3 * third), 2 * third, has_settled)
    fewer = max(episodes // _LONGER, min(episodes, _FEWEST_EPISODES))
    return long_run(model, controller, fewer, seed, _LONGER * shortest, longest)


def unsettled_note(run: LongRun) -> str:
    """What to tell the user of a run that has not settled."""
    return (
        f"Note: the amounts per decision were still changing after {run.estimate.horizon:,} "
        "decisions, so the long run may differ by more than the standard error. "
        "`planners.simulate` takes `average=True` with a longer `horizon`."
    )


def _tapered(decisions: int) -> Floats:
    """Weights of a mean that fade at both ends (a Hann window).

    Equal weights would count a part of any cycle in the model, such as a week. That error is the
    same in every episode, so the standard error would not show it.
    """
    weights = np.sin(np.pi * (np.arange(decisions) + 0.5) / decisions) ** 2
    return weights / weights.sum()


def _with_trend(
    model: Model, controller: Controller, weights: Floats, episodes: int, seed: int, least: float
) -> tuple[Estimate, bool]:
    """The estimate, and whether it has settled. A trend below `least` is rounding.

    `weights` is `[2, decisions]`, for the total and for the trend.
    """
    tallies = ReturnTally(model.metrics), ReturnTally(model.metrics)
    for size, steps in batches(model, controller, weights.shape[1], episodes, seed):
        sums = np.zeros((2, 1 + len(model.metrics), size))
        by_stage = []
        for weight, step in zip(weights.T, steps, strict=False):
            amounts = step.amounts(size)
            sums += weight[:, None, None] * amounts
            by_stage.append(amounts.sum(axis=1))
        tallies[0].add_stages(by_stage)
        for tally, totals in zip(tallies, sums, strict=True):
            tally.add(totals, np.zeros(size))
    found, trend = (tally.estimate() for tally in tallies)

    def notable(total: float, change: float, noise: float) -> float:
        rounding = max(least, 1e-12 * abs(total))
        return change if abs(change) > _NOTABLE_ERRORS * noise + rounding else 0.0

    change = notable(found.mean, trend.mean, trend.stderr)
    changes = {
        name: notable(total, trend.metrics[name], trend.metric_stderr[name])
        for name, total in found.metrics.items()
    }
    errors = {name: math.hypot(found.metric_stderr[name], changes[name]) for name in changes}
    found = dataclasses.replace(
        found, stderr=math.hypot(found.stderr, change), metric_stderr=errors
    )
    return found, not (change or any(changes.values()))
