import math

import pytest

import decpomdp_envs as dp
import planners
from tests.memory_tasks import flipping_guess
from tests.support import random_controller, random_model, solve_until


@pytest.mark.parametrize(
    ("name", "target"), [("dectiger", 13.44), ("recycling", 31.928), ("broadcast", 9.27)]
)
def test_values_reach_the_best_known_and_equal_a_long_unrolling(name, target):
    model = dp.load(name, discount=0.9)

    result = solve_until(target, model, math.inf)

    assert result.value >= target
    assert result.controller.loop_to is not None
    assert planners.evaluate(model, result.controller, horizon=400) == pytest.approx(result.value)


def test_the_loop_is_as_short_as_the_value_allows():
    model = dp.load("recycling", discount=0.9)

    controller = planners.solve(model, math.inf, options={"effort": 0.02}).controller

    assert (controller.stages, controller.memory) == (1, (1, 1))


@pytest.mark.parametrize(("period", "memory"), [(1, 4), (3, 2)])
def test_a_period_fixes_the_stages(period, memory):
    # The best policy listens twice and opens, so memory must count where the stages do not.
    model = dp.load("dectiger", discount=0.9)

    result = solve_until(13.44, model, math.inf, memory=memory, options={"period": period})

    assert (result.controller.stages, result.controller.loop_to) == (period, 0)
    assert result.value >= 13.44


def test_a_stationary_rule_is_stochastic_where_that_is_better():
    model = flipping_guess()

    result = planners.solve(model, math.inf, memory=1, options={"period": 1, "effort": 0.01})

    assert result.value >= 4.99
    assert (result.controller.stages, result.controller.memory) == (1, (1,))


@pytest.mark.parametrize("discount", [0.0, 0.3, 0.99999])
@pytest.mark.slow
def test_any_discount_beats_acting_blindly(discount):
    model = random_model(2, discount=discount, first_observations=True)
    blind = [random_controller(model, 1, 1, seed, zeros=1, loop_to=0) for seed in range(10)]

    result = planners.solve(model, math.inf, memory=1, initial=blind[0], options={"effort": 0.05})

    assert result.value >= max(planners.evaluate(model, team) for team in blind) - 1e-9


@pytest.mark.parametrize(
    ("discount", "horizon", "keywords", "message"),
    [
        (1, math.inf, {}, "needs a discount below 1"),
        (0.9, math.inf, {"options": {"period": 0}}, "the period must be a whole number"),
        (0.9, math.inf, {"planner": "rscpi"}, "cannot plan for an infinite horizon"),
    ],
)
def test_what_cannot_have_an_infinite_horizon_is_refused(discount, horizon, keywords, message):
    with pytest.raises(dp.InputError, match=message):
        planners.solve(dp.load("dectiger", discount=discount), horizon, **keywords)


def test_a_warm_start_of_another_period_is_refused():
    model = dp.load("dectiger", discount=0.9)
    start = random_controller(model, 2, loop_to=0)

    with pytest.raises(dp.InputError, match="does not have period 1"):
        planners.solve(model, math.inf, initial=start, options={"period": 1})
