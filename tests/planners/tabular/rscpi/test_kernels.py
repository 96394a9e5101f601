import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from planners.tabular.rscpi.batch import LaneBatch, SizedModel
from planners.tabular.rscpi.precision import SINGLE, WIDE
from planners.tabular.rscpi.reduction import reduce_model, true_value
from tests.planners.tabular.rscpi.oracle import Oracle
from tests.support import random_controller, random_model

TEAMS = {
    "one": ({"actions": (3,), "observations": (2,)}, (3,)),
    "two": ({"actions": (2, 3), "observations": (3, 2), "first_observations": True}, (2, 1)),
    "discounted": ({"actions": (2, 2), "observations": (2, 2), "discount": 0.6}, (2, 2)),
    "three": ({"actions": (2, 2, 3), "observations": (2, 1, 2), "states": 2}, (1, 2, 1)),
}


def history(model, start, horizon, temperatures, steps, tilted=False):
    options = {"temperatures": list(temperatures), "step_sizes": steps, "tilted": tilted}
    result = planners.solve(model, horizon, planner="rscpi", initial=start, options=options)
    return [record.value for record in result.history]


def oracle_history(model, start, temperatures, steps, tilted=False):
    oracle = Oracle(model, start.tables)
    values = []
    for temperature in temperatures:
        oracle.iterate(temperature, steps, tilted)
        values.append(oracle.value())
    return values


@pytest.mark.parametrize("tilted", [False, True])
@pytest.mark.parametrize("heat", [0, 1e-9, 1e-4, 0.5, 3, 100, 1000])
@pytest.mark.parametrize("team", TEAMS)
def test_each_iteration_has_the_oracles_value(team, heat, tilted):
    shape, memory = TEAMS[team]
    model = random_model(1, **shape)
    start = random_controller(model, 4, memory, seed=2)
    temperatures = np.array([1, 1, 0.5, 0]) * heat / np.ptp(model._outcomes.reward)

    values = history(model, start, 4, temperatures, 0.4, tilted)

    expected = oracle_history(model, start, temperatures, 0.4, tilted)
    assert values == pytest.approx(expected, abs=1e-9)


def test_values_that_drift_far_apart_do_not_underflow():
    # Two worlds that never meet, one much richer: their utilities differ by exp(50 * stages left).
    rng = np.random.default_rng(0)
    worlds = np.kron(np.eye(2), np.ones((2, 2))) * rng.uniform(0.2, 1, (3, 4, 4))
    sights = np.kron(np.eye(2), [[0.8, 0.2], [0.3, 0.7]])
    model = dp.DecPOMDP.from_arrays(
        worlds / worlds.sum(axis=2, keepdims=True),
        [sights] * 3,
        rng.random((3, 4)) + np.array([0, 0, 10, 10]),
        [0.25] * 4,
        actions=[3],
        observations=[4],
    )
    start = random_controller(model, 30, 1)

    values = history(model, start, 30, [5, 5], 0.5)

    assert values == pytest.approx(oracle_history(model, start, [5, 5], 0.5), abs=1e-9)


def test_scattered_observations_match_the_oracle():
    # Each state shows one of two far-apart joint observations, so it gets a block for each.
    rng = np.random.default_rng(3)
    sights = np.zeros((4, 2, 16))
    sights[:, 0, [0, 15]], sights[:, 1, [3, 15]] = [0.7, 0.3], [0.4, 0.6]
    moves = rng.dirichlet([1, 1], (4, 2))
    model = dp.DecPOMDP.from_arrays(
        moves, sights, rng.normal(size=(4, 2)), [0.5, 0.5], actions=[2, 2], observations=[4, 4]
    )
    start = random_controller(model, 3, 2)

    values = history(model, start, 3, [2, 1, 0], 0.5)

    assert reduce_model(model, mean_rewards=True).first.size == 2 + 2 + 4
    assert values == pytest.approx(oracle_history(model, start, [2, 1, 0], 0.5), abs=1e-9)


@pytest.mark.parametrize("tilted", [False, True])
@pytest.mark.parametrize("discount", [1, 0.9])
@pytest.mark.parametrize("heat", [1e-9, 5, 1000])
@pytest.mark.slow
def test_a_long_horizon_gives_no_nan_or_overflow(heat, discount, tilted):
    model = dp.load("dectiger", discount=discount)
    options = {"temperatures": [heat / 121] * 2, "step_sizes": 0.5, "tilted": tilted}

    result = planners.solve(model, 2000, memory=1, planner="rscpi", options=options)

    assert result.history[-1].value == pytest.approx(result.value, rel=1e-10)


def test_late_stages_are_planned_however_much_they_are_discounted():
    model = dp.DecPOMDP.from_arrays(
        np.ones((2, 1, 1)), np.ones((2, 1, 1)), [[0], [1]], [1], actions=[2], observations=[1]
    )._with_discount(0.9)
    options = {"temperatures": [2.0], "step_sizes": 1}

    result = planners.solve(model, 1000, memory=1, planner="rscpi", options=options)

    assert result.controller.tables[0][1:, 0, 0, 1, 0].min() == 1


@pytest.mark.parametrize(("precision", "tolerance"), [(SINGLE, 1e-4), (WIDE, 1e-10)])
def test_each_lane_follows_its_own_temperature(precision, tolerance):
    model = random_model(4, reward_axes=2)
    start = random_controller(model, 3, 2)
    problem = SizedModel(reduce_model(model, mean_rewards=True), (2, 2))
    batch = LaneBatch(problem, precision, 3)
    rules = np.concatenate([table.reshape(3, -1) for table in start.tables], axis=1)
    precision.write(batch.policy, rules[:, :, None])
    precision.write(batch.occupancy[0], problem.first[:, None])
    heats = np.concatenate(([0], np.geomspace(0.01, 8, precision.lanes - 1)))

    batch.iterate([heats], [[0.5]])

    temperatures = heats / problem.reduced.reward_range
    expected = [oracle_history(model, start, [first], 0.5)[0] for first in temperatures]
    assert len(set(np.round(expected, 6))) > 1
    assert true_value(problem.reduced, batch.values(), 3) == pytest.approx(expected, abs=tolerance)


def test_the_kernel_leaves_denormal_numbers_working():
    problem = SizedModel(reduce_model(dp.load("dectiger"), mean_rewards=True), (1, 1))

    LaneBatch(problem, SINGLE, 1).values()

    assert np.float64(1e-308) / 1000 > 0


def test_states_that_behave_alike_become_one():
    # The agents' positions make 16 copies of each of the 27 fire levels, and influence nothing.
    assert len(reduce_model(dp.load("fire-fighting"), mean_rewards=True).state_rows) == 27
