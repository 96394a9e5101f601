"""The maintenance and traffic built-ins, against figures that others computed."""

import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from benchmarks import fatigue_counts
from benchmarks.fatigue_score import interval_rule, score
from decpomdp_envs.benchmarks import fatigue
from tests.support import random_controller

NAMES = ["k-out-of-4", "k-out-of-5", "fatigue", "traffic-lights"]
# The competition's means of 30 episodes in which no light is ever advanced.
NEVER_ADVANCING = [-76.5, -54.43, -164.1, -90.2, -122.47, -231.7, -238.07, -287.67, -263.63, -251.6]


def reacting(model, usual, **exceptions):
    """Every agent takes the `usual` action, except after the observations that are named."""
    actions = model.actions[0]
    observations = [*model.observations[0], "start"]
    table = np.eye(len(actions))[
        [actions.index(exceptions.get(observation, usual)) for observation in observations]
    ]
    return dp.Controller([table[None, :, None, :, None]] * model.num_agents, loop_to=0)


def assert_mean(model, controller, horizon, expected, errors=4):
    estimate = planners.simulate(model, controller, episodes=4000, horizon=horizon)
    assert estimate.mean == pytest.approx(expected, abs=errors * estimate.stderr)


@pytest.mark.parametrize(("needed", "cost"), [(1, 222.23), (2, 640.79), (3, 1231.83), (4, 2039.27)])
def test_four_components_that_are_left_alone(needed, cost):
    model = dp.load("k-out-of-4", 0.8, {"needed": needed})

    value = planners.evaluate(model, reacting(model, "wait"), horizon=20)

    assert value == pytest.approx(-cost, abs=0.01)


def test_a_step_costs_the_actions_one_call_out_and_the_penalty():
    params = {"components": 2, "needed": 1, "call_out": 1.5, "penalty_factor": 2}
    model = dp.load("k-out-of-4", params=params).flatten()

    rewards = model.expected_reward.reshape(3, 3, 3, 3)  # two actions, then two conditions

    assert rewards[0, 0, 1, 2] == 0
    assert rewards[1, 2, 0, 0] == pytest.approx(-50 - 3 - 1.5)
    assert rewards[2, 0, 2, 2] == pytest.approx(-5 - 1.5 - 2 * 80)


def test_a_replaced_component_wears_and_an_inspection_reads_the_new_condition():
    model = dp.load("k-out-of-4", params={"components": 1, "needed": 1}).flatten()

    replaced = {after: chance for chance, after, _, _ in model.outcomes(2, (1,))}
    inspected = {(after, seen): chance for chance, after, (seen,), _ in model.outcomes(0, (2,))}

    assert replaced == pytest.approx({0: 0.95 * 0.82, 1: 0.95 * 0.18, 2: 0.05})
    assert inspected == pytest.approx(
        {(0, 1): 0.656, (0, 2): 0.164, (1, 1): 0.018, (1, 2): 0.144, (1, 3): 0.018}
    )


@pytest.mark.parametrize(
    ("needed", "cost"), [(1, 1503.9), (2, 1502.8), (3, 1658), (4, 4040.2), (5, 23825.1)]
)
def test_five_components_that_are_replaced_on_failure(needed, cost):
    model = dp.load("k-out-of-5", 0.99, {"needed": needed})

    assert_mean(model, reacting(model, "wait", failed="replace"), 50, -cost)


@pytest.mark.parametrize(("instance", "mean"), list(enumerate(NEVER_ADVANCING, 1)))
def test_lights_that_never_advance(instance, mean):
    model = dp.load("traffic-lights", params={"instance": instance})

    estimate = planners.simulate(model, reacting(model, "hold"), episodes=500, horizon=40)

    assert estimate.mean == pytest.approx(mean, abs=3 * estimate.stderr * (500 / 30) ** 0.5)


def test_a_car_crosses_a_junction_only_on_green():
    model = dp.load("traffic-lights")  # a car waits in cell 1 of the second east road

    played = planners.rollouts(dp.parallel_env(model, 4), reacting(model, "advance"), episodes=1)

    light, cell = (
        played.states[0, :, model.variables.index(name)] for name in ("light10", "east1-2")
    )
    assert light.tolist() == [0, 1, 2, 3, 0]
    assert cell.tolist() == [0, 0, 0, 0, 1]


def test_the_shipped_counts_are_those_of_the_crack_model():
    counts = fatigue_counts.count_paths(paths=50_000, seed=1)

    cracks = fatigue.new_cracks()
    for age in range(30):
        cracks = cracks @ fatigue.growth()[age]

    assert cracks == pytest.approx(counts[-1].sum(axis=0) / 50_000, abs=0.008)
    assert fatigue.new_cracks()[:-1] == pytest.approx(
        -np.diff(np.exp(-fatigue.bin_edges())), abs=0.002
    )


def test_the_authors_heuristic_gets_its_published_score():
    found = score({"components": 5, "needed": 4}, interval_rule(5), episodes=20_000)

    assert found.mean == pytest.approx(-25.17, abs=0.25)
    assert 0.04 < found.stderr < 0.09


def test_without_repairs_the_score_and_the_model_charge_the_chance_of_failure():
    params = {"components": 3, "needed": 2}
    model = dp.load("fatigue", 0.95, params)
    cracks = fatigue.new_cracks()
    down = [0]
    for age in range(30):
        cracks = cracks @ fatigue.growth()[age]
        down.append(3 * cracks[-1] ** 2 - 2 * cracks[-1] ** 3)
    expected = -10_000 * np.diff(down) @ 0.95 ** np.arange(30)

    assert score(params, interval_rule(3, stages=()), 2) == pytest.approx((expected, 0))
    assert_mean(model, interval_rule(3, stages=()), 30, expected)


@pytest.mark.parametrize(("campaign", "inspection", "fee"), [(False, 1, 0), (True, 0.2, 5)])
def test_the_score_and_the_model_charge_random_actions_alike(campaign, inspection, fee):
    params = {"components": 6, "needed": 1, "campaign": campaign}  # all six hardly ever fail
    model = dp.load("fatigue", 0.95, params)
    table = np.broadcast_to(np.c_[[0.8, 0.15, 0.05]], (30, 4, 1, 3, 1))
    step = 6 * (0.15 * inspection + 0.05 * 20) + fee * (1 - 0.8**6)
    expected = -step * (1 - 0.95**30) / 0.05

    found = score(params, dp.Controller([table] * 6), episodes=2000)

    assert found.mean == pytest.approx(expected, abs=4 * found.stderr)
    assert_mean(model, dp.Controller([table] * 6), 30, expected)


def test_a_large_structure_has_no_more_tables_than_a_small_one():
    small, large = (
        dp.load("fatigue", params={"components": n, "needed": n - 1, "campaign": True})
        for n in (3, 60)
    )

    assert len(large._network.tables) == len(small._network.tables)


@pytest.mark.parametrize(
    ("name", "params", "message"),
    [
        ("k-out-of-4", {"components": 5}, "'components' of k-out-of-4 must be from 1 to 4"),
        ("k-out-of-4", {"components": 1}, "'needed' of k-out-of-4 is 2.*from 1 to 1"),
        ("k-out-of-4", {"call_out": -1}, "'call_out' of k-out-of-4 must be 0 or more"),
        ("k-out-of-4", {"penalty_factor": "high"}, "'penalty_factor'.*finite number"),
        ("k-out-of-5", {"needed": 6}, "'needed' of k-out-of-5 is 6.*from 1 to 5"),
        ("fatigue", {"needed": 0}, "'needed' of fatigue must be a whole number, 1 or more"),
        ("fatigue", {"campaign": "no"}, "'campaign' of fatigue must be true or false"),
        ("fatigue", {"components": 10**9}, "agents, and the limit is"),
        ("traffic-lights", {"instance": 11}, "'instance' of traffic-lights must be from 1 to 10"),
    ],
)
def test_a_bad_parameter_is_refused_by_name(name, params, message):
    with pytest.raises(dp.InputError, match=message):
        dp.load(name, params=params)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_the_jax_view_earns_what_the_others_do(name):
    jax = pytest.importorskip("jax")
    model = dp.load(name)
    horizon = 8
    count = 2000
    env = dp.jax_env(model, horizon, encoding="index")
    controller = random_controller(model, horizon, memory=1, zeros=1)
    choices = [table[:, :, 0, :, 0].argmax(axis=-1) for table in controller.tables]
    keys = jax.random.split(jax.random.key(0), (1 + horizon, count))
    step = jax.jit(jax.vmap(env.step))
    observations, state = jax.vmap(env.reset)(keys[0])
    totals = 0
    for stage in range(horizon):
        actions = {
            agent: choice[stage, observations[agent]]
            for agent, choice in zip(env.agents, choices, strict=True)
        }
        observations, state, rewards, _, _ = step(keys[1 + stage], state, actions)
        totals += np.array(rewards["agent_0"], float)

    other = planners.simulate(model, controller, episodes=count)

    assert totals.mean() == pytest.approx(other.mean, abs=4 * 2**0.5 * other.stderr + 1e-3)
