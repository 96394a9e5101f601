"""Small environments whose best trees can be worked out by hand."""

import gymnasium
import numpy as np
from gymnasium import spaces
from pettingzoo import ParallelEnv


class Larger(gymnasium.Env):
    """Say which of two numbers is larger, four times. Guessing earns 2, and one test earns 4."""

    observation_space = spaces.Box(0, 1, (2,))
    action_space = spaces.Discrete(2)

    def __init__(self, pay=1.0):
        self.pay = pay
        self.calls = 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.stage = 0
        return self.seen(), {}

    def step(self, action):
        reward = self.pay * (action == self.numbers.argmax())
        self.stage += 1
        return self.seen(), reward, self.stage == 4, False, {}

    def seen(self):
        self.calls += 1
        self.numbers = self.np_random.random(2, np.float32)
        return self.numbers


class Unlike(ParallelEnv):
    """Each agent is paid 1 for naming the largest entry that its mask allows.

    The scout has two entries, and leaves after two steps. The others have three, one of which is
    forbidden, and stay for three. So the best team earns 8.
    """

    possible_agents = ["scout", "left", "right"]  # noqa: RUF012

    def observation_space(self, agent):
        return spaces.Dict(level=spaces.Box(0, 1, (self.action_space(agent).n,)))

    def action_space(self, agent):
        return spaces.Discrete(2 if agent == "scout" else 3)

    def reset(self, seed=None, options=None):
        self.rng = np.random.default_rng(seed)
        self.agents = list(self.possible_agents)
        self.stage = 0
        return self.seen()

    def step(self, actions):
        rewards = {}
        for agent in self.agents:
            assert self.masks[agent][actions[agent]]
            best = ((1 + self.levels[agent]) * self.masks[agent]).argmax()
            rewards[agent] = float(actions[agent] == best)
        self.stage += 1
        ends = {agent: self.stage == (2 if agent == "scout" else 3) for agent in self.agents}
        observations, infos = self.seen()
        self.agents = [agent for agent in self.agents if not ends[agent]]
        return observations, rewards, ends, dict.fromkeys(ends, False), infos

    def seen(self):
        sizes = {agent: 2 if agent == "scout" else 3 for agent in self.agents}
        self.levels = {agent: self.rng.random(size, np.float32) for agent, size in sizes.items()}
        self.masks = {
            agent: np.int8(np.arange(size) != (self.rng.integers(3) if size == 3 else -1))
            for agent, size in sizes.items()
        }
        observations = {agent: {"level": level} for agent, level in self.levels.items()}
        return observations, {agent: {"action_mask": mask} for agent, mask in self.masks.items()}
