import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from decpomdp_envs.accessors import flat_model, rules_of
from planners.factored import comparison
from planners.factored.regions import RegionCutter
from planners.factored.structure import Structure
from tests.planners.factored.problems import NEVER, problem_of
from tests.support import random_controller


def test_a_regions_stand_ins_act_as_the_agents_outside_did():
    model = dp.load("aloha", params={"agents": 4})
    problem = problem_of(model, 3)
    outer = np.zeros((3, 4, 1, 2, 1))
    outer[:, :, 0, :, 0] = np.array([[0.9, 0.1], [0.0, 1.0], [0.3, 0.7]])[:, None]
    inner = random_controller(model, 3).tables[0]
    team = dp.Controller([inner, outer, outer, outer])
    marginals = comparison.marginals(NEVER, problem, rules_of(team), 2**16, 0)

    region = RegionCutter(problem, Structure(problem.network)).region(
        [0], marginals, 0.01, has_clock=True
    )

    levels = planners.rollouts(dp.gym_env(model, 3), team, episodes=20_000).states
    expected = -levels[:, 1:, region.terms].sum(axis=(1, 2)).mean()
    value = planners.evaluate(flat_model(region.network, 1.0), dp.Controller([inner]))
    assert (region.terms, value) == ([0, 1], pytest.approx(expected, abs=0.08))
