import math

import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from tests.support import enumerate_returns, random_controller, random_model

either_way = pytest.mark.parametrize("batched", [False, True])
ONLY_CHOICE = dp.Controller([np.ones((1, 2, 1, 1, 1))], loop_to=0)


def lottery(prizes, discount=1.0):
    """One agent without a choice draws a prize at each stage, from `{prize: chance}`."""
    outcomes = [(chance, 0, (0,), prize) for prize, chance in prizes.items()]
    return dp.DecPOMDP.from_rules({0: 1}, lambda *_: outcomes, actions=[1], discount=discount)


@either_way
@pytest.mark.parametrize("first_observations", [False, True])
def test_it_reports_the_enumerated_value_and_standard_error(batched, first_observations):
    model = random_model(0, discount=0.8, first_observations=first_observations)
    controller = random_controller(model, 2, zeros=0.6)
    chances, returns = enumerate_returns(model, controller, 2)
    exact = chances @ returns

    check = planners.validate(model, controller, episodes=9000, batched=batched)

    assert check.exact == pytest.approx(exact)
    assert check.stderr == pytest.approx(math.sqrt(chances @ (returns - exact) ** 2 / 9000))
    assert 0 < abs(check.mean - exact) < 4 * check.stderr
    assert check.consistent is True


@either_way
@pytest.mark.slow
def test_a_slightly_different_environment_is_inconsistent(batched):
    fair = lottery({0: 0.5, 1: 0.5})
    bent = lottery({0: 0.49, 1: 0.51})
    settings = {"horizon": 10, "batched": batched}

    assert planners.validate(fair, ONLY_CHOICE, **settings).consistent
    assert not planners.validate(fair, ONLY_CHOICE, simulated_model=bent, **settings).consistent


def test_millions_of_episodes_show_a_difference_of_a_fifth_of_a_percent():
    fair = lottery({0: 0.5, 1: 0.5})
    bent = lottery({0: 0.498, 1: 0.502})
    settings = {"horizon": 1, "batched": True, "episodes": 4_000_000}

    assert planners.validate(fair, ONLY_CHOICE, **settings).consistent
    assert not planners.validate(fair, ONLY_CHOICE, simulated_model=bent, **settings).consistent


def test_a_rare_event_is_consistent_whether_or_not_it_occurs():
    model = lottery({0: 0.9999, -1e6: 0.0001})

    checks = [
        planners.validate(model, ONLY_CHOICE, horizon=1, episodes=400, seed=seed, batched=True)
        for seed in range(60)
    ]

    assert {check.mean for check in checks} == {0, -2500}
    assert all(check.consistent for check in checks)


@either_way
def test_a_certain_return_allows_for_rounding_and_no_more(batched):
    model = lottery({0.1: 1}, 0.99)
    other = lottery({0.1 + 1e-9: 1}, 0.99)
    settings = {"horizon": 300, "episodes": 7, "batched": batched}

    check = planners.validate(model, ONLY_CHOICE, **settings)

    assert (check.stderr, check.consistent) == (0, True)
    assert not planners.validate(model, ONLY_CHOICE, simulated_model=other, **settings).consistent


def test_a_large_offset_hides_neither_the_variance_nor_a_fault():
    model = lottery({1e9: 0.5, 1e9 + 1: 0.5})
    other = lottery({1e9: 0.45, 1e9 + 1: 0.55})
    settings = {"horizon": 4, "batched": True}

    check = planners.validate(model, ONLY_CHOICE, **settings)

    assert (check.stderr, check.consistent) == (pytest.approx(0.01), True)
    assert not planners.validate(model, ONLY_CHOICE, simulated_model=other, **settings).consistent


@either_way
@pytest.mark.parametrize("discount", [0, 0.5, 0.9])
def test_an_endless_episode_is_cut_and_the_remainder_allowed_for(batched, discount):
    model = lottery({3: 1}, discount)
    other = lottery({3.0000001: 1}, discount)
    settings = {"episodes": 3, "batched": batched}

    check = planners.validate(model, ONLY_CHOICE, **settings)

    assert check.exact == pytest.approx(3 / (1 - discount), rel=1e-12)
    assert check.mean == pytest.approx(check.exact, rel=1e-6)
    assert check.consistent
    assert not planners.validate(model, ONLY_CHOICE, simulated_model=other, **settings).consistent


def test_a_stochastic_looping_controller_is_consistent():
    model = random_model(1, discount=0.8)
    controller = random_controller(model, 3, loop_to=1)

    check = planners.validate(model, controller, batched=True, episodes=20_000)

    assert check.exact == pytest.approx(planners.evaluate(model, controller, horizon=200))
    assert abs(check.mean - check.exact) < 4 * check.stderr
    assert check.consistent


@either_way
def test_the_seed_fixes_the_result(batched):
    controller = random_controller(dp.load("dectiger"), 3)

    means = [
        planners.validate("dectiger", controller, episodes=200, seed=seed, batched=batched).mean
        for seed in (1, 1, 2)
    ]

    assert means[0] == means[1] != means[2]


@pytest.mark.parametrize("bad", [{"episodes": 0}, {"episodes": 2.5}, {"seed": -1}, {"horizon": 4}])
def test_a_bad_argument_is_named(bad):
    with pytest.raises(dp.InputError, match=next(iter(bad))):
        planners.validate("dectiger", random_controller(dp.load("dectiger"), 3), **bad)
