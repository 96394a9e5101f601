"""Limits with two ends, their prices, and lists of models, on tasks that can be solved by hand."""

import math

import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from decpomdp_envs.accessors import contents_of
from tests.tasks import constrained_mdp, repeating

QUICK = {"effort": 0.01}


def shops(count, rent=3.0, customers=1.0):
    """Each shop may open, which costs the rent and serves some customers."""
    builder = dp.FactoredBuilder()
    for number in range(count):
        shop = f"shop{number}"
        builder.agent(shop, ["shut", "open"], 1)
        builder.observation(shop, [], lambda: 0)
        builder.state(f"weather{number}", 2, start=0)
        builder.transition(f"weather{number}", [], lambda: {0: 0.5, 1: 0.5})
        builder.reward([shop], lambda action: -rent * (action == "open"))
        builder.metric("served", [shop], lambda action: customers * (action == "open"))
    return builder.build()


def doors(count, open_door):
    """Each agent earns 3 at the open door and nothing at the other, or 2 by asking the way."""
    builder = dp.FactoredBuilder()
    for number in range(count):
        agent = f"agent{number}"
        builder.agent(agent, ["left", "right", "ask"], 1)
        builder.observation(agent, [], lambda: 0)
        builder.state(f"weather{number}", 2, start=0)
        builder.transition(f"weather{number}", [], lambda: {0: 0.5, 1: 0.5})
        builder.reward([agent], lambda action: {open_door: 3, "ask": 2}.get(action, 0))
    return builder.build()


@pytest.mark.parametrize(("count", "method"), [(1, "tables"), (12, "parts")])
def test_a_lower_limit_holds_in_the_model_where_that_is_hardest(count, method):
    models = [shops(count, rent=5.0), shops(count, customers=0.5)]
    limits = {"served": (0.6 * count, None)}

    result = planners.solve(models, 2, constraints=limits, options=QUICK)

    # The second model needs 1.2 openings a shop, and each costs 5 in the first.
    assert result.settings["method"] == method
    assert result.values == pytest.approx((-6.0 * count, -3.6 * count))
    assert [metrics["served"] for metrics in result.metrics_by_model] == pytest.approx(
        [1.2 * count, 0.6 * count]
    )
    assert result.prices == pytest.approx({"served": 10.0})
    assert planners.bound(models[1], 2, constraints=limits).upper == pytest.approx(-3.6 * count)


def test_samples_find_the_compromise_that_is_best_in_neither_model():
    models = [doors(30, "left"), doors(30, "right")]

    result = planners.solve(models, 2, options={"effort": 0.01, "flatten": False})

    assert result.estimated
    assert result.values == pytest.approx((120, 120), abs=3)


@pytest.mark.parametrize("seed", range(3))
def test_a_price_is_the_slope_of_the_optimum(seed):
    model, limits, optimum = constrained_mdp(seed, 3)
    eased = {name: limit + 1e-4 for name, limit in limits.items()}

    result = planners.solve(model, 3, constraints=limits, options=QUICK)

    slope = (planners.solve(model, 3, constraints=eased, options=QUICK).value - optimum) / 1e-4
    assert slope > 0.01
    assert result.prices["cost0"] == pytest.approx(slope, rel=1e-2)


def test_without_a_shared_coin_the_price_is_that_of_the_controller():
    def step(state, actions):
        yield 1.0, state, (0, 0), float(all(actions))

    metrics = {"work": lambda state, actions, following: sum(actions)}
    model = dp.DecPOMDP.from_rules({0: 1.0}, step, actions=[2, 2], metrics=metrics)

    result = planners.solve(model, 1, constraints={"work": 1.6}, options=QUICK)

    # Each works with probability w / 2, so the value is w² / 4. A mixture's slope would be 1 / 2.
    assert result.value == pytest.approx(0.64, abs=1e-4)
    assert result.prices["work"] == pytest.approx(0.8, abs=0.02)


def test_a_slack_limit_is_free_and_a_broken_one_has_no_price():
    slack = planners.solve(shops(1), 2, constraints={"served": 5}, options=QUICK)
    with pytest.raises(planners.Infeasible, match=r"'served' is 2, against a lower limit") as error:
        planners.solve(shops(1), 2, constraints={"served": (3, None)}, options=QUICK)

    assert slack.prices == {"served": 0.0}
    assert error.value.result.prices == {"served": None}


def test_a_file_records_both_ends(tmp_path):
    result = planners.solve(shops(1), 2, constraints={"served": (1, math.inf)}, options=QUICK)
    result.controller.save(tmp_path / "plan.json")

    record = contents_of(dp.Controller.load(tmp_path / "plan.json")).objective

    assert record.to_json() == {"constraints": {"served": [1, None]}}
    assert result.settings["constraints"] == {"served": [1, None]}


def test_evaluate_names_the_model_that_breaks_a_limit():
    models = [shops(1), shops(1, customers=0.5)]
    half = repeating(models[0], [0.5, 0.5])

    with pytest.raises(planners.Infeasible, match=r"'served' is 1, .* of 1.5 in model 1$") as error:
        planners.evaluate(models, half, horizon=4, risk=-1, constraints={"served": (1.5, 2)})

    entropic = -4 * math.log((1 + math.exp(3)) / 2)
    assert error.value.result.metrics_by_model == ({"served": 2}, {"served": 1})
    kept = planners.evaluate(models, half, horizon=4, risk=-1, constraints={"served": (1, 2)})
    assert kept == pytest.approx(entropic)


@pytest.mark.parametrize("count", [2, 12])
def test_a_response_makes_up_for_its_teammates_alone(count):
    model = shops(count)
    half = repeating(model, [0.5, 0.5])
    limits = {"served": (count + 0.7, None)}

    result = planners.best_response(model, half, 1, horizon=2, constraints=limits)

    assert result.value == pytest.approx(-3 * (count + 0.7))
    assert np.allclose(result.controller.tables[0], 0.5)
    with pytest.raises(planners.Infeasible):
        planners.best_response(model, half, horizon=2, constraints={"served": (count + 1.1, None)})


@pytest.mark.parametrize(
    ("limit", "cause"),
    [
        ((1, 2, 3), "a number, or a pair"),
        ((None, None), "both ends"),
        ((3, 1), "at least 3 and at most 1"),
        (("few", None), "the lower end of the limit on 'served'"),
        ((1, math.nan), "the upper end of the limit on 'served'"),
        ((math.inf, None), "the lower end"),
    ],
)
def test_a_bad_limit_is_refused(limit, cause):
    with pytest.raises(dp.InputError, match=cause):
        planners.solve(shops(1), 2, constraints={"served": limit})
