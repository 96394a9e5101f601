"""Running a controller on an environment's raw observations."""

import abc
import contextlib
import dataclasses
import logging
import re
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from decpomdp_envs.controllers.controller import Controller, as_controller
from decpomdp_envs.envs.wrappers import model_behind
from decpomdp_envs.errors import ControllerError, InputError
from decpomdp_envs.foreign.actions import Mask
from decpomdp_envs.foreign.env import ABSENT, MASK_MARK, ForeignEnv, NamedObservation
from decpomdp_envs.foreign.keys import key_of, text_of
from decpomdp_envs.foreign.reading import read
from decpomdp_envs.seeding import Stream, generator
from decpomdp_envs.trees.entries import EntryReader
from decpomdp_envs.trees.running import TreeAgent

_PRINTED = re.compile(r"\w\(")  # as in "tensor([1., 0.])"
_note = logging.getLogger("decpomdp_envs").warning


class _TableAgent(Protocol):
    decisions: int

    def act(self, observation: int) -> int: ...


class ForeignRunner(abc.ABC):
    """What tables and trees share.

    Without a `split`, the controller itself tells whether its agents see parts or the whole: only
    one of the two readings gives what it knows.

    Attributes:
        unseen: How often an observation was not among the controller's.
        forbidden: How often the controller's action was not allowed.
    """

    def __init__(self, controller: Controller, foreign: ForeignEnv) -> None:
        self.foreign = foreign
        ours = list(map(len, controller._actions))
        theirs = list(map(len, foreign.actions))
        if ours != theirs:
            raise ControllerError(
                f"the controller's agents have {ours} actions and the environment's have {theirs}; "
                "plan with solve_env, or on DecPOMDP.from_env, of this environment"
            )
        splits = (True, False) if foreign.split is None else (foreign.split,)
        self._readings = list(map(foreign.with_split, splits))
        self._may_lack_masks = True
        self.unseen = 0
        self.forbidden = 0

    @abc.abstractmethod
    def actions(self, agents: Sequence[Any], observations: Any, infos: Any) -> Any:
        """One decision of the team, in the environment's own form."""

    def _require_masks(self, infos: Any) -> None:
        """Refuse to choose among all actions if the mask is in infos that were left out."""
        if infos is not None or not self._may_lack_masks:
            return
        try:
            is_needed = self.foreign.copies is not None or self.foreign.gives_masks_in_infos()
        except Exception as error:  # anything may fail in a copy of someone else's environment
            raise _without_infos("may give action masks in its infos") from error
        if is_needed:
            gives = "gives" if self.foreign.copies is None else "may give"
            raise _without_infos(f"{gives} action masks in its infos")
        self._may_lack_masks = False


def planned_action(agent: _TableAgent, observation: int | None, mask: Mask | None) -> int | None:
    """The agent's action, or None if it must act at random.

    That is so if the action is forbidden, or if the observation is unknown, which None stands for.
    At an unknown observation the agent keeps its memory, and its stage moves on.
    """
    if observation is None:
        agent.decisions += 1
        return None
    action = agent.act(observation)
    return action if mask is None or mask[action] else None


class TableRunner(ForeignRunner):
    """Finds an environment's raw observations among a controller's names."""

    def __init__(self, controller: Controller, foreign: ForeignEnv, seed: int | None) -> None:
        super().__init__(controller, foreign)
        self._numbers = [
            {name: k for k, name in enumerate(names)} for names in controller._observations
        ]
        all_names = [name for numbers in self._numbers for name in numbers]
        self._needs_infos = any(MASK_MARK in name for name in all_names)
        if any(map(_PRINTED.search, all_names)):
            printed = self.foreign.with_split(False)
            printed.name_of = lambda observation: text_of(key_of(_as_printed(observation)))
            self._readings.append(printed)
        team = range(controller.num_agents)
        self._rngs = [generator(seed, Stream.POLICY, agent, 1) for agent in team]

    def actions(self, agents: Sequence[_TableAgent], observations: Any, infos: Any) -> Any:
        """One decision of the team, in the environment's own form."""
        if self._needs_infos and infos is None:
            raise _without_infos("has observations that do not tell its action masks")
        named_observations = self._named_observations(observations, infos)
        chosen = [
            self._action(number, agent, named_observations[number], infos)
            for number, agent in enumerate(agents)
        ]
        return self.foreign.packed(chosen)

    def _named_observations(self, observations: Any, infos: Any) -> tuple[NamedObservation, ...]:
        """Keep the first reading under which the controller knows an observation."""
        if len(self._readings) > 1:
            for reading in list(self._readings):
                try:
                    named_observations = reading.named_observations(observations, infos)
                except InputError:
                    if len(self._readings) == 1:
                        raise
                    self._readings.remove(reading)
                    continue
                if self._knows_any(named_observations):
                    self._readings = [reading]
                    break
        self.foreign = self._readings[0]
        return self.foreign.named_observations(observations, infos)

    def _knows_any(self, named_observations: Sequence[NamedObservation]) -> bool:
        return any(
            named.text is not ABSENT and named.number_in(numbers) is not None
            for named, numbers in zip(named_observations, self._numbers, strict=True)
        )

    def _action(self, number: int, agent: _TableAgent, named: NamedObservation, infos: Any) -> int:
        index = named.number_in(self._numbers[number])
        if (action := planned_action(agent, index, named.mask)) is not None:
            return action
        if named.text is ABSENT:
            return 0
        name = self.foreign.agents[number]
        if index is None:
            if named.mask is None:
                self._require_masks(infos)
            if not self.unseen:
                _note(
                    "Note: agent %r has an observation that the controller does not know, %.80s. "
                    "It then takes a random allowed action; `unseen_observations` counts such "
                    "cases.",
                    name,
                    named.in_full(),
                )
            self.unseen += 1
        else:
            if not self.forbidden:
                _note(
                    "Note: the controller gives agent %r a forbidden action at %.80s. It then "
                    "takes a random allowed action; `forbidden_actions` counts such cases.",
                    name,
                    named.in_full(),
                )
            self.forbidden += 1
        mask = named.mask or [True] * len(self.foreign.actions[number])
        return int(self._rngs[number].choice(np.flatnonzero(mask)))


class TreePolicy(TreeAgent):
    """One agent's tree, with its own random stream."""

    def __init__(self, controller: Controller, agent: int, seed: int | None) -> None:
        assert controller.trees is not None
        super().__init__(controller.trees[agent], agent)
        self.entries = EntryReader.for_tree(self.rules.entries, None, controller.agents[agent])
        self._rng = generator(seed, Stream.POLICY, agent)

    def read(self, observation: Any) -> Any:
        """The observation as a vector."""
        return self.entries(observation)

    def answer(self, vector: Any, mask: Mask | None = None) -> int:
        """Choose an action, and move to the next memory."""
        return self.act(vector, mask, self._rng)


class TreeRunner(ForeignRunner):
    """Gives each agent's tree its part of the observation, and its mask."""

    _has_reading = False

    def actions(self, agents: Sequence[TreePolicy], observations: Any, infos: Any) -> Any:
        """One decision of the team, in the environment's own form."""
        if not self._has_reading:
            self._choose_reading(agents, observations, infos)
        self._require_masks(infos)
        parts, masks = self.foreign.observed(observations, infos)
        # All are read first, so that a refusal leaves no agent a step ahead.
        pairs = zip(agents, parts, strict=True)
        vectors = [None if part is None else agent.read(part) for agent, part in pairs]
        chosen = []
        for agent, vector, mask in zip(agents, vectors, masks, strict=True):
            if vector is None:
                agent.wait()
                chosen.append(0)
            else:
                chosen.append(agent.answer(vector, mask))
        return self.foreign.packed(chosen)

    def _choose_reading(self, agents: Sequence[TreePolicy], observations: Any, infos: Any) -> None:
        """Keep the first reading whose spaces have the trees' entries."""
        errors = []
        for reading in self._readings:
            try:
                reading.observed(observations, infos)
                team = zip(agents, reading.observation_spaces, reading.agents, strict=True)
                for agent, space, name in team:
                    agent.entries = EntryReader.for_tree(agent.rules.entries, space, name)
            except InputError as error:
                errors.append(error)
                continue
            self.foreign = reading
            self._has_reading = True
            return
        raise next((error for error in errors if isinstance(error, ControllerError)), errors[-1])


def reader_for(env: Any, split: bool | None, *, is_copy: bool) -> ForeignEnv:
    """The reader for a policy. `is_copy` says that the user steps another copy of `env`."""
    if isinstance(env, ForeignEnv):
        return env if split is None else env.with_split(split)
    foreign = read(env, split=split)
    foreign.is_stepped_elsewhere = is_copy
    if foreign.copies:
        cannot_ask_for_masks = foreign.copies.has_mask_method
    else:
        cannot_ask_for_masks = is_copy and foreign.has_mask_method
    if cannot_ask_for_masks:
        raise InputError(
            "this environment gives its masks through action_masks(), so the policy must ask the "
            "very copy that you step; give that single environment as `env`"
        )
    return foreign


def _without_infos(cause: str) -> InputError:
    return InputError(
        f"this environment {cause}; call the policy with the infos too, as "
        "policy(observations, infos)"
    )


class _Printed(str):
    __repr__ = str.__str__


def _as_printed(value: Any) -> Any:
    """Controllers of version 0.1 name a PyTorch tensor or a dataclass by how it prints."""
    if isinstance(value, Mapping):
        return {key: _as_printed(part) for key, part in value.items()}
    if isinstance(value, tuple | list):
        return tuple(map(_as_printed, value))
    is_printed = hasattr(value, "detach") or dataclasses.is_dataclass(value)
    return _Printed(repr(value)) if is_printed else value


def reads_raw_observations(controller: Controller, env: Any) -> bool:
    """False only for tables that were made for the very model behind one of our environments."""
    model = model_behind(env)
    if controller.trees is not None or model is None:
        return True
    with contextlib.suppress(ControllerError):
        as_controller(controller, model)
        return False
    # The names are then those of vectors, or of indices with the one that stands for `start`.
    pairs = zip(controller._observations, model.observations, strict=False)
    return all(ours[0].startswith("(") or ours[-1] == str(len(theirs)) for ours, theirs in pairs)
