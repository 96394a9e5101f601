"""Tasks whose observations are feature vectors, for the benchmarks and the tests of trees."""

import gymnasium
import numpy as np
from gymnasium import spaces


class NoisyCue(gymnasium.Env):
    """A cue of -1 or 1 is seen with noise, and must be named ten steps later.

    In between, the agent sees only noise, and its mask lets it only wait. So neither its last
    action nor the change of an entry can carry the cue. Guessing earns 0.5, and the sign of what
    was seen earns 0.994.
    """

    observation_space = spaces.Box(-np.inf, np.inf, (2,))
    action_space = spaces.Discrete(2)

    def __init__(self, delay=10):
        self.delay = delay

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cue = int(self.np_random.integers(2))
        self.stage = 0
        return self.seen(2 * self.cue - 1)

    def step(self, action):
        is_over = self.stage == self.delay
        self.stage += 1
        observation, info = self.seen(0)
        return observation, float(is_over and action == self.cue), is_over, False, info

    def seen(self, signal):
        observation = self.np_random.normal([signal, 0], 0.4).astype(np.float32)
        return observation, {"action_mask": np.int8([1, self.stage == self.delay])}


def foraging(name, **options):
    """A task of the package `lbforaging`."""
    return gymnasium.make(f"lbforaging:Foraging-{name}-v3", disable_env_checker=True, **options)


def cart_without_speeds():
    """POPGym's cart pole, which shows only positions."""
    return gymnasium.make("popgym:popgym-PositionOnlyCartPoleEasy-v0")


def spread():
    """Three particles should cover three landmarks."""
    from mpe2 import simple_spread_v4

    return simple_spread_v4.parallel_env()


def warehouse():
    """Two robots fetch shelves."""
    return gymnasium.make("rware:rware-tiny-2ag-v2", disable_env_checker=True)


def memory_maze():
    """MiniGrid's smallest memory task."""
    return gymnasium.make("minigrid:MiniGrid-MemoryS7-v0")


def maze_state(env):
    """All that decides the future in `memory_maze`, but for the clock in its reward."""
    maze = env.unwrapped
    return (*maze.agent_pos, maze.agent_dir, *maze.success_pos, maze.grid.get(1, 2).type)
