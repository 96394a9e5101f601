"""Small environments that know nothing of this library."""

from typing import ClassVar

import gymnasium
import numpy as np
import pettingzoo
from gymnasium import spaces


class Guess(gymnasium.Env):
    """A hint of the prize's door comes with `reset`. It draws from NumPy's global generator."""

    action_space, observation_space = spaces.Discrete(3, start=1), spaces.Box(0, 3, (1,))
    calls = 0

    def reset(self, *, seed=None, options=None):
        self.door, self.calls = np.random.randint(1, 4), self.calls + 1  # noqa: NPY002
        hint = self.door if np.random.random() < 0.6 else np.random.randint(1, 4)  # noqa: NPY002
        return np.array([hint], np.float32), {}

    def step(self, action):
        self.calls += 1
        return np.zeros(1, np.float32), float(action == self.door), True, False, {}


class Relay(pettingzoo.ParallelEnv):
    """The scout sees a colour, may signal it once, and leaves. The runner must then name it."""

    metadata: ClassVar = {"name": "relay"}
    possible_agents: ClassVar = ["the scout", "the runner"]

    def action_space(self, agent):
        return spaces.Discrete(3)

    def state(self):
        return np.array([self.colour, self.flag, self.stage])

    def reset(self, seed=None, options=None):
        self.rng = self.rng if seed is None else np.random.default_rng(seed)
        self.agents, self.colour, self.flag, self.stage = (
            self.possible_agents[:],
            self.rng.integers(2),
            -1,
            0,
        )
        return self._seen(), {name: {} for name in self.agents}

    def step(self, actions):
        assert list(actions) == self.agents
        assert all(self._seen()[name]["action_mask"][action] for name, action in actions.items())
        paid = float(self.stage == 1 and actions["the runner"] == self.colour + 1)
        self.flag, self.stage = actions.get("the scout", -1), self.stage + 1
        seen, ended = (
            self._seen(),
            {name: name == "the scout" or self.stage == 2 for name in self.agents},
        )
        self.agents = [name for name in self.agents if not ended[name]]
        return (
            seen,
            dict.fromkeys(seen, paid),
            ended,
            dict.fromkeys(seen, False),
            {name: {} for name in seen},
        )

    def _seen(self):
        views = {"the scout": self.colour, "the runner": self.flag}
        masks = {"the scout": [1, 0, 1], "the runner": [1, self.stage > 0, self.stage > 0]}
        return {
            name: {"view": (views[name],), "action_mask": np.int8(masks[name])}
            for name in self.agents
        }


class Corridor(gymnasium.Env):
    """Two agents walk right while both push. It terminates at the end, or after `limit` steps."""

    action_space = observation_space = spaces.Tuple([spaces.Discrete(2)] * 2)

    def __init__(self, length=4, limit=1000):
        self.length, self.limit = length, limit

    def reset(self, *, seed=None, options=None):
        self.place = self.steps = 0
        return (0, 0), {}

    def step(self, action):
        self.place, self.steps = self.place + all(action), self.steps + 1
        arrived = self.place == self.length
        return (
            (self.place % 2, 0),
            [3.0 * arrived, -1.0],
            arrived or self.steps == self.limit,
            False,
            {},
        )


class Coin(gymnasium.Env):
    """Agent 0 sees a coin, which agent 1 must name. `form(coin, 0)` makes the observation."""

    action_space = spaces.Tuple([spaces.Discrete(2)] * 2)
    n_agents = 2

    def __init__(self, form, observation_space=None):
        self.form, self.observation_space, self.coin = form, observation_space, 0

    def state(self):
        return self.coin

    def reset(self, *, seed=None, options=None):
        self.coin = 1 - self.coin
        return self.form(self.coin, 0), {}

    def step(self, action):
        return self.form(0, 0), float(action[1] == self.coin), True, False, {}
