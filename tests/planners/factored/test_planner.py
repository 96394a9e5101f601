"""The planner from samples. Runs end after a fixed budget of work, and never by the clock."""

import math
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from tests.support import random_controller
from tests.teams import one_sender, random_factored, tiger_pairs

SAMPLED = {"flatten": False}


def sampled(effort, **options):
    return {**SAMPLED, "effort": effort, **options}


def pair_values(controller, horizon=None):
    tables, loop_to = controller.tables, controller.loop_to
    pairs = {
        (id(one), id(other)): dp.Controller([one, other], loop_to)
        for one, other in zip(tables[::2], tables[1::2], strict=True)
    }
    model = dp.load("dectiger", 0.9 if loop_to is not None else 1)
    return [planners.evaluate(model, pair, horizon=horizon) for pair in pairs.values()]


def test_a_small_model_is_flattened_and_its_value_is_exact():
    result = planners.solve(dp.load("fire-fighting-graph", params={"agents": 2}), 2)

    assert (result.value, result.stderr, result.estimated) == (pytest.approx(-4.394252), 0.0, False)


def test_every_pair_of_tigers_gets_the_optimum():
    result = planners.solve(tiger_pairs(12), 3, options=sampled(0.05))

    assert pair_values(result.controller) == pytest.approx(
        [5.1908125] * len(pair_values(result.controller))
    )
    assert result.estimated
    assert not result.optimal
    assert abs(result.value - 12 * 5.1908125) < 4 * result.stderr
    assert "stderr" in repr(result)


@pytest.mark.slow
def test_islands_find_the_order_that_a_long_row_needs():
    result = planners.solve(dp.load("aloha", params={"agents": 24}), 3)

    assert abs(result.value - 6 * -5.76) < 4 * result.stderr < 0.5


def test_a_seed_repeats_on_any_number_of_workers():
    model = dp.load("sysadmin", params={"agents": 7})

    one, three = (
        planners.solve(model, 3, seed=5, jobs=jobs, memory=2, options={"effort": 0.025})
        for jobs in (1, 3)
    )

    assert (one.value, one.controller) == (three.value, three.controller)
    assert one.controller.memory == (2,) * 7


@pytest.mark.slow
def test_a_seed_repeats_in_other_processes():
    model = random_factored(0)
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        apart = planners.solve(model, 2, options=SAMPLED, executor=pool)

    assert apart.controller == planners.solve(model, 2, options=SAMPLED).controller


def test_an_infinite_horizon_gives_a_short_loop():
    model = dp.load("sysadmin", 0.8, {"agents": 2})

    result = planners.solve(model, math.inf, options=sampled(0.01, period=1))

    exact = planners.evaluate(model, result.controller)
    assert (result.controller.stages, result.controller.loop_to) == (1, 0)
    assert abs(result.value - exact) < 4 * result.stderr
    assert exact > 0.95 * planners.solve_mdp(model, math.inf).value


@pytest.mark.parametrize("horizon", [3, math.inf])
def test_the_result_is_no_worse_than_the_initial_controller(horizon):
    tables = planners.solve("dectiger", 3).controller.tables
    initial = dp.Controller(list(tables) * 3, loop_to=0)
    model = dp.load(tiger_pairs(3), 0.9)

    result = planners.solve(model, horizon, initial=initial, options=sampled(1e-9))

    pair = dp.Controller(result.controller.tables[:2], result.controller.loop_to)
    before, after = (
        planners.evaluate(dp.load("dectiger", 0.9), controller, horizon=horizon)
        for controller in (dp.Controller(tables, 0), pair)
    )
    assert after >= before - 1e-9 > 0


def test_ctrl_c_and_a_tiny_time_limit_leave_a_controller_with_its_error():
    model = one_sender(40)
    calls = []

    def interrupt(result):
        calls.append(result)
        if len(calls) == 1:
            raise KeyboardInterrupt

    with pytest.raises(planners.Interrupted) as caught:
        planners.solve(model, 2, callback=interrupt, options=SAMPLED)
    hurried = planners.solve(model, 2, time_limit=1e-6, options=SAMPLED)

    assert (caught.value.result.stopped, hurried.stopped) == ("interrupted", "time_limit")
    assert all(
        result.estimated and result.controller.num_agents == 40 for result in (*calls, hurried)
    )


def test_a_shared_rule_is_stochastic_and_stored_once():
    result = planners.solve(one_sender(40), 1, shared=True, options=sampled(0.03))

    table, *others = result.controller.tables
    p = table[0, -1, 0, 0].sum()
    assert all(other is table for other in others)
    assert 40 * p * (1 - p) ** 39 > 0.97 * (39 / 40) ** 39


def test_a_users_planner_gets_the_factored_model_and_an_honest_estimate():
    model = tiger_pairs(1)
    errors = []
    controller = random_controller(dp.load("dectiger"), 2)
    exact = planners.evaluate("dectiger", controller)

    def mine(given, horizon, **_):
        assert given is model
        return dp.Controller(controller.tables)

    for seed in range(120):
        result = planners.solve(model, 2, planner=mine, seed=seed, options=SAMPLED)
        errors.append((result.value - exact) / result.stderr)

    assert 0.89 <= np.mean(np.abs(errors) < 1.96) <= 0.995


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_without_flattening_it_is_close_to_the_search_on_tables(seed):
    model = random_factored(seed, agents=3, variables=4)

    estimated = planners.solve(model, 3, options=SAMPLED)
    exact = planners.solve(model, 3)

    value = planners.evaluate(model, estimated.controller)
    assert value >= exact.value - 0.02
    assert abs(estimated.value - value) <= 4 * estimated.stderr + 1e-9


@pytest.mark.slow
def test_four_crews_reach_an_optimum_that_needs_them_all_to_move_together():
    result = planners.solve(dp.load("fire-fighting-graph", params={"agents": 4}), 4)

    assert result.value == pytest.approx(-8.000277)
