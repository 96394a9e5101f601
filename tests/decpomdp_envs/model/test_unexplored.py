"""What was never tried keeps no limit, and lowers no bound."""

import math

import gymnasium
import pytest

import decpomdp_envs as dp
import planners
from tests.strangers import Corridor


def trail(budget=30, pay=0.0, **settings):
    """Walking on pays `pay`, and arriving in cell 50 pays 100. The budget does not get that far."""

    def step(cell, actions, rng):
        after = cell + (actions[0] == "walk")
        return after, (0,), 100.0 if after == 50 else pay * (after - cell)

    settings |= {"actions": [["wait", "walk"]], "terminal": lambda cell: cell == 50}
    return dp.DecPOMDP.from_simulator(lambda rng: 0, step, budget=budget, **settings)


def walking(model, horizon):
    return dp.Controller([[[[[[0], [1]]]] * 2] * horizon], model=model)


@pytest.mark.parametrize("pay", [-1.0, 0.0, 1.0])
@pytest.mark.parametrize("is_added_later", [False, True])
def test_a_metric_goes_on_after_an_untried_pair(pay, is_added_later):
    metrics = {"fuel": lambda cell, actions, after: 2.0 * (actions[0] == "walk") + 0 * int(after)}
    model = (
        trail(pay=pay).with_metrics(**metrics)
        if is_added_later
        else trail(30, pay, metrics=metrics)
    )

    assert planners.evaluate(model, walking(model, 40), metric="fuel") == 80


def test_an_event_that_was_never_seen_may_follow_an_untried_pair():
    model = trail(metrics={"falls": lambda cell, actions, after: after == 35})

    assert planners.evaluate(model, walking(model, 40), metric="falls") >= 1
    assert planners.evaluate(model, walking(model, 3), metric="falls") == 0


def test_a_cost_that_only_an_untried_pair_has_is_charged():
    model = dp.DecPOMDP.from_simulator(
        lambda rng: 0,
        lambda *_: (0, (0,), 0.0),
        actions=[20],
        metrics={"wear": lambda state, actions, after: 1.0 + actions[0]},
        budget=5,
    )
    last = dp.Controller([[[[[[0]] * 19 + [[1]]]] * 2]])

    assert planners.evaluate(model, last, metric="wear") == 20


def test_the_unexplored_state_needs_no_action_at_an_observation_of_the_end():
    model = dp.DecPOMDP.from_simulator(
        lambda rng: 0,
        lambda cell, actions, rng: (cell + 1, ("on",), 0) if actions[0] else (-1, ("over",), 0),
        actions=[2],
        observations=[["over", "on"]],
        terminal=lambda cell: cell < 0,
        allowed=lambda agent, seen: [] if seen == "over" else [0, 1],
        metrics={"time": lambda *_: 1},
        budget=8,
    )
    onward = dp.Controller([[[[[[0], [1]]]] * 3] * 12])

    assert planners.evaluate(model, onward, metric="time") == 12


@pytest.mark.slow
def test_a_limit_that_no_policy_keeps_is_not_kept_by_an_untried_pair():
    model = trail(budget=6, metrics={"time": lambda *_: 1})

    with pytest.raises(planners.Infeasible):
        planners.solve(model, 8, constraints={"time": 7}, memory=1)


@pytest.mark.parametrize("suffix", [".npz", ".dpomdp"])
def test_no_sample_limits_a_reward_that_was_never_seen(tmp_path, caplog, suffix):
    dp.save(trail(50, pay=-0.1), path := tmp_path / f"trail{suffix}")

    found = planners.bound(path, 60)

    assert (found.upper, found.method, found.optimal) == (math.inf, "untried pairs", False)
    assert "max_reward" in caplog.text
    assert planners.bound(path, 1).upper == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("pay", [-1.0, 0.0])
def test_untried_pairs_pay_the_most_that_a_step_can(pay):
    model = trail(pay=pay)
    last = len(model.states) - 1
    known = min(k for k in range(last) for a in (0, 1) if model.outcomes(k, a)[0][1] == last)

    found = planners.bound(model, 60, max_reward=100, jobs=1)

    assert found.upper == pytest.approx(known * pay + (60 - known) * 100)
    assert (found.optimal, found.estimated) == (False, True)


def test_a_max_reward_below_a_sampled_one_is_refused():
    model = dp.DecPOMDP.from_env(Corridor(length=50), lambda env: env.place, budget=40)

    with pytest.raises(dp.InputError, match=r"a sampled step paid -0\.5"):
        planners.bound(model, 60, max_reward=-1)


def test_the_bound_on_a_partly_explored_taxi_is_above_its_optimum():
    name = max(env_id for env_id in gymnasium.registry if env_id.startswith("Taxi-"))
    model = dp.DecPOMDP.from_env(gymnasium.make(name), lambda env: env.unwrapped.s, budget=3000)

    assert planners.bound(model, 20).upper > 7.93
    assert 7.93 < planners.bound(model, 20, max_reward=20, time_limit=0.2, jobs=1).upper <= 400
