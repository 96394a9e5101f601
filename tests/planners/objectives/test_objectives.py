"""Each objective against enumeration or a linear program."""

import contextlib
import math
import pickle

import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from tests.support import solve_until
from tests.tasks import constrained_mdp, courier, deterministic_controllers, pumps, random_task

slow = pytest.mark.slow


def best_of(model, controllers, **objective):
    values = []
    for controller in controllers:
        with contextlib.suppress(dp.InputError):  # it may never finish
            values.append(planners.evaluate(model, controller, **objective))
    return max(values) - 1e-9


@pytest.mark.parametrize("planner", ["auto", "exact", "jesp", "rscpi"])
def test_every_planner_keeps_the_masks(planner):
    model = random_task(3, ends=True, masks=True)
    best = best_of(model, deterministic_controllers(model, 2))

    result = planners.solve(model, 2, planner=planner)

    assert result.value == pytest.approx(best, abs=1e-7)
    assert planners.bound(model, 2, jobs=1).upper == pytest.approx(best, abs=1e-7)
    for table, mask in zip(result.controller.tables, model.allowed, strict=True):
        assert not (table.sum(axis=(0, 2, 4)) * ~mask).any()


def test_the_underlying_mdp_takes_no_action_that_is_always_forbidden():
    model = dp.DecPOMDP.from_rules(
        {0: 1.0}, lambda place, actions: [(1, 0, (0,), -1)], actions=[2], allowed=lambda *_: [1]
    )

    assert planners.solve_mdp(model, 3).value == -3
    with pytest.raises(dp.InputError, match="forbidden joint action"):
        planners.solve_mdp(model, 3, policy=[0])


@pytest.mark.parametrize("seed", [1, *(pytest.param(seed, marks=slow) for seed in (0, 2, 3, 4))])
def test_constrained_planning_reaches_the_best_deterministic_controller(seed):
    model = random_task(seed, ends=seed == 0, masks=seed == 3)
    every = deterministic_controllers(model, 2 if seed == 1 else 3)
    values, costs = np.transpose(
        [[planners.evaluate(model, team, metric=name) for name in (None, "cost")] for team in every]
    )
    limit = (costs.min() + costs[values.argmax()]) / 2
    best = values[costs <= limit].max() - 1e-9

    result = solve_until(
        best, model, every[0].stages, memory=1, constraints={"cost": limit}, effort=1
    )

    assert best <= result.value == planners.evaluate(model, result.controller)
    assert (
        result.metrics["cost"]
        == planners.evaluate(model, result.controller, metric="cost")
        <= limit + 1e-13
    )


@pytest.mark.parametrize(
    ("horizon", "limits", "average", "memory"),
    [
        (6, 1, False, None),
        pytest.param(6, 2, False, 1, marks=slow),
        pytest.param(math.inf, 2, False, 1, marks=slow),
        pytest.param(math.inf, 1, True, None, marks=slow),
    ],
)
def test_one_agent_that_sees_the_state_reaches_the_linear_program(horizon, limits, average, memory):
    model, most, best = constrained_mdp(0, horizon, limits, average)

    result = solve_until(
        best - 1e-5,
        model,
        horizon,
        constraints=most,
        average=average,
        memory=memory,
        effort=1,
    )

    assert result.value == pytest.approx(best, abs=1e-5)
    assert all(result.metrics[name] <= most[name] for name in most)


def game(payoff, cost=None):
    """One decision of two agents with two actions each."""
    return dp.DecPOMDP.from_arrays(
        np.ones((4, 1, 1)),
        np.ones((4, 1, 1)),
        np.c_[payoff],
        [1],
        actions=[2, 2],
        observations=[1, 1],
        metrics=cost and {"cost": np.c_[cost]},
    )


@slow
@pytest.mark.parametrize("shared", [False, True])
def test_agents_share_no_coin(shared):
    """Both must dare to earn 1. With one coin, two who dare 3/4 of the time would earn 3/4."""
    model = game([0, 0, 0, 1], cost=[0, 1, 1, 2])

    result = planners.solve(model, 1, constraints={"cost": 1.5}, shared=shared)

    assert result.value == pytest.approx(0.75**2, abs=1e-4)


def test_limits_that_cannot_be_kept_raise_with_the_nearest_controller():
    model, seen = game([0, 0, 0, 1], cost=[2, 3, 1, 4]), []

    with pytest.raises(
        planners.Infeasible, match=r"'cost' is 1, against a limit of 0\.5"
    ) as raised:
        planners.solve(model, 1, constraints={"cost": 0.5}, callback=seen.append)

    assert (pickle.loads(pickle.dumps(raised.value)).result.metrics, seen) == ({"cost": 1}, [])


def test_a_limit_of_zero_is_kept_and_one_that_does_not_bind_changes_nothing():
    safe, free = (planners.solve(courier(), 4, constraints={"crash": most}) for most in (0, 1))

    assert (safe.value, safe.metrics) == (7, {"crash": 0})
    assert (free.value, free.optimal) == (pytest.approx(planners.solve(courier(), 4).value), True)


@slow
@pytest.mark.parametrize(
    ("seed", "risk", "discount"),
    [(0, -3, 1), (1, 2, 1), (2, -0.5, 0.7), (3, -30, 1), (4, 1e-9, 1), (5, -1e4, 1)],
)
def test_planning_for_risk_reaches_the_best_deterministic_controller(seed, risk, discount):
    model = random_task(seed, discount=discount, ends=seed == 0, masks=seed == 3)

    result = planners.solve(model, 3, memory=1, risk=risk)

    assert result.value >= best_of(model, deterministic_controllers(model, 3), risk=risk)
    assert result.value == planners.evaluate(model, result.controller, risk=risk)


@slow
@pytest.mark.parametrize(("horizon", "discount"), [(12, 1), (math.inf, 0.9)])
def test_a_team_that_avoids_risk_only_listens(horizon, discount):
    model = dp.load("dectiger", discount=discount)
    neutral = planners.solve(model, horizon, memory=2).controller

    result = planners.solve(model, horizon, memory=2, risk=-0.5)

    assert result.value >= -2 * (12 if discount == 1 else 10) - 1e-9
    assert result.value > planners.evaluate(model, neutral, risk=-0.5) + 10


@slow
@pytest.mark.parametrize("risk", [-2, 2])
def test_planning_for_risk_creates_memory(risk):
    model = dp.load("delayed-cue", params={"cues": 4, "delay": 20})

    assert solve_until(1 - 1e-9, model, 22, risk=risk).value == pytest.approx(1)


@slow
@pytest.mark.parametrize("seed", range(3))
def test_robust_planning_reaches_the_best_deterministic_controller(seed):
    models = [random_task(seed + 100 * k, ends=k == 1) for k in range(3)]
    best = best_of(models, deterministic_controllers(models[0], 3))

    result = solve_until(best, models, 3, memory=1, effort=1)

    assert result.values == tuple(planners.evaluate(model, result.controller) for model in models)
    assert best <= result.value == min(result.values) <= planners.bound(models, 3, jobs=1).upper


def test_the_best_worst_case_may_be_stochastic():
    result = planners.solve([game([1, 1, 0, 0]), game([0, 0, 3, 3])], 1)

    assert result.values == pytest.approx((0.75, 0.75))


@slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("average", [False, True])
def test_planning_without_a_discount_reaches_the_best_deterministic_controller(seed, average):
    model = random_task(seed, ends=not average, masks=seed == 1)
    best = best_of(model, deterministic_controllers(model, 2, loop_to=1), average=average)

    result = solve_until(best, model, math.inf, memory=1, average=average, effort=1)

    assert best <= result.value == planners.evaluate(model, result.controller, average=average)


def waiting_room(can_leave):
    def step(place, actions):
        leaves = can_leave and actions == ("leave",)
        yield 1.0, "out" if leaves else "in", (0,), -1.0 * leaves

    return dp.DecPOMDP.from_rules(
        {"in": 1.0}, step, actions=[["stay", "leave"]], states=["in", "out"], terminal="out".__eq__
    )


@slow
def test_planning_finishes_where_a_discount_would_put_that_off():
    assert planners.solve(waiting_room(True), math.inf).value == pytest.approx(-1)
    with pytest.raises(dp.InputError, match="may never reach a terminal state"):
        planners.solve(waiting_room(False), math.inf, options={"effort": 0.01})


@slow
@pytest.mark.parametrize("shared", [False, True])
def test_a_large_team_keeps_its_masks_and_a_limit_on_fresh_episodes(shared):
    model = pumps(30)

    result = planners.solve(model, 6, constraints={"power": 60}, shared=shared)
    check = planners.simulate(model, result.controller, episodes=20_000, seed=7)

    assert result.metrics["power"] + 2 * result.metric_stderr["power"] <= 60
    assert 57 < check.metrics["power"] <= 60
    assert check.mean > 0.8 * 60


@slow
def test_a_large_team_plans_for_its_terminal_states():
    """Pushing pays a little more, and ends the episode."""
    builder, crews = dp.FactoredBuilder(), [f"crew{k}" for k in range(24)]
    for crew in crews:
        builder.agent(crew, ["push", "ease"], 1)
        builder.observation(crew, [], lambda: 0)
        builder.reward([crew], lambda action: 1.0 + 0.1 * (action == "push"))
    builder.count("pushing", crews, "push", at_most=1)
    builder.state("burst", 2, start=0)
    builder.transition("burst", ["pushing"], lambda pushing: pushing)
    builder.terminal(["burst"], bool)

    assert planners.solve(builder.build(), 4).value >= 4 * 24


@pytest.mark.parametrize(
    ("model", "horizon", "keywords", "cause"),
    [
        ("dectiger", math.inf, {"risk": 1, "average": True}, "risk and average cannot"),
        ("dectiger", 3, {"average": True}, "needs an infinite horizon"),
        (courier(), math.inf, {"average": True}, "terminal states"),
        (courier(), math.inf, {"risk": -1}, "no discount"),
        (courier(), 3, {"constraints": {"crush": 1}}, "did you mean 'crash'"),
        (courier(), 3, {"constraints": {"crash": "low"}}, "the limit on 'crash'"),
        (courier(), 3, {"constraints": [0.1]}, "must be a dict"),
        (["dectiger", "broadcast"], 3, {}, "differ in their actions of agent 0"),
        (["dectiger", dp.load("dectiger", discount=0.5)], 3, {}, "differ in their discount"),
        ([], 3, {}, "list of models is empty"),
        ("dectiger", 3, {"risk": 1, "planner": "jesp"}, "'jesp' cannot plan for risk"),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(model, horizon, keywords, cause):
    with pytest.raises(dp.InputError, match=cause):
        planners.solve(model, horizon, **keywords)


@pytest.mark.parametrize(
    ("model", "horizon", "keywords"),
    [
        ("dectiger", 3, {"risk": 1}),
        ("dectiger", math.inf, {"average": True}),
        (courier(), math.inf, {}),
    ],
)
def test_bound_refuses_an_objective_that_may_exceed_it(model, horizon, keywords):
    with pytest.raises(dp.InputError, match="there is no upper bound"):
        planners.bound(model, horizon, **keywords)


def test_the_optimum_of_the_mean_is_only_a_bound_under_risk():
    found = planners.bound("dectiger", 2, risk=-1, jobs=1)

    assert (found.upper, found.optimal) == (pytest.approx(-4), False)


@pytest.mark.parametrize("model", [courier(), pumps(30)])
def test_a_horizon_that_cannot_fit_in_memory_is_refused_under_constraints(model):
    with pytest.raises(dp.TooLargeError, match=r"planning .* needs about"):
        planners.solve(model, 10**10, constraints={model.metrics[0]: 1})
