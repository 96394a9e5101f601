"""Planning for goals and for the average reward, against values worked out by hand or exactly."""

import math

import gymnasium
import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from planners.evaluation import infinite
from tests import rational
from tests.support import solve_until

slow = pytest.mark.slow
VIEWS = ["seen", pytest.param("blind", marks=slow), pytest.param("team", marks=slow)]


def task(rules, view, ends=True, **more):
    """`rules(place, action)` gives `(probability, next place, reward)`, for actions 0 to 2.

    A "team" of two sees nothing, like a "blind" agent, and takes action 0 unless both agree.
    Actions 1 and 2 change their meaning in every second place, so that neither does throughout.
    """
    agents = 2 if view == "team" else 1

    def step(place, actions):
        action = actions[0] if len(set(actions)) == 1 else 0
        action = -action % 3 if place in (1, 3, "rich") else action
        for chance, following, reward in rules(place, action):
            yield chance, following, (following if view == "seen" else 0,) * agents, reward

    terminal = {"terminal": lambda place: place == "goal"} if ends else {}
    return dp.DecPOMDP.from_rules({0: 1.0}, step, actions=[3] * agents, **terminal, **more)


def best_value(model, target, **keywords):
    result = solve_until(target - 1e-7, model, math.inf, effort=1, **keywords)
    average = keywords.get("average", False)
    assert result.value == planners.evaluate(model, result.controller, average=average)
    return result.value


def shortcut(place, action):
    if place == "pit":
        return [(1, "pit", 0)]
    if action == 0:
        return [(0.999, "goal", -1), (0.001, "pit", -1)]
    if action == 1 and place < 4:
        return [(1, 0, -1)]
    return [(1, "goal" if place == 19 else place + 1, -1)]


def two_routes(place, action):
    if place == "pit":
        return [(1, "pit", -1)]
    if action == 0:
        return [(1 - 1e-6, "goal", -1), (1e-6, "pit", -1)]
    return [(1, "goal", -100 / action)]


def idling(place, action):
    if action == 0:
        return [(1, place, 0)]
    if action == 1:
        return [(1, "goal", -100 if place == 0 else -1e6)]
    return [(1, "goal" if place == 4 else place + 1, -1)]


def long_wait(place, action):
    """Waiting looks free to any discount, and costs 1000 in all."""
    if action == 0:
        return [(1 - 1e-9, place, -1e-6), (1e-9, "goal", -1e-6)]
    return [(1, "goal", -10 * action)]


@pytest.mark.parametrize("view", VIEWS)
@pytest.mark.parametrize(
    ("rules", "best"), [(shortcut, -20), (two_routes, -50), (idling, -5), (long_wait, -10)]
)
def test_the_cheapest_sure_way_to_the_goal_is_found(rules, best, view):
    assert best_value(task(rules, view), best) == pytest.approx(best)


@pytest.mark.parametrize("view", VIEWS)
@pytest.mark.parametrize("chance", [1e-6, 1e-9])
def test_digging_for_a_rare_find_has_the_best_average(chance, view):
    def rules(place, action):
        if place == "rich":
            return [(1, "rich", 2 * (action != 0))]
        return [(1 - chance, 0, 0), (chance, "rich", 0)] if action == 1 else [(1, 0, 1)]

    assert best_value(task(rules, view, ends=False), 2, average=True) == pytest.approx(2)


@pytest.mark.parametrize("view", VIEWS)
def test_a_loop_that_pays_leaves_no_best_controller(view):
    def rules(place, action):
        return [(1, "pit", 0)] if place == "pit" else [(1, ("pit", "goal", 0)[action], 1)]

    with pytest.raises(dp.InputError, match="no best controller: a loop pays without end"):
        planners.solve(task(rules, view), math.inf)


@slow
def test_a_loop_that_pays_only_for_a_hidden_coin_leaves_a_best_controller():
    def step(coin, actions):
        for following in ["goal"] if actions == (2,) else [0, 1]:
            reward = -1 if following == "goal" else 1 if actions == (coin,) else -3
            yield 1 if following == "goal" else 0.5, following, (0,), reward

    model = dp.DecPOMDP.from_rules(
        {0: 0.5, 1: 0.5}, step, actions=[3], terminal=lambda place: place == "goal"
    )

    assert planners.solve(model, math.inf, options={"effort": 0.05}).value == pytest.approx(-1)


@slow
def test_a_limit_bounds_a_loop_that_pays():
    metrics = {"laps": lambda place, actions, following: following == 0}
    model = task(
        lambda _, action: [(1, 0, 2) if action else (1, "goal", 0)], "seen", metrics=metrics
    )

    result = planners.solve(model, math.inf, constraints={"laps": 50}, options={"effort": 0.05})

    assert result.value == pytest.approx(100, rel=1e-3)


@pytest.mark.parametrize("ends", [True, False])
@pytest.mark.parametrize(
    "seed", [*range(15), *(pytest.param(k, marks=slow) for k in range(15, 40))]
)
def test_planning_reaches_the_optimum_of_rational_arithmetic(seed, ends):
    moves, rewards = rational.tiny_mdp(seed, ends)
    model = rational.as_model(moves, rewards, ends, agents=1 + seed % 2)
    policies = list(rational.policies(rewards))
    # For each policy, `[state, state]`: whether it can lead from the one to the other.
    leads = {policy: rational.chain_of(moves, rewards, policy)[2] for policy in policies}
    can_end = np.zeros(rewards.shape[1], bool)
    for reachable in leads.values():
        can_end |= [reachable[row, -1].all() for row in reachable]
    safe = [policy for policy in policies if can_end[leads[policy][0]].all()]

    if ends and (not safe or max(rational.gain(moves, rewards, policy) for policy in safe) > 0):
        with pytest.raises(dp.InputError, match="no best" if safe else "may never reach"):
            planners.solve(model, math.inf)
    else:
        value_of = rational.total if ends else rational.gain
        values = [value_of(moves, rewards, policy) for policy in policies]
        best = float(max(value for value in values if value is not None))
        value = planners.solve(model, math.inf, average=not ends).value
        assert value == pytest.approx(best, rel=1e-8, abs=1e-12)


@slow
def test_an_estimate_of_the_slippery_cliff_has_a_value_near_the_true_one():
    env = gymnasium.make("CliffWalking-v1", is_slippery=True)
    model = dp.DecPOMDP.from_env(env, lambda env: env.unwrapped.s, budget=40_000)

    result = planners.solve(model, math.inf, options={"effort": 0.05})

    assert result.value == pytest.approx(-64.7, rel=0.1)


def test_a_chain_too_large_for_its_average_is_reported_as_that(monkeypatch):
    monkeypatch.setattr(infinite, "_MOST_ENTRIES", 2)

    with pytest.raises(dp.InputError, match="too large to evaluate without a discount"):
        planners.solve("dectiger", math.inf, average=True, planner="random")


@slow
def test_the_average_reward_of_dec_tiger_survives_a_gain_by_the_responses():
    assert solve_until(1.7302, "dectiger", math.inf, average=True, seed=0).value >= 1.7302
