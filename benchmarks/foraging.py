"""A compiled copy of the rules of level-based foraging, for trying changes to the planner.

The task is that of Albrecht and Ramamoorthy (2013), with the observations and rewards of the
`lbforaging` package at full sight. Agents next to a food load it together if their levels add up
to its level. The team earns that food's share of all the food.
"""

import gymnasium
import numba
import numpy as np

STEPS = 50
MOVES = np.array([(0, 0), (-1, 0), (1, 0), (0, -1), (0, 1), (0, 0)])
LOAD = 5


@numba.njit(cache=True)
def distance(first, second):
    return abs(first[0] - second[0]) + abs(first[1] - second[1])


@numba.njit(cache=True)
def start(foods, agents, size, coop, rng):
    """Place the agents and the foods, each a row of its row, column and level."""
    for agent in range(len(agents)):
        is_taken = True
        while is_taken:
            agents[agent] = rng.integers(0, size), rng.integers(0, size), rng.integers(1, 3)
            is_taken = False
            for other in agents[:agent]:
                is_taken |= distance(other, agents[agent]) == 0
    heaviest = np.sort(agents[:, 2])[:3].sum()
    for food in range(len(foods)):
        is_taken = True
        while is_taken:
            level = heaviest if coop else rng.integers(1, heaviest + 1)
            foods[food] = rng.integers(1, size - 1), rng.integers(1, size - 1), level
            is_taken = False
            for other in foods[:food]:
                is_taken |= distance(other, foods[food]) <= 2
            for other in agents:
                is_taken |= distance(other, foods[food]) == 0
    foods[:] = foods[np.argsort(foods[:, 0] * size + foods[:, 1])]


@numba.njit(cache=True)
def advance(foods, agents, size, actions, targets):
    """Move the agents, and return the levels of the foods that they load."""
    for agent in range(len(agents)):
        targets[agent, 0] = agents[agent, 0] + MOVES[actions[agent], 0]
        targets[agent, 1] = agents[agent, 1] + MOVES[actions[agent], 1]
        is_blocked = targets[agent].min() < 0 or targets[agent].max() >= size
        for food in foods:
            is_blocked |= food[2] > 0 and distance(food, targets[agent]) == 0
        if is_blocked:
            targets[agent, 0] = agents[agent, 0]
            targets[agent, 1] = agents[agent, 1]
    for agent in range(len(agents)):
        arrivals = 0
        for target in targets:
            arrivals += distance(target, targets[agent]) == 0
        if arrivals == 1:
            agents[agent, 0] = targets[agent, 0]
            agents[agent, 1] = targets[agent, 1]
    loaded = 0
    for food in foods:
        strength = 0
        for agent in range(len(agents)):
            if actions[agent] == LOAD and distance(food, agents[agent]) == 1:
                strength += agents[agent, 2]
        if strength >= food[2]:
            loaded += food[2]
            food[2] = 0
    return loaded


@numba.njit(cache=True)
def observe(foods, agents, out):
    """Each agent sees the foods that are left, then itself, then the others."""
    for agent in range(len(agents)):
        seen = out[agent].reshape(-1, 3)
        seen[:, :2] = -1
        seen[:, 2] = 0
        slot = 0
        for food in foods:
            if food[2] > 0:
                seen[slot, 0] = food[0]
                seen[slot, 1] = food[1]
                seen[slot, 2] = food[2]
                slot += 1
        for other in range(len(agents)):
            slot = len(foods) + (0 if other == agent else other + (other < agent))
            for entry in range(3):
                seen[slot, entry] = agents[other, entry]


class Foraging(gymnasium.Env):
    """The rules as a Gymnasium environment, with the spaces of the package."""

    def __init__(self, size: int, agents: int, foods: int, coop: bool = False) -> None:
        self.n_agents = agents
        self.size = size
        self.coop = coop
        self.foods = np.zeros((foods, 3), np.int64)
        self.agents = np.zeros((agents, 3), np.int64)
        self.targets = np.zeros((agents, 2), np.int64)
        seen = gymnasium.spaces.Box(-1, size, (3 * (foods + agents),))
        self.observation_space = gymnasium.spaces.Tuple([seen] * agents)
        self.action_space = gymnasium.spaces.Tuple([gymnasium.spaces.Discrete(6)] * agents)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        start(self.foods, self.agents, self.size, self.coop, self.np_random)
        self.total = self.left = int(self.foods[:, 2].sum())
        self.stage = 0
        return self.observations(), {}

    def step(self, actions):
        loaded = advance(self.foods, self.agents, self.size, np.array(actions), self.targets)
        self.left -= loaded
        self.stage += 1
        is_over = self.stage >= STEPS or self.left == 0
        return self.observations(), loaded / self.total, is_over, False, {}

    def observations(self):
        seen = np.empty((self.n_agents, 3 * (len(self.foods) + self.n_agents)), np.float32)
        observe(self.foods, self.agents, seen)
        return tuple(seen)
