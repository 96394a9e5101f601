"""Whatever `distil` takes as its policy, as a `Teacher`."""

import os
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector.utils import iterate

from decpomdp_envs import Controller, ControllerPolicy, InputError
from decpomdp_envs.accessors import agents_of, rules_of
from decpomdp_envs.controllers.controller import as_controller
from decpomdp_envs.foreign.actions import Mask
from decpomdp_envs.foreign.env import ForeignEnv
from decpomdp_envs.seeding import Stream, generator
from planners.learning.acting import Act, ActPolicy, ActTeacher, drawn
from planners.learning.advice import Advice, Teacher


def as_teacher(foreign: ForeignEnv, policy: Any, seed: int) -> Teacher:
    """Return the policy as a teacher in the environment that `foreign` reads and steps."""
    if isinstance(policy, str | os.PathLike):
        policy = as_controller(policy)
    controller = controller_in(policy)
    if controller is not None:
        # Without a `split`, the controller finds the reading that it was planned for.
        policy = ControllerPolicy(controller, seed, env=foreign.with_split(None))
        if controller.trees is None:
            return _TableTeacher(foreign, policy, seed)
        return _TreeTeacher(foreign, policy)
    act = policy.act if isinstance(policy, ActPolicy) else learners_act(policy, foreign.env)
    if act is not None:
        return ActTeacher(foreign, act, seed)
    if not callable(policy):
        raise InputError(
            "the policy must be a function from observations to actions, a Controller or a learner "
            f"of Stable-Baselines3; got a {type(policy).__name__}"
        )
    if foreign.copies is not None:
        policy = _ForFirstCopy(foreign, policy)
    return _FunctionTeacher(foreign, policy)


def controller_in(policy: Any) -> Controller | None:
    """Return the controller that the policy is or runs, if any."""
    controller = policy.controller if isinstance(policy, ControllerPolicy) else policy
    return controller if isinstance(controller, Controller) else None


def learners_act(policy: Any, env: Any) -> Act | None:
    """Return the `act` of a learner of Stable-Baselines3, or None for any other policy."""
    # Whoever has a learner has imported its library, which takes seconds.
    module = sys.modules.get("stable_baselines3.common.base_class")
    if module is None or not isinstance(policy, module.BaseAlgorithm):
        return None
    from planners.learning.sb3 import act_function

    return act_function(policy, env)


class _ForFirstCopy:
    """A function that acts for all copies of a vector environment, of which the first is played."""

    def __init__(self, foreign: ForeignEnv, policy: Any) -> None:
        self._copies = foreign.copies
        self._action_space = foreign.given.action_space
        self._policy = policy

    def reset(self) -> None:
        if hasattr(self._policy, "reset"):
            self._policy.reset()

    def __call__(self, observation: Any) -> Any:
        return next(iterate(self._action_space, self._policy(self._copies.observations)))

    def override(self, action: Any) -> None:
        if hasattr(self._policy, "override"):
            self._policy.override(self._copies.batched([action] * len(self._copies)))


class _FunctionTeacher:
    """A function from the environment's observations to its actions."""

    def __init__(self, foreign: ForeignEnv, policy: Any) -> None:
        self._foreign = foreign
        self._policy = policy
        is_ours = isinstance(policy, ControllerPolicy)
        self._takes_infos = is_ours or getattr(policy, "takes_infos", False) is True

    def reset(self) -> None:
        if hasattr(self._policy, "reset"):
            self._policy.reset()

    def advise(self, observations: Any, infos: Any) -> list[Advice | None]:
        parts, masks = self._foreign.observed(observations, infos)
        given = (observations, infos or {}) if self._takes_infos else (observations,)
        actions = self._policy(*given)
        return [
            None if part is None else self._advice(agent, actions, masks[agent])
            for agent, part in enumerate(parts)
        ]

    def override(self, actions: Sequence[int]) -> None:
        if hasattr(self._policy, "override"):
            self._policy.override(self._foreign.packed(actions))

    def _advice(self, agent: int, actions: Any, mask: Mask | None) -> Advice:
        return Advice(self._foreign.unpacked(actions, agent))


class _ControllerTeacher(_FunctionTeacher):
    """A controller, which also shows how its memory changes."""

    def __init__(self, foreign: ForeignEnv, policy: ControllerPolicy) -> None:
        super().__init__(foreign, policy)
        self._agents = agents_of(policy)

    def advise(self, observations: Any, infos: Any) -> list[Advice | None]:
        states = [agent.memory for agent in self._agents]
        team = super().advise(observations, infos)
        return [
            advice and advice._replace(memory=(state, agent.memory))
            for advice, state, agent in zip(team, states, self._agents, strict=True)
        ]


class _TableTeacher(_ControllerTeacher):
    """A controller of tables, which draws its action and its next memory state together."""

    def __init__(self, foreign: ForeignEnv, policy: ControllerPolicy, seed: int) -> None:
        super().__init__(foreign, policy)
        self._rules = rules_of(policy.controller)
        self._rng = generator(seed, Stream.POLICY, len(self._agents))

    def advise(self, observations: Any, infos: Any) -> list[Advice | None]:
        for agent in self._agents:
            agent.row = None  # it stays so at an observation that the controller does not know
        return super().advise(observations, infos)

    def override(self, actions: Sequence[int]) -> None:
        """Draw each next memory state anew, given the action, if the rules ever take that."""
        for agent, rules, action in zip(self._agents, self._rules, actions, strict=True):
            if agent.row is None:
                continue
            entries = np.arange(rules.row_start[agent.row], rules.row_start[agent.row + 1])
            entries = entries[rules.action[entries] == action]
            if entries.size:
                entry = entries[drawn(rules.probability[entries], self._rng.random())]
                agent.memory = int(rules.next_memory[entry])

    def _advice(self, agent: int, actions: Any, mask: Mask | None) -> Advice:
        rules = self._rules[agent]
        weights = np.zeros(rules.actions)
        row = self._agents[agent].row
        if row is not None:
            entries = slice(rules.row_start[row], rules.row_start[row + 1])
            np.add.at(weights, rules.action[entries], rules.probability[entries])
        # A random allowed action stands in at an unknown observation, and for a forbidden action.
        allowed = np.array(mask or [True] * rules.actions)
        left_over = 1.0 if row is None else weights[~allowed].sum()
        probabilities = allowed * (weights + left_over / allowed.sum())
        return Advice(self._foreign.unpacked(actions, agent), probabilities)


class _TreeTeacher(_ControllerTeacher):
    """A controller of trees, which may test their last action."""

    def advise(self, observations: Any, infos: Any) -> list[Advice | None]:
        for agent in self._agents:
            agent.leaf = None  # it stays so for an agent that does not act
        return super().advise(observations, infos)

    def override(self, actions: Sequence[int]) -> None:
        for agent, action in zip(self._agents, actions, strict=True):
            if agent.leaf is not None:
                agent.last_action = int(action)

    def _advice(self, agent: int, actions: Any, mask: Mask | None) -> Advice:
        taken = self._foreign.unpacked(actions, agent)
        weights = np.zeros(len(self._foreign.actions[agent]))
        for action, probability in self._agents[agent].leaf.actions:
            weights[action] = probability if mask is None or mask[action] else 0
        if not weights.any():  # the mask left the leaf only its fallback
            weights[taken] = 1
        return Advice(taken, weights / weights.sum())
