"""The values, gradients and visits of stochastic rules, against exact evaluation."""

import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from planners.tabular.rscpi.reduction import reduce_model
from planners.tabular.search.plans import Space
from planners.tradeoffs.gradients import Differentiator
from tests.support import random_controller, random_model

STAGES, MEMORY, DISCOUNT = 3, (2, 3), 0.9


def derivatives_of(model, controller):
    space = Space(reduce_model(model, mean_rewards=True), MEMORY)
    team = [table.reshape(STAGES, -1, np.prod(table.shape[3:])) for table in controller.tables]
    return Differentiator(space, STAGES, controller.loop_to)(team)


@pytest.mark.parametrize("loop_to", [None, 0, 2])
@pytest.mark.parametrize("agent", [0, 1])
def test_the_gradient_predicts_a_small_change(agent, loop_to):
    model = random_model(0, discount=DISCOUNT, first_observations=True)
    here, there = (random_controller(model, STAGES, MEMORY, seed, 0.8, loop_to) for seed in (0, 1))
    direction = there.tables[agent] - here.tables[agent]
    nearby = list(here.tables)
    nearby[agent] = nearby[agent] + 1e-6 * direction

    derivatives = derivatives_of(model, here)

    value = planners.evaluate(model, here)
    slope = (planners.evaluate(model, dp.Controller(nearby, loop_to)) - value) / 1e-6
    assert derivatives.value == pytest.approx(value)
    assert derivatives.gradients[agent].ravel() @ direction.ravel() == pytest.approx(slope, 1e-4)


@pytest.mark.parametrize(
    ("loop_to", "expected"),
    [
        (None, [1, DISCOUNT, DISCOUNT**2]),
        (1, [1, DISCOUNT / (1 - DISCOUNT**2), DISCOUNT**2 / (1 - DISCOUNT**2)]),
    ],
)
def test_the_visits_to_a_stage_are_the_discounts_of_its_decisions(loop_to, expected):
    model = random_model(0, discount=DISCOUNT)
    controller = random_controller(model, STAGES, MEMORY, loop_to=loop_to)

    for visits in derivatives_of(model, controller).visits:
        assert visits.reshape(STAGES, -1).sum(axis=1) == pytest.approx(expected)
