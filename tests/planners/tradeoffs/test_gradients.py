"""The local search's values and gradients, against exact evaluation."""

import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from decpomdp_envs.accessors import rules_of
from planners.runtime.budget import Budget
from planners.tabular.rscpi.reduction import reduce_model
from planners.tradeoffs import mixing
from planners.tradeoffs.refinement import Refiner
from tests.support import random_controller, random_model


@pytest.mark.parametrize("loop_to", [None, 0, 2])
def test_the_gradient_predicts_a_small_change(loop_to):
    model = random_model(0, discount=0.9, first_observations=True)
    one, other = (random_controller(model, 3, (2, 3), seed, 0.8, loop_to) for seed in range(2))
    reduced = reduce_model(model, mean_rewards=True)
    refiner = Refiner([reduced], np.ones(1), rules_of(one), loop_to, (0, 1))
    here, there = refiner.vector(rules_of(one)), refiner.vector(rules_of(other))
    near = dp.Controller(list(refiner.team(here + 1e-6 * (there - here)).values()), loop_to)

    point, value = refiner.point(here, Budget(None)), planners.evaluate(model, one)

    assert point.levels[0] == pytest.approx(value)
    change = (planners.evaluate(model, near) - value) / 1e-6
    assert point.gradients[0] @ (there - here) == pytest.approx(change, rel=1e-4)


def test_one_agent_that_draws_its_rules_once_earns_their_mean():
    model = random_model(1)
    teams = [rules_of(random_controller(model, 3, 1 + seed, seed, 0.5)) for seed in range(3)]
    options, shares = [team[0] for team in teams], np.array([0.2, 0.5, 0.3])

    *values, mixed = (
        planners.evaluate(model, dp.Controller([own, teams[0][1]]))
        for own in (*options, mixing.drawn_once(options, shares))
    )

    assert mixed == pytest.approx(shares @ values)
