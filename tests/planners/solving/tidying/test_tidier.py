"""Tidying keeps every total, and gives the ties and the unreached rules sensible actions."""

import itertools
import math

import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from decpomdp_envs.accessors import rules_of
from decpomdp_envs.controllers.masking import has_forbidden, within_masks
from planners.runtime.objective import Objective
from planners.runtime.task import Task
from planners.solving.tidying.tidier import Tidier
from tests import sensors, warehouse
from tests.independent import random_parts
from tests.support import random_controller
from tests.tasks import courier, pumps

WAREHOUSE = warehouse.model()
SLEEP = 0


def tidier(*models, horizon=4, flatten=None):
    objective = Objective(models=models if len(models) > 1 else ())
    return Tidier(Task(models[0], horizon, objective=objective, flatten=flatten))


def actions_of(controller, agent):
    """`[stage, observation, memory]`, of deterministic rules."""
    rules = rules_of(controller)[agent]
    return rules.action.reshape(rules.stages, -1, rules.memory)


def totals(model, controller, horizon):
    metrics = (None, *model.metrics)
    return [planners.evaluate(model, controller, horizon=horizon, metric=name) for name in metrics]


def sparse_network(seed):
    """Two agents whose rules are sure or fair draws, so that ties and unreached rules abound."""
    rng = np.random.default_rng(seed)

    def table(*sizes, values):
        choices = [*range(values), {0: 0.5, 1: 0.5}]
        cases = itertools.product(*map(range, sizes))
        chosen = {case: choices[rng.integers(len(choices)) * rng.integers(2)] for case in cases}
        return lambda *case: chosen[case]

    builder = dp.FactoredBuilder(discount=0.9)
    for agent, level, other in (("a", "x", "y"), ("b", "y", "x")):
        pay = rng.random((3, 3, 2)) < 0.1
        builder.agent(agent, actions=3, observations=3)
        builder.state(level, 3, start=1)
        builder.transition(level, [agent, level], table(3, 3, values=3))
        builder.observation(agent, [level + "'"], lambda value: value)
        builder.reward([level, other], lambda *both: both[0] - 0.3 * both[1] ** 2)
        builder.reward([level, agent], lambda *case, pay=pay: float(pay[case][0]))
        builder.metric("cost", [level, agent], lambda *case, pay=pay: float(pay[case][1]))
    return builder.build()


@pytest.mark.parametrize("flatten", [None, True, False], ids=["parts", "tables", "samples"])
@pytest.mark.parametrize(("loop_to", "horizon"), [(None, 3), (1, math.inf)])
@pytest.mark.parametrize("seed", range(3))
def test_every_total_stays_in_every_model(seed, loop_to, horizon, flatten):
    models = [sparse_network(seed), sparse_network(seed + 10)][: 1 + seed % 2]
    given = random_controller(models[0], 3, memory=3, seed=seed, zeros=0.9, loop_to=loop_to)

    tidy = tidier(*models, horizon=horizon, flatten=flatten).tidied(given)

    assert tidy != given
    assert (tidy.stages, tidy.loop_to, tidy.memory) == (3, loop_to, (3, 3))
    for model in models:
        assert totals(model, tidy, horizon) == pytest.approx(totals(model, given, horizon), 1e-9)


@pytest.mark.parametrize("flatten", [True, False], ids=["tables", "samples"])
@pytest.mark.parametrize("model", [pumps(3), pumps(2, ends=True), random_parts(1)])
def test_masks_counts_and_endings_are_respected(model, flatten):
    given = within_masks(random_controller(model, 4, zeros=1), model)

    tidy = tidier(model, flatten=flatten).tidied(given)

    assert not has_forbidden(tidy, model)
    assert all(rules.deterministic for rules in rules_of(tidy))
    assert totals(model, tidy, 4) == pytest.approx(totals(model, given, 4), 1e-9)


def test_stages_after_every_episode_has_ended_act_as_the_last_one_reached():
    model = courier()

    def act(agent, stage, sky, memory):
        return "hurry" if stage > 2 and sky == "clear" else "go"

    given = dp.Controller.from_rule(model, act, horizon=6)

    tidy = tidier(model, horizon=6).tidied(given)

    assert tidy == dp.Controller.from_rule(model, lambda *_: "go", horizon=6)


def test_the_store_asks_for_no_more_than_fits_on_the_shelf():
    greedy = dp.Controller.from_rule(WAREHOUSE, lambda agent, *_: ("6", "4")[agent])

    tidy = tidier(WAREHOUSE).tidied(greedy)

    assert actions_of(tidy, 1)[0, 2:7, 0].tolist() == [4, 3, 2, 1, 0]


@pytest.mark.parametrize("weather", [False, True])
def test_a_flat_battery_is_not_woken_and_sharing_stays(weather):
    model = sensors.model(weather=weather, sensors=12)
    waking = dp.Controller.from_rule(model, lambda *_: "wake", horizon=4)

    tidy = tidier(model).tidied(waking)

    assert len({id(rules) for rules in rules_of(tidy)}) == 1
    assert (actions_of(tidy, 0)[:, :5, 0] == [SLEEP, 1, 1, 1, 1]).all()


def lamp(actions, faulty=False):
    """Lighting it pays and drains it. An empty one does nothing, unless it is `faulty`."""

    def step(charge, chosen):
        is_lit = chosen == ("light",) and charge > 0
        following = charge - 1 if is_lit else min(charge + 1, 2)
        yield 1.0, following, (following,), float(is_lit)

    def sparks(charge, chosen, following):
        return faulty and chosen == ("light",)

    return dp.DecPOMDP.from_rules(
        {2: 1.0}, step, actions=[actions], observations=[range(3)], metrics={"sparks": sparks}
    )


@pytest.mark.parametrize("actions", [["rest", "light"], ["light", "rest"]])
def test_the_action_that_does_nothing_is_found_wherever_it_is_declared(actions):
    chosen = tidier(lamp(actions)).choices([0])

    assert chosen[0].tolist() == [actions.index("rest")] * 2
    assert chosen[1].tolist() == [0, 1]


def test_actions_that_differ_in_one_metric_of_one_model_do_not_tie():
    models = [lamp(["rest", "light"], faulty) for faulty in (False, True)]

    assert tidier(*models).choices([0])[0].tolist() == [0, 1]


def test_an_unreached_observation_acts_as_at_a_stage_that_agrees():
    """At first only level 2 occurs, and then only 1 to 3. The other rules there are absurd."""
    model = sensors.model(sensors=4)

    def act(agent, stage, level, memory):
        is_reached = level != "start" and abs(level - 2) <= stage
        sensible = sensors.alternate(agent, stage, level, memory)
        return sensible if is_reached else {"wake": "sleep", "sleep": "wake"}[sensible]

    tidy = tidier(model, horizon=8).tidied(dp.Controller.from_rule(model, act, horizon=8))

    expected = dp.Controller.from_rule(model, sensors.alternate, horizon=8)
    for agent in range(4):
        assert (actions_of(tidy, agent)[:, :5] == actions_of(expected, agent)[:, :5]).all()


def test_an_observation_that_the_model_cannot_give_acts_as_its_neighbour():
    def step(wear, chosen):
        following = 0 if chosen == ("repair",) else min(wear + 1, 2)
        yield 1.0, following, (following,), -float(wear)

    declared = {"actions": [["wait", "repair"]], "observations": [[4, 0, 1, 2, 3]]}
    model = dp.DecPOMDP.from_rules({0: 1.0}, step, **declared)
    given = dp.Controller.from_rule(
        model, lambda _, __, wear, ___: "repair" if wear == 2 else "wait"
    )

    tidy = tidier(model).tidied(given)

    assert actions_of(tidy, 0)[0, :5, 0].tolist() == [1, 0, 0, 1, 1]


def test_solve_returns_a_tidy_plan_with_its_own_exact_value():
    result = planners.solve(WAREHOUSE, 5, memory=1, options={"effort": 0.01}, jobs=1)

    requests = actions_of(result.controller, 1)[:, :7, 0]
    assert (requests <= warehouse.CAPACITY - np.arange(7)).all()
    assert result.value == planners.evaluate(WAREHOUSE, result.controller)


def test_a_users_planner_gets_its_controller_back_as_it_was():
    greedy = dp.Controller.from_rule(WAREHOUSE, lambda agent, *_: ("6", "4")[agent], horizon=3)

    assert planners.solve(WAREHOUSE, 3, planner=lambda *_, **__: greedy).controller == greedy
