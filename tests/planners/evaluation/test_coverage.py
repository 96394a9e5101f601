"""What `simulate` covers in our own environments, however they are wrapped."""

import gymnasium
import pytest

import decpomdp_envs as dp
import planners

TIGER = dp.load("dectiger", discount=0.5)
LISTEN = dp.Controller.from_rule(TIGER, lambda *_: "listen")


@pytest.mark.parametrize("make", [dp.parallel_env, dp.gym_env, dp.batch_env])
def test_an_estimate_counts_the_truncated_episodes(make):
    whole = planners.simulate(make(TIGER, 6), LISTEN, episodes=3)
    cut = planners.simulate(make(TIGER, 6, max_cycles=2), LISTEN, episodes=3)

    assert (whole.horizon, whole.discount, whole.cut_short) == (6, 0.5, 0)
    assert (cut.mean, cut.horizon, cut.cut_short) == (-3, 2, 3)


def test_an_estimate_on_a_model_prints_its_horizon():
    found = planners.simulate(TIGER, LISTEN, horizon=2, episodes=3)

    assert str(found).endswith("episodes=3, horizon=2, discount=0.5, cut_short=0)")


def test_an_estimate_counts_the_forbidden_actions_of_its_own_episodes():
    model = dp.DecPOMDP.from_rules(
        {0: 1.0},
        lambda state, actions: [(1.0, 0, (0,), 0.0)],
        actions=[2],
        allowed=lambda agent, observation: [0],
    )
    env = dp.gym_env(model, 3)

    for _ in range(2):
        assert planners.simulate(env, lambda _: (1,), episodes=2).forbidden_actions == 6


def test_jax_env_has_its_models_discount():
    pytest.importorskip("jax")
    env = dp.jax_env(TIGER, 10)

    for policy in (LISTEN, lambda seen: dict.fromkeys(seen, 0)):
        assert planners.simulate(env, policy, episodes=2).mean == pytest.approx(-3.99609375)


def test_infos_may_come_as_a_list():
    model = TIGER.with_metrics(steps=lambda *_: 1.0)
    env = gymnasium.wrappers.vector.DictInfoToList(dp.batch_env(model, 2, num_envs=3))

    found = planners.simulate(env, LISTEN, episodes=3)

    assert (found.mean, found.metrics) == (-3, {"steps": 1.5})


def test_a_controller_is_matched_to_the_models_order_of_observations():
    def echo(digits):
        return dp.DecPOMDP.from_rules(
            {0: 1.0},
            lambda digit, actions: [(0.5, k, (k,), float(actions[0] == digit)) for k in (0, 1)],
            actions=[2],
            observations=[digits],
            first_observations=lambda digit: {(digit,): 1},
        )

    copied = dp.Controller.from_rule(echo([1, 0]), lambda agent, stage, digit, memory: digit)
    model = echo([0, 1])
    env = dp.gym_env(model, 5)

    assert planners.simulate(model, copied, horizon=5, episodes=4).mean == 5
    assert planners.simulate(env, copied, episodes=4).mean == 5
    assert planners.validate(model, copied, horizon=5, episodes=4).mean == 5
    assert dp.ControllerPolicy(copied, env=env)(*env.reset(seed=0)) == (0,)
