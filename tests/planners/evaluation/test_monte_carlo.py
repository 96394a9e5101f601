import math

import numpy as np
import pytest
from pettingzoo.utils.wrappers import BaseParallelWrapper

import decpomdp_envs as dp
import planners
from planners.evaluation.estimate import ReturnTally
from tests.support import enumerate_returns, random_controller, random_model


def listen(observations):
    return dict.fromkeys(observations, 0)


@pytest.mark.parametrize(
    ("horizon", "max_cycles", "expected"), [(3, None, -3.5), (9, 2, -3), (math.inf, None, -4)]
)
def test_the_teams_reward_is_discounted_and_counted_once(horizon, max_cycles, expected):
    options = {"discount": 0.5, "max_cycles": max_cycles}
    teammates = dp.Controller([np.tile([[1], [0], [0]], (1, 3, 1, 1, 1))] * 2, loop_to=0)
    for env, policy in (
        (dp.parallel_env("dectiger", horizon, **options), listen),
        (BaseParallelWrapper(dp.parallel_env("dectiger", horizon, **options)), listen),
        (dp.gym_env("dectiger", horizon, **options), lambda _: (0, 0)),
        (dp.agent_env("dectiger", horizon, teammates=teammates, **options), lambda _: 0),
    ):
        estimate = planners.simulate(env, policy, episodes=3)

        assert (estimate.mean, estimate.stderr) == (pytest.approx(expected, rel=1e-6), 0)


@pytest.mark.parametrize("view", [dp.parallel_env, dp.gym_env])
def test_a_policy_with_memory_is_reset_and_meets_its_enumerated_value(view):
    model = random_model(3, discount=0.7)
    controller = random_controller(model, 2, zeros=0.6)
    chances, returns = enumerate_returns(model, controller, 2)
    stderr = math.sqrt(chances @ (returns - chances @ returns) ** 2 / 2000)

    estimate = planners.simulate(view(model, 2), dp.ControllerPolicy(controller), episodes=2000)

    assert estimate.mean == pytest.approx(chances @ returns, abs=4 * stderr)
    assert estimate.stderr == pytest.approx(stderr, rel=0.1)
    assert estimate == planners.simulate(view(model, 2), controller, episodes=2000)


def test_a_tally_of_parts_equals_the_statistics_of_the_whole():
    returns = 1e6 + np.random.default_rng(0).normal(size=100)
    tally = ReturnTally()
    for part in np.split(returns, [1, 30]):
        tally.add(part[None], part)

    assert tally.estimate().mean == pytest.approx(returns.mean(), abs=1e-8)
    assert tally.estimate().stderr == pytest.approx(returns.std(ddof=1) / 10)


def test_one_episode_has_no_standard_error():
    assert planners.simulate(dp.parallel_env("dectiger", 2), listen, episodes=1).stderr == math.inf


@pytest.mark.parametrize(
    ("env", "policy", "message"),
    [
        ("dectiger", listen, "needs an environment"),
        (dp.aec_env("dectiger", 2), listen, "needs a parallel_env"),
        (dp.parallel_env("dectiger", 2), 3, "must be a function"),
        (dp.parallel_env("dectiger", 2), random_controller(dp.load("dectiger"), 1), "horizon 2"),
    ],
)
def test_bad_input_is_refused(env, policy, message):
    with pytest.raises(dp.InputError, match=message):
        planners.simulate(env, policy)
