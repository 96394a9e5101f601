"""Gymnasium environments: the team as one, and one agent among fixed teammates."""

import secrets
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from decpomdp_envs.controllers.controller import Controller, as_controller
from decpomdp_envs.controllers.masking import refusal
from decpomdp_envs.controllers.policy import AgentPolicy
from decpomdp_envs.envs.episode import EnvView, Episode
from decpomdp_envs.envs.setup import Setup
from decpomdp_envs.errors import InputError, is_whole
from decpomdp_envs.files import PathLike
from decpomdp_envs.loading import ModelLike
from decpomdp_envs.seeding import Stream, generator
from decpomdp_envs.sparse import Bools

Step = tuple[Any, float, bool, bool, dict[str, Any]]


def gym_env(model: ModelLike, horizon: int | float, **options: Any) -> "TeamEnv":
    """Return a model as a Gymnasium environment with `Tuple` spaces and one reward for the team.

    It takes the options of `parallel_env`.
    """
    return TeamEnv(Setup(model, horizon, **options))


# `gymnasium.make` reads this to add the modes "human", "ansi_list" and "rgb_array_list".
vars(gym_env)["metadata"] = {"render_modes": ["ansi", "rgb_array"]}


def agent_env(
    model: ModelLike,
    horizon: int | float,
    *,
    agent: int | str = 0,
    teammates: Controller | PathLike,
    **options: Any,
) -> "AgentEnv":
    """Return one agent's task, among teammates that follow a controller, as a Gymnasium `Env`.

    Args:
        model: A model, a built-in's name or a file's path.
        horizon: The number of decisions.
        agent: The learner's number or name.
        teammates: A controller for the whole team, or its path. The learner's part is not used.
        **options: Those of `parallel_env`.
    """
    setup = Setup(model, horizon, **options)
    return AgentEnv(setup, agent, as_controller(teammates, setup.model))


vars(agent_env)["metadata"] = vars(gym_env)["metadata"]


class GymView(EnvView):
    """Gymnasium's attributes, with `np_random` drawn from the environment's stream of a seed."""

    _np_random: np.random.Generator | None
    _np_random_seed: int | None

    @property
    def np_random(self) -> np.random.Generator:
        """The generator that episodes are drawn from."""
        if self._np_random is None:
            self._seed(secrets.randbits(63))
        assert self._np_random is not None
        return self._np_random

    @np_random.setter
    def np_random(self, rng: np.random.Generator) -> None:
        self._np_random = rng
        self._np_random_seed = -1

    @property
    def np_random_seed(self) -> int:
        """The seed with which `reset` starts the present stream again, or -1 if none does."""
        if self._np_random_seed is None:
            self._seed(secrets.randbits(63))
        assert self._np_random_seed is not None
        return self._np_random_seed

    def _describe(self, setup: Setup) -> None:
        self.metadata = setup.metadata()
        self.render_mode = setup.render_mode

    def _seed(self, seed: int | None) -> None:
        if seed is not None:
            self._np_random = generator(seed, Stream.ENVIRONMENT)
            self._np_random_seed = int(seed)


class TeamEnv(GymView, gymnasium.Env[Any, Any]):
    """What `gym_env` returns."""

    def __init__(self, setup: Setup) -> None:
        self._episode = Episode(setup)
        self._describe(setup)
        self.state_space = setup.state_encoder.space()
        self.n_agents = len(setup.agents)
        self.observation_space = spaces.Tuple(setup.observation_spaces())
        self.action_space = spaces.Tuple(setup.action_spaces())

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Begin an episode. A seed fixes it; without one the random stream goes on."""
        self._seed(seed)
        self._episode.begin(self.np_random)
        return self._observations(), self._episode.info(None, is_paid=False)

    def step(self, action: Any) -> Step:
        """Take one action for each agent."""
        episode = self._episode
        episode.require_running()
        episode.setup.require_team(action)
        reward = episode.step(episode.setup.checked_actions(action), self.np_random)
        info = episode.info(None)
        return self._observations(), reward, episode.terminated, episode.truncated, info

    def action_masks(self) -> Bools:
        """What the agents may do now, one after another, as sb3-contrib reads a team's mask."""
        return np.concatenate([self._episode.mask(agent) for agent in range(self.n_agents)])

    def _observations(self) -> tuple[Any, ...]:
        return tuple(self._episode.observations())


class AgentEnv(GymView, gymnasium.Env[Any, Any]):
    """What `agent_env` returns."""

    def __init__(self, setup: Setup, agent: int | str, teammates: Controller) -> None:
        self._episode = Episode(setup)
        self._describe(setup)
        self.state_space = setup.state_encoder.space()
        teammates._horizon_on(setup.model, self._episode.length)
        self.agent = _agent_number(agent, setup.agents)
        self.teammates = teammates
        self.observation_space = setup.observation_spaces()[self.agent]
        self.action_space = setup.action_spaces()[self.agent]
        self._policies: list[AgentPolicy] = []

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Begin an episode. A seed fixes the teammates' choices too."""
        self._seed(seed)
        if seed is not None or not self._policies:
            team = range(self.teammates.num_agents)
            seed = None if self.np_random_seed == -1 else self.np_random_seed
            self._policies = [AgentPolicy(self.teammates, agent, seed) for agent in team]
        for policy in self._policies:
            policy.reset()
        self._episode.begin(self.np_random)
        return self._episode.observation(self.agent), self._episode.info(self.agent, is_paid=False)

    def step(self, action: Any) -> Step:
        """Take the learner's action, with those that its teammates choose."""
        episode = self._episode
        episode.require_running()
        learners_action = episode.setup.checked_action(self.agent, action)
        memories = [policy.memory for policy in self._policies]
        chosen = [
            learners_action if agent == self.agent else policy.act(episode.seen[agent])
            for agent, policy in enumerate(self._policies)
        ]
        if episode.setup.has_masks:
            for agent in range(len(chosen)):
                if agent != self.agent and not episode.mask(agent)[chosen[agent]]:
                    stage = self.teammates._stage_at(episode.stage)
                    place = (stage, episode.seen[agent], memories[agent])
                    raise refusal(episode.setup.model, agent, place, chosen[agent])
        episode.step(chosen, self.np_random)
        observation = episode.observation(self.agent)
        reward = episode.paid()[self.agent]
        return observation, reward, episode.terminated, episode.truncated, episode.info(self.agent)

    def action_masks(self) -> Bools:
        """What the learner may do now, as sb3-contrib reads it."""
        return self._episode.mask(self.agent)


def _agent_number(agent: Any, names: list[str]) -> int:
    if isinstance(agent, str) and agent in names:
        return names.index(agent)
    if is_whole(agent) and 0 <= agent < len(names):
        return int(agent)
    raise InputError(
        f"agent must be a number from 0 to {len(names) - 1}, or one of {names}; got {agent!r}"
    )
