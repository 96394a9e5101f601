"""Stable-Baselines3's PPO with its defaults, as one network that all agents of a team share."""

import time

import numpy as np
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

import planners
from planners.learning.sb3 import act_function

COPIES = 4


class TeamSlots(DummyVecEnv):
    """Copies of a team's environment, with a slot for each agent. All get the team's reward."""

    def __init__(self, make, seed):
        self.envs = [make() for _ in range(COPIES)]
        first = self.envs[0]
        self.team = len(first.action_space)
        self.first_seed = COPIES * seed
        VecEnv.__init__(self, COPIES * self.team, first.observation_space[0], first.action_space[0])

    def get_attr(self, attr_name, indices=None):
        return [getattr(self.envs[0], attr_name)] * self.num_envs

    def reset(self):
        seeded = enumerate(self.envs, self.first_seed)
        return np.concatenate([env.reset(seed=seed)[0] for seed, env in seeded])

    def step_wait(self):
        observations = []
        rewards = []
        ends = []
        for env, actions in zip(self.envs, self.actions.reshape(COPIES, -1), strict=True):
            seen, earned, terminated, truncated, _ = env.step(tuple(actions))
            is_over = terminated or truncated
            observations += env.reset()[0] if is_over else seen
            rewards += [sum(earned)] * self.team
            ends += [is_over] * self.team
        return np.array(observations), np.array(rewards), np.array(ends), [{} for _ in ends]


def trained(make, seed, *, steps=10**12, seconds=np.inf):
    """A learner, and the steps of the environment that it has had."""
    slots = TeamSlots(make, seed)
    learner = PPO("MlpPolicy", slots, seed=seed)
    end = time.perf_counter() + seconds
    learner.learn(steps * slots.team, callback=lambda *_: time.perf_counter() < end)
    return learner, learner.num_timesteps // slots.team


def score(env, learner, episodes=500):
    """The better of its estimates with sampled actions and with its likeliest ones."""
    estimates = []
    for greedy in (False, True):
        policy = planners.ActPolicy(env, act_function(learner, env, greedy=greedy))
        estimates.append(planners.simulate(env, policy, episodes=episodes, team_reward="sum"))
    return max(estimates, key=lambda estimate: estimate.mean)
