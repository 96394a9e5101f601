"""`simplify` and `compress` keep what a controller was planned for."""

import functools
import json
import math

import pytest

import decpomdp_envs as dp
import planners
from decpomdp_envs.accessors import contents_of, described
from decpomdp_envs.controllers.requirements import Requirements
from planners.solving.reshaping.kept_objective import checked_reshaping
from tests.planners.solving.reshaping.budgets import compress, simplify
from tests.support import random_controller
from tests.tasks import random_task

LIMITED = Requirements(constraints=(("cost", 1.0),))
RESHAPERS = {
    "simplify": functools.partial(simplify, lose=0.5, effort=0.05),
    "compress": functools.partial(compress, memory=1, effort=0.05),
}


def gamble(win=10.0):
    """Playing safe pays 1. A bet costs 1 on the metric, and pays `win` or -6, so 2 on average."""

    def step(state, actions):
        payments = [1.0] if actions == ("safe",) else [win, -6.0]
        return [(1 / len(payments), paid, ("none",), paid) for paid in payments]

    metrics = {"cost": lambda state, actions, following: actions == ("bet",)}
    return dp.DecPOMDP.from_rules({1.0: 1.0}, step, actions=[["safe", "bet"]], metrics=metrics)


def safe(record, **length):
    controller = dp.Controller.from_rule(gamble(), lambda *_: "safe", **length)
    return described(controller, objective=record)


@pytest.mark.slow
@pytest.mark.parametrize("reshape", RESHAPERS)
@pytest.mark.parametrize(
    ("objective", "value", "cost"), [({"constraints": {"cost": 1}}, 5, 1), ({"risk": -1}, 4, 0)]
)
def test_a_saved_plan_keeps_its_objective(reshape, objective, value, cost, tmp_path):
    model = gamble()
    path = tmp_path / "plan.json"
    planners.solve(model, 4, options={"effort": 0.05}, **objective).controller.save(path)

    result = RESHAPERS[reshape](model, path)

    assert json.loads(path.read_text())["objective"] == objective
    assert contents_of(result.controller).objective.to_json().items() >= objective.items()
    assert value - 0.5 <= result.value <= value + 1e-9
    assert planners.evaluate(model, result.controller, horizon=4, metric="cost") <= cost + 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("reshape", RESHAPERS)
def test_a_dropped_objective_is_no_longer_recorded(reshape):
    result = RESHAPERS[reshape](gamble(), safe(Requirements(risk=-1.0), horizon=4), risk=0)

    assert result.value == pytest.approx(8)
    assert contents_of(result.controller).objective == Requirements()


@pytest.mark.parametrize(
    ("record", "stated", "expected"),
    [
        (LIMITED, {}, {"constraints": {"cost": 1}}),
        (LIMITED, {"constraints": {"cost": 2}}, {"constraints": {"cost": 2}}),
        (LIMITED, {"constraints": {}}, {}),
        (LIMITED, {"risk": 0}, {"constraints": {"cost": 1}}),
        (LIMITED, {"risk": -1}, {"constraints": {"cost": 1}, "risk": -1}),
        (LIMITED._replace(risk=-1.0), {"risk": 0}, {"constraints": {"cost": 1}}),
        (Requirements((("cost", (1.0, 2.0)),)), {}, {"constraints": {"cost": [1, 2]}}),
        (Requirements(risk=-1.0), {"constraints": {}}, {"risk": -1}),
        (
            Requirements(risk=-1.0),
            {"constraints": {"cost": 2}},
            {"constraints": {"cost": 2}, "risk": -1},
        ),
    ],
)
def test_what_is_stated_replaces_what_is_recorded(record, stated, expected):
    reshaping = checked_reshaping(gamble(), safe(record, horizon=4), None, **stated)

    assert reshaping.objective.keywords == expected


def test_a_list_must_come_again_whatever_else_is_stated():
    planned = safe(LIMITED._replace(models=2), horizon=4)

    kept = checked_reshaping([gamble(), gamble(win=0.0)], planned, None, risk=-1).objective

    assert (len(kept.models), kept.keywords) == (2, {"constraints": {"cost": 1}, "risk": -1})
    assert checked_reshaping([gamble()], planned, None).objective.models == ()
    with pytest.raises(dp.InputError, match="worst case of 2 models"):
        checked_reshaping(gamble(), planned, None, risk=-1)


def test_a_stated_risk_does_not_silently_drop_a_recorded_average():
    with pytest.raises(dp.InputError, match=r"cannot be combined.*give average=False"):
        checked_reshaping(gamble(), safe(Requirements(average=True), period=1), None, risk=-1)


@pytest.mark.slow
@pytest.mark.parametrize("reshape", RESHAPERS)
def test_limits_risk_and_a_list_are_kept_together(reshape):
    """Each bet loses entropic value, so the best plan bets just as often as the limit demands."""
    models = [gamble(), gamble(win=0.0)]
    record = Requirements((("cost", (2.0, 3.0)),), risk=-0.5, models=2)
    schedule = ["bet", "safe", "safe", "bet"]
    betting = dp.Controller.from_rule(gamble(), lambda _, stage, *__: schedule[stage], horizon=4)
    a_bet = -2 * math.log((1 + math.exp(3)) / 2)

    result = RESHAPERS[reshape](models, described(betting, objective=record))

    plan = result.controller
    assert contents_of(plan).objective._replace(horizon=None) == record
    assert all(2 <= metrics["cost"] <= 3 for metrics in result.metrics_by_model)
    assert result.value == pytest.approx(planners.evaluate(models, plan, horizon=4, risk=-0.5))
    assert result.value == pytest.approx(2 + 2 * a_bet)


def test_a_looping_plan_keeps_the_horizon_of_its_limits():
    model = dp.load(gamble(), discount=0.9)
    looping = safe(Requirements(), period=1)
    planned = planners.solve(model, 4, planner=lambda *_, **__: looping, constraints={"cost": 1})

    assert checked_reshaping(model, planned.controller, None).horizon == 4
    assert checked_reshaping(model, planned.controller, 9).horizon == 9
    assert checked_reshaping(model, looping, None).horizon == math.inf


@pytest.mark.parametrize(
    "reshape",
    [functools.partial(planners.simplify, lose=0.5), planners.compress],
    ids=["simplify", "compress"],
)
@pytest.mark.parametrize(
    ("record", "message"),
    [
        (Requirements(models=2), "worst case of 2 models.*give them all"),
        (Requirements((("noise", 1.0),)), "'noise'.*to drop that, give constraints={}"),
        (Requirements(average=True), "does not loop.*to drop that, give average=False"),
    ],
)
def test_a_record_that_cannot_be_kept_is_refused(reshape, record, message):
    with pytest.raises(dp.InputError, match=message):
        reshape(gamble(), safe(record, horizon=4))


@pytest.mark.slow
def test_simplify_keeps_the_worst_case_of_several_models():
    models = [gamble(), gamble(win=0.0)]
    plan = planners.solve(models, 4, options={"effort": 0.05}).controller

    result = simplify(models, plan, lose=0.5, effort=0.05)

    assert result.values == pytest.approx((4, 4))
    assert contents_of(result.controller).objective.models == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seeds", "objective", "horizon"),
    [
        ([3], {"risk": -0.5}, 6),
        ([3, 4], {}, 6),
        ([3], {"average": True}, math.inf),
        ([3], {"average": True, "constraints": {"cost": 0.9}}, math.inf),
    ],
)
def test_simplify_shortens_a_plan_under_every_objective(seeds, objective, horizon):
    models = list(map(random_task, seeds))
    tables = random_controller(models[0], 6, memory=2).tables
    given = dp.Controller(tables, 0 if horizon == math.inf else None)
    measure = {name: value for name, value in objective.items() if name != "constraints"}
    value_of = functools.partial(planners.evaluate, models, horizon=horizon, **measure)

    def stop_when_short(result):
        if result.settings.get("lines", math.inf) < result.settings.get("lines_before", 0) / 5:
            raise StopIteration

    result = planners.simplify(models, given, lose=0.01, callback=stop_when_short, **objective)

    assert result.settings["lines"] < result.settings["lines_before"] / 5
    assert result.value == pytest.approx(value_of(result.controller))
    assert result.value >= value_of(given) - 0.01
