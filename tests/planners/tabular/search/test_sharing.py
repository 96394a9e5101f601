import functools
import itertools
import math

import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from planners.search.loop import switched
from tests import support
from tests.support import random_controller, random_model
from tests.teams import one_sender

solve_until = functools.partial(support.solve_until, effort=1)


def test_three_agents_of_which_one_must_send_get_four_ninths():
    result = planners.solve(one_sender(3), 1, shared=True, options={"effort": 0.02})

    assert (result.value, result.estimated) == (pytest.approx(4 / 9, abs=1e-8), False)
    assert not result.optimal  # without sharing, the agents would earn 1
    assert result.controller.tables[2][0, -1, 0, 0].sum() == pytest.approx(1 / 3, abs=1e-4)


def test_groups_share_only_within_themselves():
    result = solve_until(1 - 1e-9, one_sender(3), 1, shared=[[0, 2]], memory=2)
    halves = solve_until(0.5 - 1e-8, one_sender(4), 1, shared=[[0, 2], [1, 3]])

    assert result.controller.tables[0] is result.controller.tables[2]
    assert result.controller.memory == (2, 2, 2)
    assert halves.value == pytest.approx(0.5)


def test_an_infinite_horizon_may_be_shared():
    model = dp.load(one_sender(3), 0.5)

    result = solve_until(8 / 9 - 1e-6, model, math.inf, shared=True, memory=1)

    assert result.value == pytest.approx(8 / 9, abs=1e-6)


def test_agents_that_act_alike_anyway_lose_nothing():
    assert solve_until(4.8027, "dectiger", 4, shared=True).value == pytest.approx(4.802755)


@pytest.mark.parametrize("seed", range(3))
def test_unlike_agents_get_the_best_shared_rule_on_a_grid(seed):
    model = random_model(seed, actions=(2, 2), observations=(1, 1))

    def value(chances):
        table = np.array([[[p, 1 - p]] * 2 for p in chances]).reshape(2, 2, 1, 2, 1)
        return planners.evaluate(model, dp.Controller([table, table]))

    best = max(map(value, itertools.product(np.linspace(0, 1, 9), repeat=2)))

    assert solve_until(best - 1e-7, model, 2, shared=True, memory=1).value >= best - 1e-7


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"shared": [0, 1]}, "list of groups"),
        ({"shared": "yes"}, "list of groups"),
        ({"shared": [[0, 2]]}, "numbered 0 to 1"),
        ({"shared": [[0, 1], [1]]}, "agent 1 twice"),
        ({"shared": True, "memory": [1, 2]}, "same memory"),
        ({"shared": True, "planner": "jesp"}, "cannot plan for shared"),
        ({"shared": True, "initial": random_controller(dp.load("dectiger"), 2)}, "rules differ"),
        (
            {"shared": True, "planner": lambda model, *_, **__: random_controller(model, 2)},
            "differ",
        ),
        ({"options": {"flatten": "no"}}, "true or false"),
    ],
)
def test_what_cannot_be_shared_is_named(keywords, message):
    with pytest.raises(dp.InputError, match=message):
        planners.solve("dectiger", 2, **keywords)


def test_agents_of_different_sizes_cannot_share():
    with pytest.raises(dp.InputError, match="have 2 and 3 actions"):
        planners.solve(random_model(0), 2, shared=True)


def test_a_shared_plan_that_meets_the_proven_free_optimum_is_optimal():
    result = planners.solve(dp.load("delayed-cue", params={"cues": 2, "delay": 1}), 3, shared=True)

    assert (result.value, result.optimal) == (pytest.approx(1), True)
    assert result.controller.tables[0] is result.controller.tables[1]


def test_a_shared_plan_gets_its_memory_from_best_responses():
    model = dp.load("delayed-cue", params={"cues": 3, "delay": 6})

    with switched(lambda name: name == "responses"):
        result = solve_until(1 - 1e-9, model, 8, shared=True)

    assert result.value == pytest.approx(1)
