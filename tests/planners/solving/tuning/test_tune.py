import functools
import itertools
import json
import math

import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from tests import sensors, warehouse
from tests.tasks import courier, random_task

CHANCES = {"first": [0.0, 0.5, 1.0], "second": [0.0, 0.3, 1.0]}


def mixing(agent, stage, observation, memory, *, first, second):
    chance = first if observation == agent else second
    return {0: chance, 1: 1 - chance}


def points_of(grid):
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]


def following(model, act, parameters, **length):
    return dp.Controller.from_rule(model, functools.partial(act, **parameters), **length)


def guessing(agents):
    """Each agent earns 1 for naming its own number, modulo 3."""
    builder = dp.FactoredBuilder()
    for k in range(agents):
        builder.agent(f"a{k}", 3, 1)
        builder.state(f"s{k}", 1, start=0)
        builder.transition(f"s{k}", [], lambda: 0)
        builder.observation(f"a{k}", [], lambda: 0)
        builder.reward([f"a{k}"], lambda action, k=k: float(action == k % 3))
    return builder.build()


def guess(agent, stage, observation, memory, number):
    return number


@pytest.mark.parametrize("limited", [False, True])
@pytest.mark.parametrize("seeds", [[0], [0, 1]])
@pytest.mark.parametrize(
    "measure", [{"horizon": 4}, {"horizon": 4, "risk": -1.0}, {"average": True}, {}], ids=str
)
def test_it_finds_what_a_loop_over_the_grid_finds(measure, seeds, limited):
    models = [random_task(seed, discount=0.8) for seed in seeds]
    rules = [following(models[0], mixing, point) for point in points_of(CHANCES)]
    values = [planners.evaluate(models, rule, **measure) for rule in rules]
    mean = {name: value for name, value in measure.items() if name != "risk"}
    costs = [planners.evaluate(models, rule, metric="cost", **mean) for rule in rules]
    limit = sorted(costs)[2] if limited else math.inf
    kept = [number for number, cost in enumerate(costs) if cost <= limit]
    best = max(kept, key=values.__getitem__)

    constraints = {"cost": limit} if limited else None
    result = planners.tune(models, mixing, CHANCES, constraints=constraints, **measure)

    assert result.value == pytest.approx(values[best])
    assert result.settings["parameters"] == points_of(CHANCES)[best]
    assert result.controller == rules[best]
    assert (result.settings["exhaustive"], result.settings["points"]) == (True, 9)
    assert not result.optimal


@pytest.mark.slow
@pytest.mark.parametrize(
    ("demands", "risk", "lost", "value"),
    [
        ([1], -0.05, 2.5, -87.18),
        ([0.7, 1, 1.3], 0, 5.5, -92.54),
        ([0.7, 1, 1.3], -0.05, 5.5, -97.15),
    ],
)
def test_the_best_reorder_rules_of_the_warehouse(demands, risk, lost, value):
    models = list(map(warehouse.model, demands))

    result = planners.tune(
        models, warehouse.reorder, warehouse.GRID, horizon=26, risk=risk, constraints={"lost": lost}
    )

    assert result.value == pytest.approx(value, abs=0.005)


def test_a_huge_grid_is_searched_locally_and_a_seed_repeats():
    def near(agent, stage, observation, memory, x, y):
        error = abs(x - 123_456_789) / 1e9 if agent == 0 else abs(y - 0.25)
        return {agent: 1 - error, 2: error}

    grid = {"x": range(10**9), "y": np.linspace(0, 1, 101)}
    first, second = (
        planners.tune(guessing(2), near, grid, horizon=1, options={"effort": 0.1}) for _ in range(2)
    )

    assert first.settings["parameters"] == {"x": 123_456_789, "y": 0.25}
    assert not first.settings["exhaustive"]
    assert first.settings["points"] <= 200
    assert json.dumps(first.settings) == json.dumps(second.settings)


def test_the_local_search_follows_a_limit_that_runs_obliquely():
    def pay(state, actions):
        yield 1.0, 0, (0, 0), 2 * actions[0] + actions[1]

    used = {"used": lambda state, actions, following: sum(actions)}
    model = dp.DecPOMDP.from_rules({0: 1.0}, pay, actions=[[0, 1]] * 2, metrics=used)

    def act(agent, stage, observation, memory, chance):
        return {1: chance / 32, 0: 1 - chance / 32}

    grid = {"chance": {0: range(33), 1: range(33)}}
    result = planners.tune(
        model, act, grid, horizon=1, constraints={"used": 1}, options={"effort": 0.25}
    )

    assert result.settings["parameters"] == {"chance": [32, 0]}
    assert not result.settings["exhaustive"]


def test_each_group_of_agents_gets_its_own_value():
    grid = {"number": {(0, 3): range(3), range(1, 5, 3): range(3), "a2": [0, 1]}}

    result = planners.tune(guessing(5), guess, grid, horizon=2)

    assert result.settings["parameters"] == {"number": [0, 1, 0, 0, 1]}
    assert result.value == pytest.approx(8)


def test_a_large_team_is_tuned_agent_by_agent():
    grid = {"number": {agent: range(3) for agent in range(12)}}

    result = planners.tune(guessing(12), guess, grid, horizon=1, options={"effort": 0.03})

    assert result.settings["parameters"] == {"number": [0, 1, 2] * 4}


def test_remember_gets_the_parameters_that_it_names():
    def act(agent, stage, observation, memory, *, door):
        return door if memory == "sure" else "listen"

    def remember(agent, stage, observation, memory, action, wait):
        count = 0 if memory in (None, "sure") else memory
        return "sure" if count + 1 == wait else count + 1

    grid = {"door": ["open-left"], "wait": [1, 2, 3]}
    result = planners.tune("dectiger", act, grid, remember=remember, horizon=4)

    assert result.settings["parameters"] == {"door": "open-left", "wait": 2}  # 3 opens once too
    assert result.value == pytest.approx(-2 * 3 - 15)


def test_without_a_period_the_rule_sees_every_stage():
    def act(agent, stage, observation, memory, until):
        return agent if stage < until else 2

    result = planners.tune(guessing(2), act, {"until": range(9)}, period=None, horizon=5)

    assert result.settings["parameters"] == {"until": 5}
    assert (result.controller.stages, result.controller.loop_to) == (5, None)


def test_a_point_that_never_finishes_is_passed_over():
    grid = {"number": ["go", "wait"]}

    assert planners.tune(courier(), guess, grid).value == pytest.approx(7)
    with pytest.raises(dp.InputError, match="terminal state"):
        planners.tune(courier(), guess, {"number": ["wait"]})


def test_a_sampled_value_comes_from_fresh_episodes():
    def act(agent, stage, level, memory, least):
        return "wake" if level != "start" and level >= least else "sleep"

    model = sensors.model(sensors=3)
    grid = {"least": [1, 2, 4]}
    exact = planners.tune(model, act, grid, horizon=5, constraints={"flat": 0.5})
    sampled = planners.tune(
        model, act, grid, horizon=5, constraints={"flat": 0.5}, options={"flatten": False}
    )

    assert sampled.settings["parameters"] == exact.settings["parameters"] == {"least": 2}
    assert (sampled.estimated, exact.estimated) == (True, False)
    assert 0 < abs(sampled.value - exact.value) < 4 * sampled.stderr


def test_if_no_point_keeps_the_limit_the_nearest_is_named():
    model = random_task(0)
    points = points_of(CHANCES)
    rules = [following(model, mixing, point) for point in points]
    costs = [planners.evaluate(model, rule, horizon=3, metric="cost") for rule in rules]
    nearest = points[np.argmin(costs)]

    with pytest.raises(planners.Infeasible, match="no point of the grid") as caught:
        planners.tune(model, mixing, CHANCES, horizon=3, constraints={"cost": 0.01})

    assert caught.value.result.settings["parameters"] == nearest
    assert f"first={nearest['first']}, second={nearest['second']}, 'cost' is" in str(caught.value)


def test_a_run_that_is_stopped_has_the_parameters_of_its_controller():
    model = random_task(0)
    seen = []

    def interrupting(*situation, **parameters):
        if len(seen) == 2:
            raise KeyboardInterrupt
        return mixing(*situation, **parameters)

    with pytest.raises(planners.Interrupted) as caught:
        planners.tune(model, interrupting, CHANCES, horizon=3, callback=seen.append)
    hurried = planners.tune(model, mixing, CHANCES, horizon=3, time_limit=1e-9)

    assert hurried.stopped == "time_limit"
    for result in (*seen, caught.value.result, hurried):
        assert result.controller == following(model, mixing, result.settings["parameters"])
        assert not result.settings["exhaustive"]


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ([1, 2], "must be a dict"),
        ({}, "one or more parameters"),
        ({1: [0]}, "names of parameters"),
        ({"number": 1}, "give a list of one"),
        ({"number": "012"}, "a list, a range or an array"),
        ({"number": itertools.count()}, "a list, a range or an array"),
        ({"number": range(0)}, "has no values"),
        ({"number": range(10**30)}, "larger step"),
        ({"number": {0: [0]}}, "no values for agent 1"),
        ({"number": {0: [0], (0, 1): [0]}}, "agent 0 twice"),
        ({"number": {(0, 2): [0]}}, "unknown agent 2"),
        ({"number": {(): [0]}}, "without agents"),
        ({"number": {(0, 1): []}}, r"for \(0, 1\) has no values"),
        ({"numbre": [0]}, "missing a required argument: 'number'"),
        ({"number": [0], "numbers": [0]}, "does not take; did you mean 'number'"),
        ({"number": [0, 7]}, "with number=7: agent 0 .* unknown action 7"),
    ],
)
def test_a_bad_grid_is_refused(grid, message):
    with pytest.raises(dp.InputError, match=message):
        planners.tune(guessing(2), guess, grid, horizon=1)


@pytest.mark.parametrize(
    ("act", "keywords", "message"),
    [
        (guess, {}, "with number='hurry': .* forbidden action 'hurry'"),
        (lambda *situation, number: 1 / 0, {}, "with number='hurry': .* ZeroDivisionError"),
        ("go", {}, "act must be a function"),
        (guess, {"remember": lambda: None}, "remember cannot be called"),
        (guess, {"period": None}, "without a period"),
        (guess, {"period": 0}, "^the period must be"),
        (guess, {"options": {"period": 2}}, "no option 'period'"),
    ],
)
def test_a_bad_rule_is_refused(act, keywords, message):
    with pytest.raises(dp.InputError, match=message):
        planners.tune(courier(), act, {"number": ["hurry"]}, **keywords)
