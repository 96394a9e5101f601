"""A wrapper is honoured or refused, and never ignored."""

import gymnasium
import pettingzoo.utils
import pytest
from gymnasium import wrappers

import decpomdp_envs as dp
import planners
from tests.support import random_controller
from tests.tasks import courier

CONTROLLER = random_controller(dp.load("dectiger"), 20)


class Doubled(pettingzoo.utils.BaseParallelWrapper):
    def step(self, actions):
        observations, rewards, *rest = self.env.step(actions)
        return observations, {name: 2 * reward for name, reward in rewards.items()}, *rest


def listen(agent, observation, hidden):
    return [1, 0, 0], None


@pytest.mark.parametrize(
    "env",
    [
        Doubled(dp.parallel_env("dectiger", 4)),
        pettingzoo.utils.parallel_to_aec(Doubled(dp.parallel_env("dectiger", 4))),
        wrappers.OrderEnforcing(wrappers.TransformReward(dp.gym_env("dectiger", 4), abs)),
        wrappers.vector.TransformReward(dp.batch_env("dectiger", 4), abs),
    ],
)
def test_a_wrapper_that_may_change_the_task_is_refused(env):
    with pytest.raises(dp.InputError, match=r"wrapper (Doubled|TransformReward).*`rollouts`"):
        planners.rollouts(env, CONTROLLER)
    with pytest.raises(dp.InputError, match=r"env\.unwrapped"):
        planners.extract(env, listen)


@pytest.mark.parametrize(
    "env",
    [
        wrappers.RecordEpisodeStatistics(gymnasium.make("decpomdp/dectiger-v0")),
        pettingzoo.utils.BaseParallelWrapper(dp.parallel_env("dectiger", 20)),
        pettingzoo.utils.parallel_to_aec(dp.parallel_env("dectiger", 20)),
        pettingzoo.utils.aec_to_parallel(dp.aec_env("dectiger", 20)),
    ],
)
def test_a_wrapper_that_only_watches_is_accepted(env):
    assert planners.evaluate("dectiger", planners.extract(env, listen)) == -40
    assert planners.rollouts(env, CONTROLLER, episodes=2).rewards.shape == (2, 20)


@pytest.mark.parametrize(
    "env",
    [
        dp.parallel_env("dectiger", 10, max_cycles=3),
        gymnasium.make("decpomdp/dectiger-v0", max_episode_steps=3),
    ],
)
def test_episodes_that_are_cut_short_are_recorded_so_and_warned_of(env):
    recorded = planners.rollouts(env, CONTROLLER, episodes=2)

    assert (recorded.rewards.shape, recorded.terminated) == ((2, 3), False)
    with pytest.warns(UserWarning, match="horizon=3"):
        planners.extract(env, listen)


def test_simulate_honours_a_wrapper_of_the_rewards_or_refuses_it():
    def policy(observations):
        return dict.fromkeys(observations, 0)

    assert (
        planners.simulate(Doubled(dp.parallel_env("dectiger", 4)), policy, episodes=2).mean == -16
    )
    with pytest.raises(dp.InputError, match="local rewards"):
        planners.simulate(Doubled(dp.parallel_env("dectiger", 4, local_rewards=True)), policy)


def test_torchrl_finds_the_masks_of_a_parallel_env():
    torchrl_envs = pytest.importorskip("torchrl.envs")
    env = dp.parallel_env(courier(), 30)
    wrapped = torchrl_envs.PettingZooWrapper(env, use_mask=True, categorical_actions=True)

    masks = [wrapped.rollout(30)["agent", "action_mask"] for _ in range(10)]

    assert not all(mask.all() for mask in masks)
    assert env.forbidden_actions == 0
