"""The entropic value of stochastic rules and its gradient, against exact evaluation."""

import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from planners.tabular.rscpi.reduction import reduced_at
from planners.tabular.search.plans import Space
from planners.tradeoffs.entropic_gradients import EntropicDifferentiator
from tests.support import random_controller, random_model

STAGES, MEMORY = 3, (2, 3)


@pytest.mark.parametrize("loop_to", [None, 1])
@pytest.mark.parametrize("risk", [-3.0, -1e-4, 0.7])
def test_the_gradient_predicts_a_small_change(risk, loop_to):
    model = random_model(0, discount=0.6, first_observations=True)
    here, there = (random_controller(model, STAGES, MEMORY, seed, 0.5, loop_to) for seed in (0, 1))
    direction = there.tables[1] - here.tables[1]
    nearby = dp.Controller([here.tables[0], here.tables[1] + 1e-6 * direction], loop_to)
    team = [table.reshape(STAGES, -1, np.prod(table.shape[3:])) for table in here.tables]

    space = Space(reduced_at(model, risk), MEMORY)
    derivatives = EntropicDifferentiator(space, STAGES, loop_to)(team)

    value = planners.evaluate(model, here, risk=risk)
    slope = (planners.evaluate(model, nearby, risk=risk) - value) / 1e-6
    assert derivatives.value == pytest.approx(value, abs=1e-5)
    assert derivatives.gradients[1].ravel() @ direction.ravel() == pytest.approx(slope, 1e-3)
