"""The search's own entropic values, against enumerated returns."""

import numpy as np
import pytest
import scipy.special

from decpomdp_envs.accessors import rules_of
from planners.runtime.budget import Budget
from planners.tabular.responses.folding import Dynamics
from planners.tabular.responses.staged import Effort, best_response
from planners.tabular.rscpi.batch import LaneBatch
from planners.tabular.rscpi.precision import SINGLE
from planners.tabular.rscpi.reduction import reduce_model, true_value
from planners.tabular.search.plans import Space, TracedPlan, choices_of
from tests.support import enumerate_returns, random_controller, random_model
from tests.tasks import deterministic_controllers

pytestmark = pytest.mark.slow
GO_ON = np.zeros(1, np.int64)


def entropic(model, controller, risk):
    chances, returns = enumerate_returns(model, controller, controller.stages)
    return scipy.special.logsumexp(risk * returns, b=chances) / risk


def space_for(model, memory, risk):
    reduced = reduce_model(model, mean_rewards=False)
    return Space(reduced._replace(risk=risk * reduced.reward_range), memory)


@pytest.mark.parametrize("risk", [-20, -0.3, 1e-6, 5])
def test_a_plan_knows_its_value_and_the_gain_of_a_window(risk):
    model = random_model(0, discount=0.8)
    space = space_for(model, (2, 2), risk)
    old, other = (choices_of(random_controller(model, 3, seed=k, zeros=1), 3) for k in range(2))
    new = np.vstack((old[:1], other[1:2], old[2:]))
    before, after = (
        entropic(model, space.controller(choices, model), risk) for choices in (old, new)
    )

    plan = TracedPlan(space, old)

    assert true_value(space.reduced, plan.value, 3) == pytest.approx(before)
    gain = 0.8 * space.reduced.reward_range * plan.gain(other[1:2], 1)
    assert gain == pytest.approx(after - before, abs=1e-8)
    assert entropic(model, space.controller(plan.polish(GO_ON).choices, model), risk) > before


@pytest.mark.parametrize("risk", [-3, -0.05, 2])
def test_the_lanes_and_a_best_response_find_one_agents_optimum(risk):
    model = random_model(2, actions=(3,), observations=(2,), discount=0.9)
    every = deterministic_controllers(model, 2)
    best = max(entropic(model, controller, risk) for controller in every)
    space = space_for(model, (1,), risk)
    batch = LaneBatch(space, SINGLE, 2)
    batch.policy[:] = (
        np.random.default_rng(0).dirichlet(np.ones(3), (2, 3, 16)).swapaxes(2, 3).reshape(2, 9, 16)
    )
    batch.occupancy[0] = space.first[:, None]
    batch.risks = space.reduced.risk

    batch.iterate(np.zeros((4, 1)), np.ones((4, 1)))
    _, value = best_response(
        Dynamics.of(model, 0.0, risk), rules_of(every[0]), 0, Effort(Budget(None), bool)
    )

    found = max(
        entropic(model, space.controller(choices, model), risk)
        for choices in space.likeliest(batch.policy)
    )
    assert (found, value) == pytest.approx((best, best))
