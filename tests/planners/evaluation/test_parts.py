import math

import numpy as np
import pytest
import scipy.stats

import decpomdp_envs as dp
import planners
from decpomdp_envs.accessors import parts_of
from decpomdp_envs.controllers.masking import within_masks
from planners.inspecting.listing import listings
from tests.independent import Declarer, random_parts
from tests.support import random_controller


@pytest.mark.parametrize("seed", range(40))
def test_values_equal_those_of_the_flattened_model(seed):
    model = random_parts(seed)
    loop_to = [None, None, 0, 1][seed % 4]
    controller = random_controller(model, 3, seed=seed, zeros=seed % 3 / 2, loop_to=loop_to)
    controller = within_masks(controller, model)

    assert parts_of(model) is not None
    for metric in (None, *model.metrics):
        for horizon in (None, 2 if loop_to is None else 70):
            asked = {"metric": metric, "horizon": horizon}
            expected = planners.evaluate(model.flatten(), controller, **asked)
            assert planners.evaluate(model, controller, **asked) == pytest.approx(
                expected, abs=1e-11, rel=0
            )


@pytest.mark.parametrize("link", ["helper", "observation", "first", "terminal", "count"])
def test_one_hidden_link_is_never_taken_for_independence(link):
    declarer = Declarer(0, 1.0)
    builder = declarer.builder
    declarer.sizes = dict.fromkeys(["x", "y", "a", "b"], 2)
    shared = [declarer.helper("coin", [])] if link == "helper" else []
    counted = [declarer.sum("both", ["a", "b"])] if link == "count" else []
    for state, agent, other in (("x", "a", "y"), ("y", "b", "x")):
        builder.state(state, 2, {0: 0.4, 1: 0.6})
        builder.agent(agent, 2, 2)
        builder.transition(state, *declarer.rule([state, agent, *shared, *counted], 2))
        seen = other if (link, agent) == ("observation", "a") else state
        builder.observation(agent, *declarer.rule([f"{seen}'"], 2))
    if link == "first":
        builder.first_observation("a", ["y"], lambda y: y)
    if link == "terminal":
        builder.terminal(["x"], lambda value: value == 1)
    declarer.term(["x", "a", "y", "b"])
    model = builder.build()
    controller = random_controller(model, 3)

    assert parts_of(model) is None
    assert planners.evaluate(model, controller) == planners.evaluate(model.flatten(), controller)


def commuters(count, at_most=None):
    builder = dp.FactoredBuilder()
    names = [f"driver{k}" for k in range(count)]
    builder.count("cars", names, "drive", at_most=at_most)
    for k, name in enumerate(names):
        builder.agent(name, ["stay", "drive"], 1)
        builder.observation(name, [], lambda: 0)
        builder.reward(
            [name, "cars"], lambda action, cars, k=k: (action == "drive") * (k - cars**2)
        )
    builder.metric("jam", ["cars"], lambda cars: cars >= 30)
    return builder.build()


def driving(model, chance, stages=2):
    table = np.zeros((stages, 2, 1, 2, 1)) + np.c_[[1 - chance, chance]]
    return dp.Controller([table] * model.num_agents)


def test_a_price_that_every_agent_pays_is_exact_in_a_large_team():
    model = commuters(300, at_most=40)
    others = np.arange(300)
    squares = scipy.stats.binom.pmf(others, 299, 0.01) @ np.minimum(others + 1, 40) ** 2
    controller = driving(model, 0.01)

    assert planners.evaluate(model, controller) == pytest.approx(2 * 3 * (149.5 - squares))
    assert planners.evaluate(model, controller, metric="jam") == pytest.approx(
        2 * scipy.stats.binom.sf(29, 300, 0.01), rel=1e-9, abs=0
    )


def test_validation_confirms_a_large_team_and_notices_another_model():
    model = commuters(40, at_most=10)
    controller = driving(model, 0.2)

    assert planners.validate(model, controller, batched=True).consistent
    assert not planners.validate(
        model, controller, batched=True, simulated_model=commuters(40, at_most=8)
    ).consistent


def test_cross_play_is_exact_in_a_large_team():
    model = commuters(40)

    found = planners.cross_play(model, [driving(model, 0, 1), driving(model, 1, 1)])

    assert found.tolist() == [[0, 780 - 39**3], [-1, 780 - 40**3]]


@pytest.mark.parametrize("loop_to", [None, 1])
def test_listed_frequencies_equal_those_of_the_flattened_model(loop_to):
    model = random_parts(3, teams=(2, 1), masks=False)
    controller = random_controller(model, 3, zeros=0.8, loop_to=loop_to)

    for ours, flat in zip(
        *(listings(controller, form) for form in (model, model.flatten())), strict=True
    ):
        for lines, expected in zip(ours.stages, flat.stages, strict=True):
            assert np.array(lines) == pytest.approx(np.array(expected))


@pytest.mark.parametrize("seed", range(6))
def test_a_forbidden_action_is_refused_only_where_it_can_be_taken(seed):
    model = random_parts(seed, teams=(1, 1))
    controller = random_controller(model, 2, seed=seed, zeros=1, loop_to=0)

    def is_refused(form, horizon):
        try:
            planners.evaluate(form, controller, horizon=horizon)
        except dp.InputError as error:
            return "forbidden" in str(error)
        return False

    for horizon in (1, 2, math.inf):
        assert is_refused(model, horizon) == is_refused(model.flatten(), horizon)


def test_a_term_with_too_many_cases_falls_back_to_samples():
    builder = dp.FactoredBuilder()
    names = [f"a{k}" for k in range(12)]
    for name in names:
        builder.agent(name, 30, 1)
        builder.observation(name, [], lambda: 0)
    for k in range(3):
        builder.total(f"load{k}", names[k::3] + names[k - 1 :: 3], at_most=60)
    builder.reward(["load0", "load1", "load2"], lambda *loads: max(loads))

    assert parts_of(builder.build()) is None
