"""Other people's PettingZoo and Gymnasium environments, read in one form.

An observation is known by its text, which is also its name in a model and in a controller's file.
"""

import contextlib
import itertools
import random
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import gymnasium
import numpy as np
import pettingzoo
from gymnasium import spaces

from decpomdp_envs import limits
from decpomdp_envs.errors import InputError
from decpomdp_envs.model.names import Names, is_list

ABSENT = "absent"  # what an agent observes while it is not in the episode; it then has one action
MASK_MARK = " allowing "  # in a name, before a mask that the observation alone does not tell

Mask = tuple[bool, ...]


class Sight(NamedTuple):
    """What one agent is given before a decision."""

    text: str
    mask: Mask | None  # None if every action is allowed

    def in_full(self) -> str:
        """The name with the mask."""
        if self.mask is None:
            return self.text
        return self.text + MASK_MARK + " ".join(map(str, np.flatnonzero(self.mask)))


class Answer(NamedTuple):
    """What a reset or a step gives."""

    observations: Any
    infos: Any
    reward: float = 0.0
    terminated: bool = False
    truncated: bool = False


class ForeignEnv:
    """The agents of an environment, their actions, and its episodes with one reward.

    Attributes:
        agents: The PettingZoo names, or else positions.
        actions: For each agent, the values that the environment takes.
    """

    def __init__(self, env: Any, team_reward: str = "mean") -> None:
        if team_reward not in ("mean", "sum"):
            raise InputError(f"team_reward must be 'mean' or 'sum'; got {team_reward!r}")
        self.env, self._sums, self._texts = env, team_reward == "sum", dict[Hashable, str]()
        self._is_zoo = isinstance(env, pettingzoo.ParallelEnv)
        self._is_team = self._has_own_sights = False
        if self._is_zoo:
            self.agents = list(env.possible_agents)
            given = list(map(env.action_space, self.agents))
        elif isinstance(env, gymnasium.Env):
            self._is_team, seen = isinstance(env.action_space, spaces.Tuple), env.observation_space
            given = (
                list(env.action_space)
                if isinstance(env.action_space, spaces.Tuple)
                else [env.action_space]
            )
            self.agents = list(range(len(given)))
            self._has_own_sights = (
                self._is_team and isinstance(seen, spaces.Tuple) and len(seen) == len(given)
            )
        else:
            hint = "; convert it with pettingzoo.utils.aec_to_parallel" * isinstance(
                env, pettingzoo.AECEnv
            )
            raise InputError(
                "expected a PettingZoo parallel environment or a single Gymnasium environment; "
                f"got a {type(env).__name__}{hint}"
            )
        self.actions = list(map(_actions_of, given, self.agents))
        # This is sb3-contrib's way to offer a mask.
        is_single = not self._is_zoo and isinstance(env.action_space, spaces.Discrete)
        self._asks_for_mask = is_single and env.has_wrapper_attr("action_masks")

    @property
    def action_names(self) -> tuple[Names, ...]:
        """For each agent, the texts of its actions."""
        return tuple(tuple(text_of(key_of(value)) for value in own) for own in self.actions)

    @property
    def present(self) -> Sequence[Any]:
        """The agents that are in the episode now."""
        return self.env.agents if self._is_zoo else self.agents

    def reset(self, seed: int | None = None) -> Answer:
        """Begin an episode."""
        answer = self.env.reset(seed=seed)
        if not isinstance(answer, tuple) or len(answer) != 2:
            raise InputError(
                f"the environment's reset must return (observations, info); got {answer!r:.80}"
            )
        return Answer(*answer)

    def step(self, actions: Any) -> Answer:
        """Take actions in the environment's own form."""
        if self._is_zoo:
            actions = {name: actions[name] for name in self.env.agents if name in actions}
        observations, rewards, terminated, truncated, infos = self.env.step(actions)
        if self._is_zoo:
            is_over = not self.env.agents or all(
                terminated.get(name) or truncated.get(name) for name in self.env.agents
            )
            was_cut = any(cut and not terminated.get(name) for name, cut in truncated.items())
            rewards, terminated, truncated = (
                list(rewards.values()),
                is_over and not was_cut,
                is_over and was_cut,
            )
        elif type(terminated) is not bool or type(truncated) is not bool:
            terminated, truncated = (
                bool(np.all(terminated)),
                bool(np.all(np.logical_or(terminated, truncated))),
            )
        if is_list(rewards):
            rewards = sum(map(float, rewards)) / (1 if self._sums else max(len(rewards), 1))
        return Answer(observations, infos, float(rewards), terminated, truncated)

    def packed(self, chosen: Sequence[int], sights: Sequence[Sight]) -> Any:
        """The actions with these indices, as the environment takes them."""
        values = [own[index] for own, index in zip(self.actions, chosen, strict=True)]
        if self._is_zoo:
            triples = zip(self.agents, values, sights, strict=True)
            return {name: value for name, value, sight in triples if sight.text is not ABSENT}
        return tuple(values) if self._is_team else values[0]

    def sights(self, observations: Any, infos: Any = None) -> tuple[Sight, ...]:
        """What each agent is given. An agent that has left is `ABSENT`, unless all have."""
        if self._is_zoo:
            present, infos = self.present or self.agents, infos or {}
            return tuple(
                self._sight(agent, observations[name], (infos.get(name) or {}).get("action_mask"))
                if name in present and name in observations
                else Sight(ABSENT, (True, *[False] * (len(self.actions[agent]) - 1)))
                for agent, name in enumerate(self.agents)
            )
        masks = infos.get("action_mask") if isinstance(infos, Mapping) else None
        if masks is None and self._asks_for_mask:
            masks = self.env.get_wrapper_attr("action_masks")()
        if not self._is_team:
            masks = [masks]
        return tuple(
            self._sight(
                agent,
                observations[agent] if self._has_own_sights else observations,
                None if masks is None else masks[agent],
            )
            for agent in self.agents
        )

    def _sight(self, agent: int, observation: Any, mask: Any) -> Sight:
        if isinstance(observation, dict) and "action_mask" in observation:
            mask = observation["action_mask"]
        if (text := self._texts.get(key := key_of(observation))) is None:
            text = self._texts[key] = text_of(key)
        if mask is None:
            return Sight(text, None)
        if np.shape(mask) != (len(self.actions[agent]),):
            raise InputError(
                f"the action mask of agent {self.agents[agent]!r} has shape {np.shape(mask)}; it "
                f"needs one entry for each of its {len(self.actions[agent])} actions"
            )
        flags = tuple(np.asarray(mask, bool).tolist())
        return Sight(text, flags if any(flags) and not all(flags) else None)


def key_of(value: Any) -> Hashable:
    """A hashable copy of a value: arrays, lists and dicts become tuples, and sets are frozen."""
    if type(value) is int:
        return value
    if isinstance(value, np.ndarray) and value.dtype != object:
        return tuple(value.ravel().tolist()) if value.ndim else value.item()
    if isinstance(value, tuple | list | np.ndarray):
        return tuple(map(key_of, value))
    if isinstance(value, Mapping):
        return tuple((name, key_of(value[name])) for name in sorted(value, key=str))
    if isinstance(value, set):
        return frozenset(value)
    return value.item() if isinstance(value, np.generic) else value


def text_of(key: Any) -> str:
    """The text of a key. Keys that are equal, such as 1, 1.0 and True, have the same."""
    if isinstance(key, tuple):
        return f"({', '.join(map(text_of, key))})"
    if isinstance(key, frozenset):
        return f"{{{', '.join(sorted(map(text_of, key)))}}}"
    is_integral = isinstance(key, int) or (isinstance(key, float) and key.is_integer())
    return str(int(key)) if is_integral else repr(key)


@contextlib.contextmanager
def seeded_globals(seed: int) -> Iterator[None]:
    """Seed Python's and NumPy's global generators, which some environments use, for one block."""
    python, numpy = random.getstate(), np.random.get_state()  # noqa: NPY002
    random.seed(seed)
    np.random.seed(seed % 2**32)  # noqa: NPY002
    try:
        yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)  # noqa: NPY002


def _actions_of(space: spaces.Space[Any], agent: Any) -> list[Any]:
    if isinstance(space, spaces.Discrete):
        return list(range(int(space.start), int(space.start + space.n)))
    if isinstance(space, spaces.MultiBinary):
        space = spaces.MultiDiscrete(np.full(space.shape, 2), np.int8)
    if not isinstance(space, spaces.MultiDiscrete):
        raise InputError(
            f"the action space of agent {agent!r} is {space}; actions must be Discrete, "
            "MultiDiscrete or MultiBinary, so wrap the environment to offer a few fixed ones"
        )
    limits.require_at_most(
        int(np.prod(space.nvec, dtype=float)), limits.MAX_JOINT_ACTIONS, "actions"
    )
    every = itertools.product(*map(range, space.nvec.ravel()))
    return [np.array(own, space.dtype).reshape(space.shape) + space.start for own in every]
