"""Horizons that are too long to follow, and stages that weigh little but pay much."""

import math

import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from decpomdp_envs.accessors import parts_of
from planners.evaluation.infinite import without_remainder


def machines(step, reward, ages, discount, count=2, allowed=lambda seen: [0, 1]):
    """Machines that age by `step` whatever their crews do. The metric is being of the last age."""
    builder = dp.FactoredBuilder(discount)
    for k in range(count):
        age = f"age{k}"
        crew = f"crew{k}"
        builder.state(age, ages, 0)
        builder.agent(crew, 2, 2)
        builder.allowed(crew, allowed)
        builder.observation(crew, [], lambda: 0)
        builder.transition(age, [age], step)
        builder.reward([age], reward)
        builder.metric("worn", [age], lambda years: years == ages - 1)
    model = builder.build()
    assert count == 1 or parts_of(model) is not None
    return model


def idle(model):
    return dp.Controller.from_rule(model, lambda *_: 0)


def ageing(count=2):
    def reward(years):
        return 1 - 1e20 * (years == 400)

    return machines(lambda years: min(years + 1, 400), reward, 401, 0.9, count)


LATE = 0.9**400 / 0.1  # the weight of the stages from 400 on


def test_a_large_cost_that_comes_late_counts():
    model = ageing()

    assert planners.evaluate(model, idle(model)) == pytest.approx(2 * (10 - 1e20 * LATE))


def test_a_tiny_total_is_not_taken_for_none():
    model = ageing()

    assert planners.evaluate(model, idle(model), metric="worn") == pytest.approx(
        2 * LATE, rel=1e-12, abs=0
    )


def test_a_late_cost_counts_in_the_underlying_mdp():
    solution = planners.solve_mdp(ageing(1).flatten(), math.inf)

    assert solution.value == pytest.approx(10 - 1e20 * LATE)


def test_a_late_gamble_counts_with_its_risk():
    def step(years):
        return {400: 0.5, 401: 0.5} if years == 399 else years + (years < 399)

    model = machines(step, lambda years: -1e20 * (years == 400), 402, 0.9, count=1)

    assert planners.evaluate(model, idle(model), risk=-1) == pytest.approx(
        -1e20 * LATE + math.log(2)
    )


def test_the_cut_moves_out_until_the_remainder_is_negligible():
    def total(horizon):
        return sum(0.9**stage * (1 - 1e20 * (stage >= 400)) for stage in range(horizon))

    assert without_remainder(total, 0.9, 1e20) == pytest.approx(10 - 1e20 * LATE, rel=1e-12)


@pytest.mark.parametrize("last", [1, 200])
def test_a_rare_course_is_followed_while_the_rest_stands_still(last):
    """With probability 1e-20 a machine ages. It pays at 199, and then is renewed or stays old."""

    def step(years):
        return {0: {1: 1.0, 2: 1e-20}, 1: 1, 199: last, 200: 200}.get(years, years + 1)

    model = machines(step, lambda years: 1 - 1e25 * (years == 199), 201, 0.99)

    assert planners.evaluate(model, idle(model)) == pytest.approx(2 * (100 - 1e5 * 0.99**198))


def test_a_fading_cost_is_not_repeated_for_ever():
    def step(years):
        return [{1: 1.0, 2: 1e-20}, 1, {2: 0.99, 1: 0.01}][years]

    model = machines(step, lambda years: 1 - 1e22 * (years == 2), 3, 0.999)
    expected = 1000 - 100 * 0.999 / (1 - 0.999 * 0.99)

    assert planners.evaluate(model, idle(model)) == pytest.approx(2 * expected, rel=1e-11)


@pytest.mark.parametrize("discount", [1, 1 - 1e-9])
@pytest.mark.parametrize("period", [2, 7])
def test_a_billion_decisions_of_a_cycle_are_summed_at_once(period, discount):
    model = machines(lambda years: (years + 1) % period, lambda years: years == 0, period, discount)
    paydays = -(-(10**9 + 1) // period)
    rate = period * math.log(discount)
    expected = math.expm1(paydays * rate) / math.expm1(rate) if rate else paydays

    value = planners.evaluate(model, idle(model), horizon=10**9 + 1)

    assert value == pytest.approx(2 * expected, rel=1e-12)


def test_a_billion_decisions_of_a_random_part_with_masks_are_summed_at_once():
    def allowed(seen):
        return [1] if seen == 1 else [0, 1]  # observation 1 never occurs

    model = machines([{0: 0.9, 1: 0.1}, {0: 0.3, 1: 0.7}].__getitem__, float, 2, 1, allowed=allowed)
    always_first = dp.Controller([np.zeros((1, 3, 1, 2, 1)) + np.c_[[1, 0]]] * 2, loop_to=0)

    value = planners.evaluate(model, always_first, horizon=10**9)

    assert value == pytest.approx(2 * 0.25 * (10**9 - 1 / 0.4), rel=1e-12)


def test_a_billion_decisions_that_never_repeat_are_refused():
    model = machines([{0: 1 - 1e-9, 1: 1e-9}, 1].__getitem__, float, 2, 1)

    with pytest.raises(dp.InputError, match="shorter horizon"):
        planners.evaluate(model, idle(model), horizon=10**9)
