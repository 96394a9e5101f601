import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from planners.tabular.rscpi.reduction import reduce_model, true_value
from planners.tabular.search.memory import resized, tidied
from planners.tabular.search.plans import Space, TracedPlan, choices_of
from planners.tabular.search.recombination import Source, recombine
from tests.support import enumerate_returns, random_controller, random_model

GO_ON = np.zeros(1, dtype=np.int64)


def plan_of(model, controller):
    space = Space(reduce_model(model, mean_rewards=True), controller.memory)
    return TracedPlan(space, choices_of(controller, controller.stages))


def value(model, space, choices):
    return planners.evaluate(model, space.controller(choices, model))


@pytest.mark.parametrize("memory", [(3,), (2, 3), (2, 1, 2)])
def test_a_plan_has_the_value_that_enumeration_gives(memory):
    sizes = (2,) * len(memory)
    model = random_model(1, actions=sizes, observations=sizes, discount=0.8)
    controller = random_controller(model, 3, memory, zeros=1)

    plan = plan_of(model, controller)

    assert plan.space.controller(plan.choices, model) == controller
    expected = np.dot(*enumerate_returns(model, controller, 3))
    assert true_value(plan.space.reduced, plan.value, 3) == pytest.approx(expected)


def test_a_windows_gain_is_the_change_in_the_whole_value():
    model = random_model(2, discount=0.5)
    plan, other = (plan_of(model, random_controller(model, 6, seed=s, zeros=1)) for s in (0, 1))
    before = value(model, plan.space, plan.choices)

    gain = plan.gain(other.choices[2:5], 2)
    plan.replace(other.choices[2:5], 2)

    after = value(model, plan.space, plan.choices)
    assert gain * 0.5**2 * plan.space.reduced.reward_range == pytest.approx(after - before)
    assert true_value(plan.space.reduced, plan.value, 6) == pytest.approx(after)


@pytest.mark.parametrize("seed", range(10))
def test_tidying_keeps_the_value_on_the_memory_that_it_names(seed):
    model = dp.load("box-pushing") if seed % 2 else random_model(seed, zeros=0.7)
    plan = plan_of(model, random_controller(model, 5, 6, seed=seed, zeros=1))

    choices, needed = tidied(plan)

    small = Space(plan.space.reduced, needed)
    after = value(model, small, resized(choices, plan.space, needed))
    assert after == pytest.approx(value(model, plan.space, plan.choices))


def test_memory_that_changes_no_action_is_merged_away():
    model = dp.load("dectiger")
    plan = plan_of(model, random_controller(model, 5, 4, zeros=1))

    assert tidied(TracedPlan(plan.space, plan.choices % 4))[1] == (1, 1)


def test_recombination_repeats_the_best_cycle():
    model = dp.load("dectiger")
    plan = plan_of(model, planners.solve(model, 3, memory=2).controller)

    choices, _ = recombine(GO_ON, plan.space, [Source.whole(plan.choices)], 60, 40, 0)

    assert value(model, plan.space, choices) >= 20 * 5.1908125 - 1e-9
