"""The PettingZoo parallel environment: all agents act at once."""

import reprlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pettingzoo
from gymnasium import spaces

from decpomdp_envs.envs.episode import EnvView, Episode
from decpomdp_envs.envs.setup import Setup
from decpomdp_envs.errors import InputError, listed
from decpomdp_envs.loading import ModelLike
from decpomdp_envs.seeding import Stream, generator

ByAgent = dict[str, Any]


def parallel_env(
    model: ModelLike,
    horizon: int | float,
    *,
    encoding: str = "one-hot",
    stage: str | None = "one-hot",
    last_action: bool = False,
    pad: bool = False,
    local_rewards: bool = False,
    scalar_info: bool = False,
    max_cycles: int | None = None,
    render_mode: str | None = None,
    discount: float | None = None,
    params: Mapping[str, object] | None = None,
) -> "ParallelEnv":
    """Return a model as a PettingZoo `ParallelEnv`, with agents `agent_0`, `agent_1` and so on.

    Every agent is paid the undiscounted team reward that occurred. If the model has them, its info
    holds its `"action_mask"` and the step's amount of each metric, as `"metric_NAME"`.

    Args:
        model: A model, a built-in's name or a file's path.
        horizon: The number of decisions, after which the episode terminates; or `math.inf` if the
            discount is below 1 or the model has terminal states.
        encoding: "one-hot" gives a float32 vector of blocks: the observation (with one more entry
            for `start`), the stage, and the last action. "index" gives the bare observation as an
            `np.int64`.
        stage: The stage's block, in vectors and in `state()`: "one-hot" (`horizon + 1` entries),
            "fraction" (one entry) or None. An infinite horizon has none.
        last_action: Add the agent's own last action, one-hot; it is all zeros at first.
        pad: Make all agents' spaces equal. Each block is padded at its end, and an action beyond
            an agent's own acts as its action 0.
        local_rewards: Pay each agent only the reward terms near it, and put the team's reward in
            `info["team_reward"]`. Views with one reward for the team keep it, and put the agents'
            in `info["local_rewards"]`. A tabular model has one term, which is near every agent.
        scalar_info: Put only numbers in infos, for EPyMARL and Gymnasium's `DictInfoToList`. The
            masks are then in `action_masks()` alone, and `"episode_limit"` tells a truncation.
        max_cycles: Truncate an episode that has not ended after this many decisions.
        render_mode: "ansi", "rgb_array" or None.
        discount: Replaces the model's discount, as in `load`.
        params: The parameters of a built-in family, as in `load`.
    """
    setup = Setup(
        model,
        horizon,
        encoding=encoding,
        stage=stage,
        last_action=last_action,
        pad=pad,
        local_rewards=local_rewards,
        scalar_info=scalar_info,
        max_cycles=max_cycles,
        render_mode=render_mode,
        discount=discount,
        params=params,
    )
    return ParallelEnv(setup)


class ZooView(EnvView):
    """What the parallel and the turn-based environment share."""

    def __init__(self, setup: Setup) -> None:
        self._episode = Episode(setup)
        # Made at the first reset, so that copies of a new environment get different streams.
        self._rng: np.random.Generator | None = None
        self.metadata = setup.metadata() | {"is_parallelizable": True}
        self.render_mode = setup.render_mode
        self.possible_agents = list(setup.agents)
        self.agents = list(setup.agents)
        self.observation_spaces = dict(zip(setup.agents, setup.observation_spaces(), strict=True))
        self.action_spaces = dict(zip(setup.agents, setup.action_spaces(), strict=True))
        self.state_space = setup.state_encoder.space()
        self._numbers = {name: agent for agent, name in enumerate(setup.agents)}

    @property
    def np_random(self) -> np.random.Generator:
        """The generator that episodes are drawn from. Some wrappers draw from it too."""
        if self._rng is None:
            self._rng = generator(None, Stream.ENVIRONMENT)
        return self._rng

    @np_random.setter
    def np_random(self, rng: np.random.Generator) -> None:
        self._rng = rng

    def observation_space(self, agent: str) -> spaces.Space[Any]:
        """The agent's own observation space: the same object on every call."""
        return self.observation_spaces[self._known(agent)]

    def action_space(self, agent: str) -> spaces.Space[Any]:
        """The agent's own action space: the same object on every call."""
        return self.action_spaces[self._known(agent)]

    def action_masks(self) -> ByAgent:
        """For each agent, an array that is true for the actions that it may take now."""
        return {name: self._episode.mask(agent) for name, agent in self._numbers.items()}

    def close(self) -> None:
        """There is nothing to release."""

    def _begin(self, seed: int | None) -> None:
        if seed is not None:
            self._rng = generator(seed, Stream.ENVIRONMENT)
        self._episode.begin(self.np_random)
        self.agents = list(self._numbers)

    def _team(self) -> str:
        return reprlib.repr(list(self._numbers))

    def _known(self, agent: str) -> str:
        if agent not in self._numbers:
            raise InputError(f"there is no agent {agent!r}; the agents are {self._team()}")
        return agent


class ParallelEnv(ZooView, pettingzoo.ParallelEnv):
    """What `parallel_env` returns."""

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[ByAgent, ByAgent]:
        """Begin an episode. A seed fixes it; without one the random stream goes on."""
        self._begin(seed)
        observations = dict(zip(self._numbers, self._episode.observations(), strict=True))
        infos = {name: self._episode.info(k, is_paid=False) for name, k in self._numbers.items()}
        return observations, infos

    def step(
        self, actions: Mapping[str, Any]
    ) -> tuple[ByAgent, ByAgent, ByAgent, ByAgent, ByAgent]:
        """Return observations, rewards, terminations, truncations and infos, for every agent."""
        episode = self._episode
        numbers = self._numbers
        episode.require_running()
        if not isinstance(actions, dict | Mapping) or not self._is_whole_team(actions):
            raise self._team_error(actions)
        reward = episode.step(episode.setup.checked_actions(map(actions.get, numbers)), self._rng)
        if not episode.running:
            self.agents = []
        if episode.setup.local_rewards or episode.setup.has_info:
            rewards = dict(zip(numbers, episode.paid(), strict=True))
            infos = {name: episode.info(agent) for name, agent in numbers.items()}
        else:
            rewards = dict.fromkeys(numbers, reward)
            infos = {name: {} for name in numbers}
        return (
            dict(zip(numbers, episode.observations())),  # noqa: B905
            rewards,
            dict.fromkeys(numbers, episode.terminated),
            dict.fromkeys(numbers, episode.truncated),
            infos,
        )

    def _is_whole_team(self, actions: Mapping[str, Any]) -> bool:
        return list(actions) == self._episode.setup.agents or actions.keys() == self._numbers.keys()

    def _team_error(self, actions: Any) -> InputError:
        if not isinstance(actions, Mapping):
            fault = f"the actions are a {type(actions).__name__}"
        elif missing := [name for name in self._numbers if name not in actions]:
            fault = f"the action of {listed(missing)} is missing"
        else:
            fault = f"there is no agent {next(k for k in actions if k not in self._numbers)!r}"
        return InputError(f"{fault}; give a dict with one action for each of {self._team()}")
