"""The local search of `simplify`, alone and among the other moves."""

import itertools

import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from planners.objectives.choice import evaluator_for
from planners.runtime.monitor import Monitor
from planners.solving.reshaping.drafts import Draft, Edit
from planners.solving.reshaping.editing import Editor
from planners.solving.reshaping.kept_objective import checked_reshaping, is_deterministic
from planners.solving.reshaping.shortest import Shortest
from tests import sensors, warehouse
from tests.planners.solving.reshaping.budgets import simplify
from tests.planners.solving.reshaping.test_kept_objective import gamble


def edited(model, given, start, period, lose, steps=300, **objective):
    """The result of one local search from `start`, for the floor that `given` sets."""
    task = checked_reshaping(model, given, None, **objective).task(seed=0)
    monitor = Monitor(evaluator_for(task))
    monitor.offer(task.initial)
    shortest = Shortest(task, monitor, lose)
    editor = Editor(task, monitor.evaluator, shortest, start, period, np.random.default_rng(0))
    for _ in itertools.islice(iter(editor.step, None), steps):
        pass
    return monitor.result("finished")


def betting(*bets):
    def act(agent, stage, observation, memory):
        return {"bet": bets[stage], "safe": 1 - bets[stage]}

    return dp.Controller.from_rule(gamble(), act, horizon=len(bets))


def test_an_edit_changes_every_lap_and_leaves_the_ending():
    loop = Draft(dp.Controller.from_rule(gamble(), lambda *_: "safe", period=2), period=2)

    draft = loop.with_ending(2, horizon=7).edited([0], Edit(1, 0, 0, choice=1))

    assert draft.rules(0).action[::2].tolist() == [0, 1, 0, 1, 0, 0, 0]
    assert draft.with_ending(1, horizon=7).rules(0).action[::2].tolist() == [0, 1, 0, 1, 0, 1, 0]
    assert draft.with_ending(0, horizon=7).controller.loop_to == 0
    assert draft.edited([0], Edit(1, 0, 0, choice=1)) is draft


def test_agents_with_quirks_come_to_share_two_rules():
    model = sensors.model(sensors=6)

    def quirky(agent, stage, level, memory):
        return "wake" if level == agent else sensors.alternate(agent, stage % 2, level, memory)

    given = dp.Controller.from_rule(model, quirky, horizon=8)

    result = edited(model, given, dp.Controller.from_rule(model, quirky, period=2), 2, lose=1)

    assert result.settings["lines"] <= 20
    assert result.value >= planners.evaluate(model, given) - 1
    assert result.value == planners.evaluate(model, result.controller, horizon=8)


def test_a_limit_that_no_price_can_meet_is_kept_deterministically():
    """All bets pay alike, so at any price the best plan makes all of them or none."""
    given = betting(0.5, 0.5, 0.5, 0.5)

    result = edited(gamble(), given, betting(1, 1, 1, 1), None, 0, constraints={"cost": (2, 2.5)})

    assert is_deterministic(result.controller)
    assert (result.value, result.metrics) == (6, {"cost": 2})


def test_a_stochastic_plan_stays_so_only_if_no_deterministic_one_is_within_reach():
    given = betting(0.5, 0, 0, 0)
    run = {"constraints": {"cost": 0.5}, "steps": 50}

    strict = edited(gamble(), given, betting(1, 0, 0, 0), None, lose=0.4, **run)
    lenient = edited(gamble(), given, betting(1, 0, 0, 0), None, lose=0.5, **run)

    assert (strict.value, is_deterministic(strict.controller)) == (4.5, False)
    assert (lenient.value, is_deterministic(lenient.controller)) == (4, True)


@pytest.mark.slow
def test_the_sensors_come_to_take_turns():
    model = sensors.model()
    given = planners.solve(model, 24, options={"effort": 0.1})
    rule = dp.Controller.from_rule(model, sensors.alternate, period=2)
    lose = given.value - planners.evaluate(model, rule, horizon=24)

    result = simplify(model, given.controller, lose=lose + 0.1, effort=0.2)

    assert result.settings["lines"] <= 20


@pytest.mark.slow
def test_the_warehouse_keeps_its_limit_with_a_stationary_rule():
    model = warehouse.model()
    given = planners.solve(model, 26, constraints={"lost": 2.5}, options={"effort": 0.03})

    result = simplify(model, given.controller, lose=given.value + 87, effort=0.1)

    assert is_deterministic(result.controller)
    assert result.settings["lines"] <= 14
    assert result.metrics["lost"] <= 2.5
    assert result.prices == {"lost": None}
