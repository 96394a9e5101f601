"""A team's rules from functions that a person has written."""

import math
import numbers
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np

from decpomdp_envs import limits
from decpomdp_envs.controllers.agent_rules import SUM_TOLERANCE, AgentRules
from decpomdp_envs.controllers.expansion import (
    MAX_MEMORY,
    Answer,
    Expansion,
    Memory,
    RulesShape,
    TooManyMemories,
)
from decpomdp_envs.errors import ControllerError, TooLargeError, listed, suggestion, whole_number
from decpomdp_envs.loading import Model
from decpomdp_envs.model.names import NameIndex, spelled_values

Act = Callable[[int, int, Any, Any], Any]
Remember = Callable[[int, int, Any, Any, Any], Hashable]

_ARGUMENTS = {
    "act": "agent, stage, observation, memory",
    "remember": "agent, stage, observation, memory, action",
}


def written_rules(
    model: Model, act: Act, remember: Remember | None, period: object, horizon: object
) -> tuple[list[AgentRules], int | None]:
    """Each agent's rules, and the stage that they loop to. Equal rules are one object."""
    for name, function in (("act", act), ("remember", remember or act)):
        if not callable(function):
            raise ControllerError(
                f"{name} must be a function of ({_ARGUMENTS[name]}); got {function!r:.80}"
            )
    loops = horizon in (None, math.inf)
    if not loops and period is not None:
        raise ControllerError(
            "give a period for a controller that loops, or a horizon for one that ends, not both; "
            "a looping one can be evaluated for any horizon"
        )
    length = (1 if period is None else period) if loops else horizon
    stages = whole_number(length, "the period" if loops else "the horizon")
    rows = stages * (max(map(len, model.observations)) + 1)
    limits.require_memory(500 * rows, f"a controller with {stages:,} stages", "use fewer")
    distinct: dict[tuple[object, ...], AgentRules] = {}
    team = []
    for agent, has_first in enumerate(model._has_first_observations):
        sizes = (len(model.observations[agent]), has_first, len(model.actions[agent]))
        rules = _WrittenAgent(model, agent, act, remember).rules(RulesShape(stages, loops, *sizes))
        if model.allowed is not None:  # the rows that fill unused memory states take action 0
            rules = rules.within(model.allowed[agent])
        team.append(distinct.setdefault(rules.key(), rules))
    return team, 0 if loops else None


class _WrittenAgent:
    """Calls the functions for one agent, and checks what they return."""

    def __init__(self, model: Model, agent: int, act: Act, remember: Remember | None) -> None:
        self._agent = agent
        self._act = act
        self._remember = remember
        self._actions = model.actions[agent]
        self._index = NameIndex(model.actions[agent])
        self._observations = [*spelled_values(model.observations[agent]), "start"]
        self._action_values = spelled_values(self._actions)
        self._mask = None if model.allowed is None else model.allowed[agent]
        name = model.agents[agent]
        self._title = f"agent {agent}" if name == f"agent_{agent}" else f"agent {agent} ({name!r})"

    def rules(self, shape: RulesShape) -> AgentRules:
        try:
            return Expansion(self._ask, Memory(None, None), shape, MAX_MEMORY).rules()
        except TooManyMemories as error:
            raise TooLargeError(
                f"{self._title} has more than {MAX_MEMORY:,} different memories at stage "
                f"{error.stage}; let `remember` keep less, and cap any count"
            ) from None

    def _ask(self, stage: int, observation: int, memory: Hashable) -> Answer:
        given = (self._agent, stage, self._observations[observation], memory)
        try:
            probabilities = self._probabilities(_called("act", self._act, *given), observation)
            return [
                (action, probability, self._next(given, action))
                for action, probability in probabilities.items()
            ]
        except ControllerError as error:
            place = f"stage {stage}, observation {given[2]!r:.80}, memory {memory!r:.80}"
            raise ControllerError(f"{self._title}, {place}: {error}") from error.__cause__

    def _probabilities(self, answer: Any, observation: int) -> dict[int, float]:
        probabilities: dict[int, float] = {}
        for name, probability in answer.items() if isinstance(answer, Mapping) else [(answer, 1)]:
            action = self._index.find(name)
            if action is None:
                hint = suggestion(str(name), self._actions) or (
                    f"; return one of {listed(list(map(repr, self._action_values)))}, "
                    "or a dict from those to probabilities"
                )
                raise ControllerError(f"act gave the unknown action {name!r:.80}{hint}")
            if (
                not isinstance(probability, numbers.Real | np.bool_)
                or not 0 <= float(probability) < 2
            ):
                raise ControllerError(
                    f"act gave {name!r} the probability {probability!r:.80}; it must be from 0 to 1"
                )
            if probability:
                self._require_allowed(action, observation)
                probabilities[action] = probabilities.get(action, 0.0) + float(probability)
        total = sum(probabilities.values())
        if abs(total - 1) > SUM_TOLERANCE:
            raise ControllerError(f"act gave probabilities that sum to {total:.6g}; make that 1")
        return dict(sorted(probabilities.items()))

    def _require_allowed(self, action: int, observation: int) -> None:
        if self._mask is not None and not self._mask[observation, action]:
            allowed = [
                repr(self._actions[index]) for index in np.flatnonzero(self._mask[observation])
            ]
            raise ControllerError(
                f"act gave the forbidden action {self._actions[action]!r}; give one of "
                f"{listed(allowed)} there"
            )

    def _next(self, given: tuple[Any, ...], action: int) -> Memory:
        if self._remember is None:
            return Memory(None, None)
        memory = _called("remember", self._remember, *given, self._action_values[action])
        try:
            hash(memory)
        except TypeError:
            raise ControllerError(
                f"remember gave {memory!r:.80}, which is not hashable; use numbers, text and tuples"
            ) from None
        return Memory(memory, memory)


def _called(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except Exception as error:
        raise ControllerError(
            f"{name} raised {type(error).__name__}: {error}; it is called with "
            f"({_ARGUMENTS[name]}) for every observation, so let it answer this case too"
        ) from error
