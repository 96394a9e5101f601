"""Events that the episodes seldom or never show: their errors, and limits on them."""

import math

import pytest

import decpomdp_envs as dp
import planners
from planners.evaluation.extrapolation import extrapolated
from tests.tasks import racers, repeating

FAST = [1, 0]
SLOW = [0, 1]


@pytest.mark.parametrize("model", [racers(30, 1e-9), racers(2, 1e-9).flatten()])
def test_an_unseen_event_has_an_error_of_0_only_if_it_cannot_occur(model):
    fast, slow = (
        planners.simulate(model, repeating(model, chances), horizon=3) for chances in (FAST, SLOW)
    )

    assert fast.metrics == slow.metrics == {"crash": 0}
    assert 2 * fast.metric_stderr["crash"] >= 0.999 * 3 * model.num_agents * 1e-9
    assert (fast.stderr, slow.stderr, slow.metric_stderr) == (0, 0, {"crash": 0})


def test_an_unseen_event_has_an_error_under_a_function_too():
    env = dp.gym_env(racers(2, 1e-9), 3)

    assert planners.simulate(env, lambda _: (0, 0), episodes=10).metric_stderr["crash"] > 0


def test_an_unseen_penalty_gives_the_return_its_exact_error():
    outcomes = [(1 - 1e-8, 0, (0,), 0), (1e-8, 0, (0,), -1e6)]
    model = dp.DecPOMDP.from_rules({0: 1}, lambda *_: outcomes, actions=[1])

    found = planners.simulate(model, repeating(model, [1]), horizon=1, episodes=100)

    assert (found.mean, found.stderr) == (0, pytest.approx(math.sqrt(1e-8 * 1e12 / 100)))


def given(chances):
    return lambda model, horizon, **_: repeating(model, chances)


@pytest.mark.parametrize("limit", [0, 1e-5])
def test_a_limit_that_episodes_cannot_confirm_is_refused_but_not_as_infeasible(limit):
    model = racers(30, coupled=True)
    limits = {"crash": limit}

    with pytest.raises(dp.InputError, match="too few to confirm") as raised:
        planners.solve(model, 3, constraints=limits, planner=given(FAST))
    safe = planners.solve(model, 3, constraints=limits, planner=given(SLOW))

    assert not isinstance(raised.value, planners.Infeasible)
    assert (raised.value.result.value, safe.metrics) == (90, {"crash": 0})


def test_a_limit_that_episodes_show_to_be_broken_is_infeasible():
    with pytest.raises(planners.Infeasible):
        planners.solve(racers(30, 0.1, True), 3, constraints={"crash": 0}, planner=given(FAST))


@pytest.mark.slow
@pytest.mark.parametrize(("coupled", "limit", "best"), [(False, 1e-5, 10), (True, 0, 0)])
def test_a_limit_on_a_rare_event_is_kept_from_samples(coupled, limit, best):
    """Each fast decision earns 1, and crashes with a probability of at most 1e-6."""

    def stop(result):
        if result.value > 0.95 * best - 1e-9:
            raise StopIteration

    model = racers(30, coupled=coupled)
    run = {"options": {"flatten": False}, "callback": stop}

    result = planners.solve(model, 3, constraints={"crash": limit}, **run)
    check = planners.simulate(model, result.controller, episodes=5000)

    assert check.mean == pytest.approx(best, abs=4 * check.stderr)


def wearing(chance):
    """A machine earns 1 until it breaks, with this probability a step."""
    steps = {0: [(1 - chance, 0, (0,), 1), (chance, 1, (0,), 1)], 1: [(1, 1, (0,), 0)]}
    return dp.DecPOMDP.from_rules({0: 1}, lambda s, _: steps[s], actions=[1], discount=0.9999)


@pytest.mark.parametrize("chance", [0, 1e-3, 0.1])
def test_short_episodes_are_extrapolated_to_within_their_error(chance):
    model = wearing(chance)

    found = extrapolated(model, repeating(model, [1]), 1400, 200, seed=0)

    exact = 1 / (1 - 0.9999 * (1 - chance))
    assert found.mean == pytest.approx(exact, rel=1e-9, abs=3 * found.stderr)


def test_a_time_limit_shortens_infinite_episodes_and_says_so(caplog):
    model = dp.load(racers(30, coupled=True), discount=0.9999)

    result = planners.solve(model, math.inf, planner=given(FAST), time_limit=0.5)

    assert result.value == pytest.approx(30 / (1 - 0.9999))
    assert "episodes of only 1,400 decisions" in caplog.text
