"""Running a controller in the environment that its model was estimated from."""

import contextlib
import logging
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from decpomdp_envs.controllers.controller import Controller
from decpomdp_envs.envs.episode import View
from decpomdp_envs.errors import ControllerError, InputError
from decpomdp_envs.foreign import ABSENT, MASK_MARK, ForeignEnv, Sight
from decpomdp_envs.seeding import Stream, generator


class _Agent(Protocol):
    decisions: int

    def act(self, observation: int) -> int: ...


class ForeignReader:
    """Finds an environment's raw observations among a controller's names.

    Attributes:
        unseen: How often an observation was not among them.
    """

    def __init__(self, controller: Controller, env: Any, seed: int | None) -> None:
        self.foreign = foreign = ForeignEnv(env)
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
        self._rngs = [generator(seed, Stream.POLICY, agent, 1) for agent in range(len(ours))]
        self.unseen = 0

    def actions(self, agents: Sequence[_Agent], observations: Any, infos: Any) -> Any:
        """One decision of the team, in the environment's own form."""
        if self._needs_infos and infos is None:
            raise InputError(
                "this environment's observations do not tell its action masks; call the policy "
                "with the infos too, as policy(observations, infos)"
            )
        sights = self.foreign.sights(observations, infos)
        return self.foreign.packed(
            list(map(self._action, range(len(agents)), agents, sights)), sights
        )

    def _action(self, number: int, agent: _Agent, sight: Sight) -> int:
        known = self._numbers[number]
        if (index := known.get(sight.in_full(), known.get(sight.text))) is not None:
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
