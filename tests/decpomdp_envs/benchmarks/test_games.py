"""The small games against their known optima, by computations that share nothing with `auto`."""

import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from tests.support import enumerate_optimum

HANABI = {"A": 2.25, "B": 1, "C": 2.5, "D": 2.5, "E": 10, "F": 7 / 3}


@pytest.mark.parametrize(
    ("name", "params", "horizon", "optimum"),
    [
        ("climbing", {}, 2, 22),
        ("penalty", {}, 2, 20),
        ("penalty", {"k": 0}, 1, 10),
        ("non-monotonic", {}, 2, 16),
        ("lever", {}, 1, 1),
        ("two-step", {}, 2, 8),
    ],
)
def test_enumeration_gives_the_reference(name, params, horizon, optimum):
    model = dp.load(name, params=params)

    assert enumerate_optimum(model, horizon) == planners.reference(model, horizon).value == optimum


@pytest.mark.parametrize(
    ("name", "params", "horizon", "optimum"),
    [
        *(("tiny-hanabi", {"game": game}, 2, optimum) for game, optimum in HANABI.items()),
        ("trade-comm", {"items": 2}, 3, 1),
    ],
)
def test_exact_search_gives_the_reference(name, params, horizon, optimum):
    model = dp.load(name, params=params)

    found = planners.solve(model, horizon, planner="exact")

    assert found.value == pytest.approx(optimum)
    assert planners.reference(model, horizon).value == pytest.approx(optimum, abs=1e-6)


@pytest.mark.parametrize(("horizon", "optimum"), [(11, 3.3), (12, 8.3), (30, 8.3)])
def test_both_switch_agents_can_arrive_by_step_12_and_no_sooner(horizon, optimum):
    known = planners.reference("switch", horizon)

    assert planners.solve_mdp("switch", horizon).value == pytest.approx(optimum)
    assert (known and known.value) == (optimum if horizon >= 12 else None)


def test_the_riddles_figures_are_those_of_its_protocols():
    three, four = (dp.load("switch-riddle", params={"agents": agents}) for agents in (3, 4))
    table = np.zeros((10, 4, 2, 3, 2))  # [stage, outside/off/on/start, has been in, action, next]
    for been in (0, 1):
        table[:, [0, 3], been, 0, been] = 1
        table[:9, [1, 2], been, 1 - been, 1] = 1
        for bulb in (0, 1):
            table[9, 1 + bulb, been, 2 * (bulb != been), 1] = 1

    value = planners.evaluate(four, dp.Controller([table] * 4))

    assert value == pytest.approx(planners.reference(four, 10).value, abs=1e-6)
    assert planners.solve_mdp(four, 10).value == pytest.approx(0.780602, abs=1e-6)
    assert planners.solve_mdp(three, 6).value == pytest.approx(540 / 729)
    assert planners.reference(three, 6).value == pytest.approx(540 / 729, abs=1e-6)


def test_a_game_is_named_by_a_letter():
    assert dp.load("tiny-hanabi", params={"game": "e"}) == dp.load("tiny-hanabi")
    with pytest.raises(dp.InputError, match="one of A, B, C, D, E, F; got 'G'"):
        dp.load("tiny-hanabi", params={"game": "G"})


def test_a_game_with_other_payoffs_has_no_reference():
    payoffs = dp.load("climbing").expected_reward + 1
    arrays = (np.ones((9, 1, 1)), np.ones((9, 1, 1)), payoffs, [1])

    assert (
        planners.reference(dp.DecPOMDP.from_arrays(*arrays, actions=[3, 3], observations=[1, 1]), 2)
        is None
    )
