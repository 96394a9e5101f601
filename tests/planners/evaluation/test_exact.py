import math

import numpy as np
import pytest
from scipy.special import logsumexp

import decpomdp_envs as dp
import planners
from planners.evaluation.exact import moments
from tests.support import enumerate_returns, random_controller, random_model

TEAMS = {
    "one agent": ({"actions": (3,), "observations": (2,)}, (2,), 3),
    "two agents": ({"actions": (2, 3), "observations": (2, 1), "states": 2}, (2, 1), 3),
    "three agents": ({"actions": (2, 1, 2), "observations": (1, 2, 2)}, (1, 2, 2), 2),
}


def listening(stages, loop_to=None):
    table = np.zeros((stages, 3, 1, 3, 1))
    table[:, :, :, 0, 0] = 1.0
    return dp.Controller([table, table], loop_to=loop_to)


@pytest.mark.parametrize("team", TEAMS)
@pytest.mark.parametrize(("discount", "observed"), [(1.0, False), (0.8, True)])
def test_value_variance_and_entropic_value_match_enumeration(team, discount, observed):
    sizes, memory, horizon = TEAMS[team]
    model = random_model(1, discount=discount, first_observations=observed, **sizes)
    controller = random_controller(model, horizon, memory, zeros=0.3)
    chances, returns = enumerate_returns(model, controller, horizon)
    mean = chances @ returns
    variance = chances @ (returns - mean) ** 2

    assert planners.evaluate(model, controller) == pytest.approx(mean, abs=1e-12)
    assert moments(model, controller, horizon) == pytest.approx(
        (mean, variance, returns.min(), returns.max()), abs=1e-12
    )
    for risk in (-1000, -2, 0.01, 1, 1000):
        expected = logsumexp(risk * returns, b=chances) / risk
        assert planners.evaluate(model, controller, risk=risk) == pytest.approx(expected, abs=1e-10)
    for risk in (1e-9, -1e-9, 1e-320):
        expected = mean + risk * variance / 2
        assert planners.evaluate(model, controller, risk=risk) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("horizon", [1, 2, 2000])
@pytest.mark.parametrize("risk", [0, 50])
def test_listening_costs_two_a_stage_at_any_risk(horizon, risk):
    value = planners.evaluate("dectiger", listening(horizon), risk=risk)
    assert value == pytest.approx(-2.0 * horizon)


def test_a_large_offset_leaves_the_variance_alone():
    def coin(state, actions):
        return [(0.5, state, (0,), 1e12), (0.5, state, (0,), 1e12 + 2)]

    model = dp.DecPOMDP.from_rules({"only": 1}, coin, actions=[1])
    assert moments(model, dp.Controller([np.ones((10, 2, 1, 1, 1))]), 10).variance == 10


def test_risk_seeking_sees_a_path_too_rare_for_a_float():
    def survive(state, actions):
        return [(0.1, 1, (0,), 1), (0.9, 0, (0,), 0)] if state else [(1, 0, (0,), 0)]

    model = dp.DecPOMDP.from_rules({1: 1}, survive, actions=[1])
    value = planners.evaluate(model, dp.Controller([np.ones((500, 2, 1, 1, 1))]), risk=100)
    assert value == pytest.approx(500 * (1 + math.log(0.1) / 100))


@pytest.mark.parametrize("loop_to", [0, 1, 2])
@pytest.mark.parametrize("zeros", [0.0, 1.0])
def test_the_endless_value_equals_a_long_unrolling(loop_to, zeros):
    model = random_model(2, discount=0.8)
    looping = random_controller(model, 3, zeros=zeros, loop_to=loop_to)
    order = [*range(loop_to), *list(range(loop_to, 3)) * 200][:200]
    unrolled = dp.Controller([table[order] for table in looping.tables])

    for risk in (0.0, 0.5):
        expected = planners.evaluate(model, unrolled, risk=risk)
        assert planners.evaluate(model, looping, risk=risk) == pytest.approx(expected, abs=1e-11)


@pytest.mark.parametrize(
    ("controller", "arguments", "message"),
    [
        (listening(3), {"horizon": 4}, "has 3 stages and does not loop"),
        (listening(3), {"horizon": 0}, "horizon .* must be a whole number"),
        (listening(3), {"horizon": 2.5}, "horizon .* must be a whole number"),
        (listening(3), {"risk": math.nan}, "risk must be a finite number"),
        (listening(1, loop_to=0), {}, "needs a discount below 1"),
        (3, {}, "expected a Controller"),
    ],
)
def test_bad_arguments_are_named(controller, arguments, message):
    with pytest.raises(dp.InputError, match=message):
        planners.evaluate("dectiger", controller, **arguments)
