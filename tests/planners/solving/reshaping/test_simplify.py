import math

import pytest

import decpomdp_envs as dp
import planners
from benchmarks.application_models import supply_chain
from decpomdp_envs.controllers.masking import within_masks
from planners.runtime.shape import Shape
from planners.solving.reshaping.projection import Projector
from tests.planners.solving.reshaping.budgets import simplify
from tests.support import random_controller
from tests.tasks import random_task


@pytest.mark.slow
def test_a_large_loss_leaves_one_rule_and_none_keeps_the_value(cli, tmp_path):
    given = planners.solve("dectiger", 4, planner="exact").controller
    given.save(tmp_path / "c.json")
    run = ("simplify", "dectiger", tmp_path / "c.json", "--json", "--out", tmp_path / "s.json")

    kept = simplify("dectiger", given, lose=0, effort=0.05)
    short = cli(*run, "--lose", 13).json
    shown = cli("show", tmp_path / "s.json", "--model", "dectiger", "--json").json

    assert kept.value == pytest.approx(4.80275515625)
    assert kept.settings["lines"] <= kept.settings["lines_before"]
    assert (short["value"], short["lines"]) == (pytest.approx(-8), 1)  # always listen
    assert len(shown["rules"][0]) == 3
    assert "0 or more" in cli(*run, "--lose", -1).err


@pytest.mark.slow
def test_limits_and_masks_are_kept():
    model = random_task(3, masks=True)
    given = within_masks(random_controller(model, 6, memory=3), model)
    value = planners.evaluate(model, given)
    cost = planners.evaluate(model, given, metric="cost")

    result = simplify(model, given, lose=1, constraints={"cost": cost}, effort=0.1)

    plan = result.controller
    assert planners.evaluate(model, plan, horizon=6) == pytest.approx(result.value)
    assert planners.evaluate(model, plan, horizon=6, metric="cost") <= cost + 1e-9
    assert result.value >= value - 1
    assert result.settings["lines"] < result.settings["lines_before"] / 5


@pytest.mark.slow
def test_a_sampled_team_comes_to_act_alike():
    model = dp.load("fire-fighting-graph", params={"agents": 12})
    given = planners.solve(model, 6, options={"effort": 0.1})

    result = simplify(model, given.controller, lose=6, effort=0.2)

    assert result.estimated
    assert result.value > given.value - 6 - 4 * (result.stderr + given.stderr)
    assert result.settings["lines"] <= 6


@pytest.mark.slow
def test_the_supply_chain_shrinks_to_a_stationary_rule():
    model = supply_chain()
    given = planners.solve(model, 24, options={"effort": 0.1})

    def stop_when_short(result):
        if result.settings.get("lines", math.inf) <= 60:
            raise StopIteration

    lose = given.value + 89
    result = planners.simplify(model, given.controller, lose=lose, callback=stop_when_short)

    assert result.value >= -89
    assert result.settings["lines"] <= 60 < result.settings["lines_before"]


def test_rows_beyond_a_byte_are_counted_and_recorded():
    model = supply_chain()
    controller = random_controller(model, 12, zeros=1)

    chosen = planners.rollouts(dp.parallel_env(model, 12), controller, episodes=5)
    kept = Projector(model, controller, 12, 0).onto(Shape((2, 2), (), 12))

    assert (chosen.probabilities["agent_0"].argmax(axis=2) == chosen.actions["agent_0"]).all()
    assert kept.stages == 12
