"""Copies of a `parallel_env` as one `VecEnv` of Stable-Baselines3, with a row for each agent."""

import copy
import warnings
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecEnv

from decpomdp_envs.envs.episode import progress_of
from decpomdp_envs.envs.parallel import ParallelEnv
from decpomdp_envs.foreign.env import MASK


class TeamVecEnv(VecEnv):
    """Row `copy * agents + agent` is one agent in one copy.

    Attributes:
        setup: The model and the options of every copy.
        has_ids: Whether each observation ends with the agent's number, one-hot.
    """

    def __init__(self, env: ParallelEnv, copies: int, has_ids: bool) -> None:
        setup = progress_of(env).setup
        self.setup = setup
        self.has_ids = has_ids
        self._copies = [copy.deepcopy(env) for _ in range(copies)]
        agents = len(setup.agents)
        self._ids = np.eye(agents, agents if has_ids else 0, dtype=np.float32)
        width = setup.encoders[0].width + self._ids.shape[1]
        observation_space = spaces.Box(0.0, 1.0, (width,), np.float32)
        super().__init__(copies * agents, observation_space, setup.action_spaces()[0])
        self.seed()  # copies of an environment that was reset would share its stream

    def seed(self, seed: int | None = None) -> list[int | None]:
        # Copy i gets the first seed plus i. Hashing keeps runs with near seeds from overlapping.
        self._first_seed: int | None = int(np.random.SeedSequence(seed).generate_state(1)[0])
        return [seed] * self.num_envs

    def reset(self) -> Any:
        first = self._first_seed
        self._first_seed = None
        seeds = [None if first is None else first + place for place in range(len(self._copies))]
        return np.vstack(list(map(self._begin, range(len(seeds)), seeds)))

    def step_async(self, actions: Any) -> None:
        self._actions = np.reshape(actions, (len(self._copies), -1))

    def step_wait(self) -> Any:
        observations, rewards, ended, infos = zip(
            *map(self._step, range(len(self._copies))), strict=True
        )
        return (
            np.vstack(observations),
            np.array(rewards, np.float32).ravel(),
            np.repeat(ended, len(self.setup.agents)),
            [info for team in infos for info in team],
        )

    def close(self) -> None:
        """There is nothing to release."""

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(env, attr_name) for env in self._envs(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        for env in self._envs(indices):
            setattr(env, attr_name, value)

    def env_method(
        self, method_name: str, *arguments: Any, indices: Any = None, **keywords: Any
    ) -> list[Any]:
        """Call the method once for each copy, and give its answer for each of its agents."""
        envs = self._envs(indices)
        answers = {
            env: getattr(env, method_name)(*arguments, **keywords) for env in dict.fromkeys(envs)
        }
        if method_name != "action_masks":
            return [answers[env] for env in envs]
        agents = self.setup.agents
        rows = zip(envs, self._get_indices(indices), strict=True)
        return [answers[env][agents[row % len(agents)]] for env, row in rows]

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        return [False] * len(self._envs(indices))

    def get_images(self) -> list[Any]:
        if self.render_mode != "rgb_array":
            warnings.warn('images need render_mode="rgb_array"', stacklevel=2)
            return [None] * self.num_envs
        return self.env_method("render")

    def _begin(self, place: int, seed: int | None) -> Any:
        """Begin an episode in one copy, and return its agents' observations."""
        observations, infos = self._copies[place].reset(seed=seed)
        self.reset_infos[self._rows(place)] = infos.values()
        return self._stacked(observations)

    def _step(self, place: int) -> tuple[Any, list[float], bool, list[dict[str, Any]]]:
        """Step one copy, and begin its next episode if this one ends."""
        env = self._copies[place]
        actions = dict(zip(self.setup.agents, self._actions[place], strict=True))
        by_agent, rewards, _, truncated, infos = env.step(actions)
        observations = self._stacked(by_agent)
        is_over = not env.agents
        if is_over:
            for name, last in zip(self.setup.agents, observations, strict=True):
                infos[name]["terminal_observation"] = last
                infos[name]["TimeLimit.truncated"] = truncated[name]
            observations = self._begin(place, None)
            # A mask goes with the observation that is returned. All else is the last step's.
            for info, first in zip(
                infos.values(), self.reset_infos[self._rows(place)], strict=True
            ):
                if MASK in first:
                    info[MASK] = first[MASK]
        return observations, list(rewards.values()), is_over, list(infos.values())

    def _stacked(self, observations: dict[str, Any]) -> Any:
        return np.hstack([list(observations.values()), self._ids])

    def _rows(self, place: int) -> slice:
        agents = len(self.setup.agents)
        return slice(place * agents, (place + 1) * agents)

    def _envs(self, indices: Any) -> list[Any]:
        """Return the copy behind each of these rows."""
        return [self._copies[row // len(self.setup.agents)] for row in self._get_indices(indices)]
