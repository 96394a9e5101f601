"""The local search among stochastic rules, on one decision whose optimum is known."""

import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from decpomdp_envs.accessors import rules_of
from planners.runtime.budget import Budget
from planners.tabular.rscpi.reduction import reduce_model
from planners.tradeoffs.refinement import Refiner
from tests.support import random_controller, random_model

NO_FLOORS = np.zeros(0)


def refiner_for(payoffs, leader_of=(0,), chance=0.5):
    """Each criterion pays `payoff(*actions)` once. Action 1 has the probability `chance`."""

    def model_of(payoff):
        def step(state, actions):
            yield 1.0, state, (0,) * len(actions), payoff(*actions)

        return dp.DecPOMDP.from_rules({0: 1.0}, step, actions=[2] * len(leader_of))

    models = [reduce_model(model_of(payoff), mean_rewards=True) for payoff in payoffs]
    table = np.tile([[1 - chance], [chance]], (1, 2, 1, 1, 1))
    team = rules_of(dp.Controller([table] * len(leader_of)))
    refiner = Refiner(models, np.ones(len(models)), team, None, leader_of)
    return refiner, refiner.vector(team)


def test_the_gradient_of_shared_rules_adds_up_those_of_their_agents():
    model = random_model(0, actions=(2, 2), discount=0.9)
    table, other = (random_controller(model, 3, seed=seed).tables[0] for seed in (0, 1))
    here = dp.Controller([table] * 2)
    nearby = dp.Controller([table + 1e-6 * (other - table)] * 2)
    reduced = reduce_model(model, mean_rewards=True)
    refiner = Refiner([reduced], np.array([2.0]), rules_of(here), None, (0, 0))

    point = refiner.point(refiner.vector(rules_of(here)), Budget(None))

    value = planners.evaluate(model, here)
    slope = (planners.evaluate(model, nearby) - value) / 1e-6
    assert point.levels == pytest.approx([2 * value])
    assert point.gradients[0] @ (other - table).ravel() == pytest.approx(2 * slope, rel=1e-4)
    assert refiner.team(point.rules)[0].table() == pytest.approx(table)


def test_the_worse_of_two_goals_is_raised_until_they_meet():
    refiner, start = refiner_for([lambda action: 2 * action, lambda action: 1 - action])

    point = refiner.climbed(start, NO_FLOORS, np.full(2, 0.5), Budget(None))

    assert point.levels == pytest.approx([2 / 3, 2 / 3])


def test_agents_that_share_their_rules_find_an_optimum_that_is_not_deterministic():
    refiner, start = refiner_for([lambda one, other: one != other], (0, 0), chance=0.1)

    point = refiner.climbed(start, NO_FLOORS, np.ones(1), Budget(None))

    assert point.levels == pytest.approx([0.5], abs=1e-6)


@pytest.mark.parametrize("chance", [0.1, 1.0])
def test_a_curved_limit_is_met_from_either_side(chance):
    payoffs = [lambda one, other: one + other, lambda one, other: -one * other]
    refiner, start = refiner_for(payoffs, (0, 0), chance)
    floors = np.array([-0.09])
    prices = np.array([1.0, 0.0])

    climbed = refiner.climbed(start, floors, prices, Budget(None))
    point = refiner.restored(climbed, floors, prices, Budget(None))

    assert point.levels == pytest.approx([2 * 0.3, -0.09])
    assert point.levels[1] >= -0.09


def test_a_point_that_misses_a_floor_is_moved_just_far_enough():
    refiner, start = refiner_for([lambda action: action, lambda action: -action])
    missing = refiner.point(start, Budget(None))

    point = refiner.restored(missing, np.array([-0.25]), np.array([1.0, 0.0]), Budget(None))

    assert point.levels == pytest.approx([0.25, -0.25])
    assert point.levels[1] >= -0.25
