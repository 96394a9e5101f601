"""Reading a Gymnasium vector environment: all of its copies at once, or only the first."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import concatenate, create_empty_array, iterate

from decpomdp_envs.errors import InputError
from decpomdp_envs.foreign.env import MASK, Answer, AnswerByAgent, ForeignEnv
from decpomdp_envs.foreign.gym import TEAM_ATTRIBUTES
from decpomdp_envs.foreign.keys import as_numpy
from decpomdp_envs.model.names import is_list


class VectorCopies:
    """Plays one episode in each copy, so that short episodes are met no more often than long ones.

    A vector environment steps all of its copies. One that has no episode to play takes its first
    allowed actions, and what follows is not reported.

    Attributes:
        has_mask_method: Whether the copies have `action_masks()`.
        has_lost_state: Whether the first copy was just truncated, and has already begun again.
        observations: The latest of all copies, in the environment's own form.
    """

    def __init__(self, env: VectorEnv, reader: ForeignEnv) -> None:
        self.env = env
        self._reader = reader
        self._mode = AutoresetMode(env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP))
        self.has_mask_method = _has_attribute(env, "action_masks")
        self._latest: list[Answer] = []
        self.has_lost_state = False
        self.observations: Any = None

    def __len__(self) -> int:
        return self.env.num_envs

    def begin(self, seed: int) -> list[AnswerByAgent]:
        """Begin an episode in each copy."""
        return list(map(self._reader.raw, self.reset(seed)))

    def advance(self, chosen: Sequence[Sequence[int] | None]) -> list[AnswerByAgent | None]:
        """Take the indices of each copy's actions. A copy that is given None gives None."""
        reader = self._reader
        actions = [None if indices is None else reader.packed(indices) for indices in chosen]
        pairs = zip(chosen, self.step(self.batched(actions)), strict=True)
        return [None if indices is None else reader.raw(answer) for indices, answer in pairs]

    def reset(self, seed: int | None) -> list[Answer]:
        """What each copy's `reset` gives."""
        self._keep(*self.env.reset(seed=seed))
        self.has_lost_state = False
        return list(self._latest)

    def batched(self, actions: Sequence[Any]) -> Any:
        """Each copy's action as the environment takes them all. None stands for any allowed one."""
        filled = [
            self._first_allowed(latest) if action is None else action
            for action, latest in zip(actions, self._latest, strict=True)
        ]
        space = self.env.single_action_space
        batch: Any = create_empty_array(space, len(self))
        return concatenate(space, filled, batch)

    def step(self, actions: Any, *, ends_with_first: bool = False) -> list[Answer]:
        """What each copy's `step` gives, with the last observation of an episode that ends.

        `ends_with_first` promises a `reset` once the first copy's episode is over, so that copy
        can keep its last state until then.
        """
        observations, rewards, terminated, truncated, infos = self.env.step(actions)
        if np.size(rewards) != len(self):
            raise InputError(
                f"the vector environment's rewards have the shape {np.shape(rewards)}; wrap it to "
                f"give one number for each of its {len(self)} copies"
            )
        self._keep(observations, infos)
        over = np.logical_or(terminated, truncated)
        answers = []
        for copy, (observation, info, *_) in enumerate(self._latest):
            if over[copy] and self._mode is AutoresetMode.SAME_STEP:
                observation = info.get("final_obs", observation)
                info = info.get("final_info", {})
            flags = bool(terminated[copy]), bool(truncated[copy])
            answers.append(Answer(observation, info, np.asarray(rewards[copy]).item(), *flags))
        is_cut = truncated[0] and not terminated[0]
        self.has_lost_state = is_cut and self._mode is AutoresetMode.SAME_STEP
        if self._mode is AutoresetMode.NEXT_STEP:
            self._latest = list(answers)
        elif (
            self._mode is AutoresetMode.DISABLED
            and over.any()
            and not (ends_with_first and over[0])
        ):
            self._keep(*self.env.reset(options={"reset_mask": over}))
            # That reset gives infos only for the copies that it resets.
            for copy in np.flatnonzero(~over).tolist():
                self._latest[copy] = answers[copy]
        return answers

    def _keep(self, observations: Any, infos: Any) -> None:
        self.observations = observations
        by_copy = [_info_of(infos, copy) for copy in range(len(self))]
        if self.has_mask_method:
            masks = self.env.unwrapped.call("action_masks")  # type: ignore[attr-defined]
            by_copy = [{MASK: mask} | info for mask, info in zip(masks, by_copy, strict=True)]
        self._latest = list(map(Answer, iterate(self.env.observation_space, observations), by_copy))

    def _first_allowed(self, latest: Answer) -> Any:
        _, masks = self._reader.observed(latest.observations, latest.infos, is_over=True)
        return self._reader.packed([mask.index(True) if mask else 0 for mask in masks])


class FirstCopy(gymnasium.Env[Any, Any]):
    """The first copy of a vector environment, as a single environment."""

    copies: VectorCopies

    def __init__(self, env: VectorEnv) -> None:
        vector: Any = env.unwrapped
        self._vector = vector
        self.action_space = env.single_action_space
        self.observation_space = env.single_observation_space
        # A `SyncVectorEnv` holds its copies, whose state and time limit can then be read.
        self.env = getattr(self._vector, "envs", [None])[0]
        for name in TEAM_ATTRIBUTES:
            if hasattr(self._vector, name):
                setattr(self, name, getattr(self._vector, name))
            elif _has_attribute(env, name):
                setattr(self, name, vector.get_attr(name)[0])

    @property
    def unwrapped(self) -> Any:
        """The copy's innermost environment, if it is in this process."""
        return self if self.env is None else self.env.unwrapped

    def state(self) -> Any:
        """What the copy's `state()` gives."""
        if not _has_attribute(self._vector, "state"):
            raise NotImplementedError
        return self._vector.call("state")[0]

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, Any]:
        """Begin an episode."""
        return self.copies.reset(seed)[0][:2]

    def step(self, action: Any) -> tuple[Any, float, bool, bool, Any]:
        """Take an action."""
        actions = self.copies.batched([action, *[None] * (len(self.copies) - 1)])
        answer = self.copies.step(actions, ends_with_first=True)[0]
        observation, info, reward, terminated, truncated = answer
        return observation, reward, terminated, truncated, info


def _has_attribute(env: Any, name: str) -> bool:
    """Asking a copy in another process for an attribute that it lacks would end that process."""
    with contextlib.suppress(AttributeError):
        return all(env.unwrapped.call("has_wrapper_attr", name))
    return False


def _info_of(infos: Any, copy: int) -> dict[Any, Any]:
    """In a dict of arrays, the entry `_key` says which copies have `key`."""
    if not isinstance(infos, Mapping):
        return dict(infos[copy])
    return {
        key: _value_in_copy(values, copy)
        for key, values in infos.items()
        if f"_{key}" not in infos or infos[f"_{key}"][copy]
    }


def _value_in_copy(values: Any, copy: int) -> Any:
    if isinstance(values, Mapping):
        return _info_of(values, copy)
    if isinstance(values, tuple):  # an array for each agent
        return tuple(_value_in_copy(array, copy) for array in values)
    return values[copy] if is_list(as_numpy(values)) else values
