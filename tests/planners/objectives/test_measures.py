"""Risk and the average reward on models that are too large for tables."""

import math

import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from planners.evaluation import limit_cycle
from planners.evaluation.sampled_risk import entropic_of, pseudo_returns
from planners.runtime.method import method_for
from planners.runtime.objective import Objective
from tests.independent import random_parts
from tests.support import random_controller

QUICK = {"effort": 0.02}


def constant(model, action, horizon=None):
    table = np.zeros((horizon or 1, len(model.observations[0]) + 1, 1, len(model.actions[0]), 1))
    table[:, :, :, action] = 1
    return dp.Controller([table] * model.num_agents, None if horizon else 0)


def bettors(agents, luck="private", edge=0.2, linked=False):
    """Each earns 0, or bets and earns `edge` plus or minus 1. `linked` rules out parts."""
    builder = dp.FactoredBuilder()
    builder.state("mood", 2, {0: 0.5, 1: 0.5})
    builder.transition("mood", [], lambda: {0: 0.5, 1: 0.5})
    builder.helper("market", 2, [], lambda: {0: 0.5, 1: 0.5})
    for k in range(agents):
        builder.agent(f"a{k}", ["keep", "bet"], 2)
        builder.observation(f"a{k}", ["mood"] * linked, lambda mood=0: {mood: 0.5, 1 - mood: 0.5})
        builder.helper(f"coin{k}", 2, [], lambda: {0: 0.5, 1: 0.5})
        coin = f"coin{k}" if luck == "private" else "market"
        builder.reward([f"a{k}", coin], lambda act, won: (act == "bet") * (edge + 2 * won - 1))
        builder.metric("bets", [f"a{k}"], lambda act: act == "bet")
    return builder.build()


def worth_of_bets(count, risk, edge=0.2):
    """The entropic value of so many bets on one coin."""
    return count * edge + math.log(math.cosh(risk * count)) / risk


def wheels(periods, leak=0.0):
    """Wheels that turn by one step. The team earns 1 when all are at 0, unless one has jammed."""
    builder = dp.FactoredBuilder()
    for k, period in enumerate(periods):
        builder.agent(f"a{k}", 1, 1)
        builder.observation(f"a{k}", [], lambda: 0)
        builder.state(f"w{k}", period + 1, 0)

        def turn(place, _, period=period):
            return period if place == period else {(place + 1) % period: 1 - leak, period: leak}

        builder.transition(f"w{k}", [f"w{k}", f"a{k}"], turn)
    builder.count("at zero", [f"w{k}" for k in range(len(periods))], 0)
    builder.reward(["at zero"], lambda count: count == len(periods))
    return builder.build()


def pumps(count, wear=0.1, linked=False):
    """A pump earns 1 while it works. A repair takes a step and costs 20, which pays in the end."""
    builder = dp.FactoredBuilder(discount=0.5)
    builder.state("mood", 2, {0: 0.5, 1: 0.5})
    builder.transition("mood", [], lambda: {0: 0.5, 1: 0.5})
    for k in range(count):
        crew, pump = f"crew{k}", f"pump{k}"
        builder.agent(crew, ["wait", "repair"], 2)
        builder.state(pump, 2, 1)
        builder.transition(
            pump,
            [pump, crew] + ["mood"] * linked,
            lambda works, act, *_: 1 if act == "repair" else works and {1: 1 - wear, 0: wear},
        )
        builder.observation(crew, [f"{pump}'"], int)
        builder.reward([pump, crew], lambda works, act: works - 0.2 / wear * (act == "repair"))
        builder.metric("repairs", [crew], lambda act: act == "repair")
    return builder.build()


def best_average(wear):
    """Of one pump: it works for 1 / wear steps, and is then repaired."""
    return (1 - 0.2) / wear / (1 / wear + 1)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("horizon", [3, math.inf])
def test_the_entropic_value_on_parts_is_that_on_tables(seed, horizon):
    model = random_parts(seed, discount=0.6, masks=False, coupled=False)
    controller = random_controller(model, 3, memory=2)
    controller = dp.Controller(controller.tables, None if horizon == 3 else 1)
    assert method_for(model, Objective(risk=1.0)).has_parts

    for keywords in ({"risk": -0.7}, {"risk": 2.0, "metric": "use"}):
        expected = planners.evaluate(model.flatten(), controller, **keywords)
        assert planners.evaluate(model, controller, **keywords) == pytest.approx(expected, 1e-9)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("few_nodes", [0, 64])
def test_the_average_on_parts_is_that_on_tables(seed, few_nodes, monkeypatch):
    monkeypatch.setattr(limit_cycle, "_FEW_NODES", few_nodes)  # with 0, the chains are followed
    model = random_parts(seed, masks=False)
    tables = random_controller(model, 3, memory=2, zeros=seed % 2).tables
    controller = dp.Controller(tables, seed % 3)

    for metric in (None, "use"):
        expected = planners.evaluate(model.flatten(), controller, average=True, metric=metric)
        found = planners.evaluate(model, controller, average=True, metric=metric)
        assert found == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("periods", [(2, 2), (2, 3), (7, 11, 4), (70, 6), (3,) * 40])
def test_parts_that_turn_are_averaged_over_their_common_cycle(periods):
    model = wheels(periods)
    found = planners.evaluate(model, constant(model, 0), average=True)
    assert found == pytest.approx(1 / math.lcm(*periods), rel=1e-12)


@pytest.mark.parametrize("periods", [(2, 3), (70, 6)])
def test_a_rare_transition_counts_in_full(periods):
    model = wheels(periods, leak=1e-30)
    assert planners.evaluate(model, constant(model, 0), average=True) == 0


def test_a_common_cycle_that_is_too_long_is_refused():
    model = wheels((7, 11, 13, 17, 19, 23, 29))
    with pytest.raises(dp.TooLargeError, match="average=True"):
        planners.evaluate(model, constant(model, 0), average=True)


def test_rewards_that_share_a_draw_have_no_exact_entropic_value():
    private, common = bettors(40), bettors(40, luck="common")
    team = constant(private, 1, horizon=2)

    assert planners.evaluate(private, team, risk=-1) == pytest.approx(80 * worth_of_bets(1, -1))
    assert "share their risks" in method_for(common, Objective(risk=-1.0)).reason
    with pytest.raises(dp.TooLargeError, match=r"depend on each other.*\.entropic\(-1\)"):
        planners.evaluate(common, team, risk=-1)
    found = planners.simulate(common, team, episodes=4000).entropic(-0.02)
    assert found.value == pytest.approx(2 * worth_of_bets(40, -0.02), abs=4 * found.stderr)


def test_the_entropic_estimate_is_unbiased_and_its_standard_error_is_true():
    samples = np.random.default_rng(0).normal(3, 2, (3000, 60))
    values, errors, _ = np.transpose([entropic_of(returns, -0.3) for returns in samples])

    assert values.mean() == pytest.approx(3 - 0.3 * 4 / 2, abs=0.012)
    assert errors.mean() == pytest.approx(values.std(), rel=0.1)


@pytest.mark.parametrize("risk", [0.0, 1e-300, -1e-12])
def test_a_slight_risk_gives_the_mean(risk):
    model = bettors(3)
    found = planners.simulate(model, constant(model, 1, horizon=2))
    assert found.entropic(risk)[:2] == pytest.approx((found.mean, found.stderr))


def test_an_estimate_that_rests_on_a_few_episodes_is_refused():
    model = bettors(40)
    found = planners.simulate(model, constant(model, 1, horizon=2))
    with pytest.raises(dp.InputError, match=r"of 1,000 episodes.*risk nearer to 0"):
        found.entropic(-1)


@pytest.mark.parametrize("risk", [-4.0, 4.0])
def test_a_search_sees_what_a_wide_spread_costs(risk):
    returns = np.random.default_rng(0).normal(0, 3, 20_000)
    assert abs(entropic_of(returns, risk).value) < 12
    assert pseudo_returns(returns, risk).mean() == pytest.approx(risk * 9 / 2, rel=0.25)


def test_a_sampled_average_leaves_out_the_start_and_parts_of_a_cycle():
    model = wheels((7, 13))
    found = planners.simulate(model, constant(model, 0), episodes=4, average=True, horizon=3000)
    assert found.mean == pytest.approx(1 / 91, rel=1e-3)

    model = pumps(2)
    found = planners.simulate(model, constant(model, 0), episodes=30, average=True)
    assert found.mean == pytest.approx(0, abs=1e-9)


def test_a_sampled_average_says_when_it_has_not_settled(caplog):
    model = pumps(4, wear=0.005)
    planners.simulate(model, constant(model, 0), episodes=200, average=True, horizon=150)
    assert "still changing after 150" in caplog.text


def test_a_sampled_average_needs_a_model_and_a_loop():
    model = pumps(2)
    with pytest.raises(dp.InputError, match="needs a model and a controller"):
        planners.simulate(dp.parallel_env(model, horizon=3), constant(model, 0), average=True)
    with pytest.raises(dp.InputError, match="loop"):
        planners.simulate(model, constant(model, 0, horizon=3), average=True)


@pytest.mark.parametrize("linked", [False, True])
@pytest.mark.parametrize(("risk", "edge", "bets"), [(-1, 0.2, 0), (-0.1, 0.2, 1), (0.2, -0.05, 1)])
def test_a_large_team_bets_only_if_that_is_worth_its_risk(linked, risk, edge, bets):
    model = bettors(40, edge=edge, linked=linked)
    result = planners.solve(model, 2, risk=risk, options=QUICK, jobs=1)

    assert result.settings["method"] == ("samples" if linked else "parts")
    assert result.metrics["bets"] == pytest.approx(80 * bets, abs=4 * linked)
    expected = result.metrics["bets"] * worth_of_bets(1, risk, edge)
    assert result.value == pytest.approx(expected, abs=1e-9 + 4 * result.stderr)
    assert result.optimal != linked


@pytest.mark.slow
def test_a_team_limits_its_bets_on_one_coin():
    """Each bet alone is worth its risk, and the best number of them is 4."""
    result = planners.solve(bettors(40, "common"), 1, risk=-0.05, options={"effort": 0.2}, jobs=1)
    assert 2 <= result.metrics["bets"] <= 6


def test_a_ruin_that_no_episode_showed_widens_the_standard_error():
    builder = dp.FactoredBuilder()
    builder.state("ruined", 2, 0)
    builder.transition("ruined", [], lambda: {0: 1 - 1e-8, 1: 1e-8})
    builder.agent("a", 1, 1)
    builder.observation("a", [], lambda: 0)
    builder.reward(["ruined'"], lambda ruined: -100 * ruined)
    model = builder.build()

    result = planners.solve(model, 1, risk=-1, options={"effort": 1e-3, "flatten": False}, jobs=1)

    exact = planners.evaluate(model, result.controller, risk=-1)
    assert result.value == 0
    assert -2 * result.stderr < exact < -80


def test_a_plan_whose_value_cannot_be_estimated_is_refused():
    with pytest.raises(dp.InputError, match="at risk 2 cannot be estimated"):
        planners.solve(bettors(40, linked=True), 4, risk=2, options=QUICK, jobs=1)


@pytest.mark.parametrize("linked", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_limit_under_a_risk_is_used_up(linked):
    model = bettors(40, linked=linked)
    result = planners.solve(model, 2, risk=-0.1, constraints={"bets": 30}, options=QUICK, jobs=1)

    assert 27 <= result.metrics["bets"] <= 30 + 1e-9
    assert result.value >= 26 * worth_of_bets(1, -0.1) - 4 * result.stderr


@pytest.mark.parametrize(
    ("linked", "wear"),
    [(False, 0.1), (False, 0.002), pytest.param(True, 0.1, marks=pytest.mark.slow)],
)
def test_the_average_repairs_what_the_discount_would_not(linked, wear):
    model = pumps(20, wear, linked)
    result = planners.solve(model, math.inf, average=True, options={"effort": 0.05}, jobs=1)

    assert result.estimated == linked
    assert result.value == pytest.approx(20 * best_average(wear), abs=1e-9 + 4 * result.stderr)


@pytest.mark.parametrize("linked", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_limit_on_an_average_is_per_decision(linked):
    model = pumps(20, linked=linked)
    limits = {"repairs": 1.0}
    result = planners.solve(model, math.inf, average=True, constraints=limits, options=QUICK)

    assert result.metrics["repairs"] <= 1 + 1e-12
    assert result.value >= (7 if linked else 7.99)  # each repair gains 8
