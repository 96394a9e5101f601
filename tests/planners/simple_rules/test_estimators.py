"""The quick estimates against the exact evaluation."""

import math

import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from decpomdp_envs.accessors import rules_of
from decpomdp_envs.controllers.masking import within_masks
from planners.runtime.objective import Objective
from planners.runtime.task import Task
from planners.simple_rules.estimators import estimator_for
from tests import sensors
from tests.tasks import pumps, random_task


def drawn_controller(model, stages, seed):
    rng = np.random.default_rng(seed)
    tables = [
        np.eye(len(actions))[rng.integers(len(actions), size=(stages, len(observations) + 1, 1))]
        for actions, observations in zip(model.actions, model.observations, strict=True)
    ]
    return within_masks(dp.Controller([table[..., None] for table in tables], 0), model)


def estimated_and_exact(model, horizon, metric, seed=0, flatten=None, risk=0.0, average=False):
    objective = Objective({metric: 1.0}, risk, average)
    task = Task(model, horizon, objective=objective, flatten=flatten)
    controller = drawn_controller(model, 3, seed)
    asked = {"horizon": horizon, "average": average}
    exact = [
        planners.evaluate(model, controller, risk=risk, **asked),
        planners.evaluate(model, controller, metric=metric, **asked),
    ]
    return estimator_for(task, model).trial(rules_of(controller)).totals, np.array(exact)


@pytest.mark.parametrize("risk", [0.0, -0.7, 0.4])
@pytest.mark.parametrize("seed", range(4))
def test_tables_are_exact_over_a_finite_horizon(seed, risk):
    model = random_task(seed, (2, 3), discount=0.9, ends=seed % 2, masks=seed > 1)

    estimated, exact = estimated_and_exact(model, 7, "cost", seed, risk=risk)

    assert estimated == pytest.approx(exact)


@pytest.mark.parametrize(
    ("discount", "ends", "average"),
    [(0.0, False, False), (0.999, False, False), (1.0, True, False), (1.0, False, True)],
)
def test_tables_come_near_an_infinite_horizon(discount, ends, average):
    model = random_task(3, discount=discount, ends=ends)

    estimated, exact = estimated_and_exact(model, math.inf, "cost", average=average)

    assert estimated == pytest.approx(exact, rel=1e-3)


def test_parts_are_exact():
    estimated, exact = estimated_and_exact(sensors.model(sensors=8), 6, "flat")

    assert estimated == pytest.approx(exact)


@pytest.mark.parametrize("ends", [False, True])
def test_samples_tell_the_difference_between_two_teams(ends):
    model = pumps(3, ends)

    one, other = (estimated_and_exact(model, 8, "power", seed, flatten=False) for seed in (0, 2))

    exact_difference = one[1] - other[1]
    assert np.abs(exact_difference).min() > 1
    assert one[0] - other[0] == pytest.approx(exact_difference, abs=0.4)
