"""Running a controller in the environment that its model was estimated from."""

import contextlib
import dataclasses
import logging
import re
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from decpomdp_envs.controllers.controller import Controller
from decpomdp_envs.envs.episode import View
from decpomdp_envs.errors import ControllerError, InputError
from decpomdp_envs.foreign.env import ABSENT, MASK_MARK, ForeignEnv, Sight
from decpomdp_envs.foreign.keys import key_of, text_of
from decpomdp_envs.foreign.reading import read
from decpomdp_envs.seeding import Stream, generator

_PRINTED = re.compile(r"\w\(")  # as in "tensor([1., 0.])"


class _Agent(Protocol):
    decisions: int

    def act(self, observation: int) -> int: ...


class ForeignReader:
    """Finds an environment's raw observations among a controller's names.

    Those names also tell whether the model's observations were split among the agents.

    Attributes:
        unseen: How often an observation was not among them.
    """

    def __init__(self, controller: Controller, env: Any, seed: int | None) -> None:
        self.foreign = foreign = read(env)
        ours, theirs = [len(own) for own in controller._actions], list(map(len, foreign.actions))
        if ours != theirs:
            raise ControllerError(
                f"the controller's agents have {ours} actions and the environment's have {theirs}; "
                "plan on DecPOMDP.from_env of this environment"
            )
        self._numbers = [
            {name: k for k, name in enumerate(own)} for own in controller._observations
        ]
        self._needs_infos = any(MASK_MARK in name for own in self._numbers for name in own)
        self._readings = [foreign, unsplit := read(env, split=False)]
        if any(_PRINTED.search(name) for own in self._numbers for name in own):
            unsplit.name_of = lambda observation: text_of(key_of(_as_printed(observation)))
        self._rngs = [generator(seed, Stream.POLICY, agent, 1) for agent in range(len(ours))]
        self.unseen = 0

    def actions(self, agents: Sequence[_Agent], observations: Any, infos: Any) -> Any:
        """One decision of the team, in the environment's own form."""
        if self._needs_infos and infos is None:
            raise InputError(
                "this environment's observations do not tell its action masks; call the policy "
                "with the infos too, as policy(observations, infos)"
            )
        if len(self._readings) > 1:
            self._choose_reading(observations, infos)
        sights = self.foreign.sights(observations, infos)
        return self.foreign.packed(
            list(map(self._action, range(len(agents)), agents, sights)), sights
        )

    def _choose_reading(self, observations: Any, infos: Any) -> None:
        """Keep the first one under which the controller knows an observation."""
        for reading in self._readings:
            if self._knows_any(reading, observations, infos):
                self.foreign, self._readings = reading, [reading]
                return

    def _knows_any(self, reading: ForeignEnv, observations: Any, infos: Any) -> bool:
        return any(
            sight.text is not ABSENT and self._index(number, sight) is not None
            for number, sight in enumerate(reading.sights(observations, infos))
        )

    def _index(self, number: int, sight: Sight) -> int | None:
        known = self._numbers[number]
        return known.get(sight.in_full(), known.get(sight.text))

    def _action(self, number: int, agent: _Agent, sight: Sight) -> int:
        if (index := self._index(number, sight)) is not None:
            action = agent.act(index)
            if sight.mask is None or sight.mask[action]:
                return action
        else:
            agent.decisions += 1
        if sight.text is ABSENT:
            return 0
        if not self.unseen:
            logging.getLogger("decpomdp_envs").warning(
                "Note: agent %r has an observation that the controller does not know, %.80s. It "
                "then takes a random allowed action; `unseen_observations` counts such cases.",
                self.foreign.agents[number],
                sight.in_full(),
            )
        self.unseen += 1
        mask = sight.mask or [True] * len(self.foreign.actions[number])
        return int(self._rngs[number].choice(np.flatnonzero(mask)))


class _Printed(str):
    __repr__ = str.__str__


def _as_printed(value: Any) -> Any:
    """Controllers of version 0.1 name a PyTorch tensor or a dataclass by how it prints."""
    if isinstance(value, Mapping):
        return {key: _as_printed(own) for key, own in value.items()}
    if isinstance(value, tuple | list):
        return tuple(map(_as_printed, value))
    is_printed = hasattr(value, "detach") or dataclasses.is_dataclass(value)
    return _Printed(repr(value)) if is_printed else value


def reads_raw_observations(controller: Controller, env: Any) -> bool:
    """Whether `env` is foreign, or is one of ours and the controller is for an estimate of it."""
    core = getattr(env, "unwrapped", None)
    if not isinstance(core, View):
        return True
    with contextlib.suppress(ControllerError):
        controller._require_fit(core.model)
        return False
    # The names are then those of vectors, or of indices with the one that stands for `start`.
    pairs = zip(controller._observations, core.model.observations, strict=False)
    return all(ours[0].startswith("(") or ours[-1] == str(len(theirs)) for ours, theirs in pairs)
