"""Turning a trained policy into the controller that acts exactly as it does."""

import math
import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np

from decpomdp_envs import Controller, InputError
from decpomdp_envs.accessors import has_first_observations, horizon_on, rules_of
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.controllers.masking import within_masks
from decpomdp_envs.envs.episode import progress_of
from decpomdp_envs.envs.gym import AgentEnv
from decpomdp_envs.envs.setup import Setup
from decpomdp_envs.envs.wrappers import episode_length, require_own_task
from decpomdp_envs.errors import TooLargeError, whole_number
from decpomdp_envs.model.masks import stand_ins
from planners.learning.acting import Act, ask
from planners.learning.hidden import value_key
from planners.learning.merging import Choice, Layer, Node, looping_rules, staged_rules
from planners.runtime.alignment import unrolled

_NOTABLE_WEIGHT = 1e-3  # of the decisions that an environment leaves unplayed


def extract(env: Any, act: Act, *, max_memory: int = 20_000) -> Controller:
    """Return the controller that acts exactly as a feed-forward or recurrent policy does.

    Each agent's histories are expanded stage by stage. Those with equal `hidden` are expanded
    once, and those that behave alike from then on become one memory state.

    Args:
        env: The environment that the policy was trained in, in any view. Its horizon becomes the
            controller's length; an infinite one gives a looping controller. For an `agent_env`,
            the learner is extracted and joins its teammates. A wrapper that may change the task is
            refused.
        act: `act(agent, observation, hidden) -> (probabilities, hidden)`. `agent` is the agent's
            name, `observation` is encoded as `env` would encode it, and `hidden` is None at the
            first stage. It must give the same answer to the same arguments.
        max_memory: The most distinct hidden states that one agent may have at one stage.

    Raises:
        ValueError: Past `max_memory`. `simulate` still estimates such a policy's value.
    """
    setup, core = progress_of(env).setup, env.unwrapped
    max_memory = whole_number(max_memory, "max_memory")
    if not callable(act):
        raise InputError(
            "act must be a function act(agent, observation, hidden) -> (probabilities, hidden); "
            f"got a {type(act).__name__}"
        )
    require_own_task(env, "extract")
    _warn_if_cut_short(setup, episode_length(env))
    if isinstance(core, AgentEnv):
        return _among_teammates(_Expansion(setup, core.agent, act, max_memory).rules(), core)
    team = [_Expansion(setup, agent, act, max_memory).rules() for agent in range(len(setup.agents))]
    found = Controller(team, loop_to=0 if setup.horizon == math.inf else None, model=setup.model)
    return within_masks(found, setup.model)


def _warn_if_cut_short(setup: Setup, length: int | float) -> None:
    if length < setup.horizon and setup.model.discount**length > _NOTABLE_WEIGHT:
        warnings.warn(
            f"this environment cuts its episodes after {length} decisions, and the controller is "
            f"for its whole horizon, {setup.horizon}; evaluate it with horizon={length} to get "
            "the value that `simulate` estimates",
            stacklevel=3,
        )


class _Histories:
    """The distinct pairs of hidden state and last action that an agent may be in at one stage."""

    def __init__(self) -> None:
        self.members: list[tuple[Any, int | None]] = []
        self._numbers: dict[Hashable, int] = {}

    def number(self, key: Hashable, hidden: Any, last_action: int | None) -> int:
        number = self._numbers.setdefault((key, last_action), len(self.members))
        if number == len(self.members):
            self.members.append((hidden, last_action))
        return number


class _Expansion:
    """Asks `act` about everything that one agent may observe."""

    def __init__(self, setup: Setup, agent: int, act: Act, max_memory: int) -> None:
        self._setup, self._agent, self._act, self._max_memory = setup, agent, act, max_memory
        self._start = len(setup.model.observations[agent])
        self._real = list(range(self._start))
        self._first = self._real if has_first_observations(setup.model)[agent] else [self._start]

    def rules(self) -> AgentRules:
        histories = _Histories()
        histories.number(None, None, None)
        actions = self._setup.own_action_counts[self._agent]
        if self._setup.horizon == math.inf:
            return looping_rules(self._closure(histories), actions)
        layers: list[Layer] = []
        for stage in range(int(self._setup.horizon)):
            following = _Histories() if stage + 1 < self._setup.horizon else None
            seen = self._real if stage else self._first
            layers.append([self._node(own, stage, seen, following) for own in histories.members])
            histories = following or histories
        return staged_rules(layers, actions)

    def _closure(self, histories: _Histories) -> Layer:
        """Expand until no history is new. The first may recur, and then sees real observations."""
        first = self._node(histories.members[0], 0, self._first, histories)
        layer, recurs = [first], False
        for number, history in enumerate(histories.members):  # the list grows meanwhile
            if number:
                layer.append(self._node(history, 0, self._real, histories))
            if not recurs and any(n == 0 for choices in layer[-1] for _, _, n in choices):
                recurs = True
                first[:-1] = self._node(histories.members[0], 0, self._real, histories)[:-1]
        return layer

    def _node(
        self, history: tuple[Any, Any], stage: int, seen: list[int], following: _Histories | None
    ) -> Node:
        """The choices at each observation. Those that cannot occur repeat the first that can."""
        asked = {index: self._choices(history, stage, index, following) for index in seen}
        return [asked.get(index, asked[seen[0]]) for index in range(self._start + 1)]

    def _choices(
        self, history: tuple[Any, Any], stage: int, seen: int, following: _Histories | None
    ) -> list[Choice]:
        setup, agent = self._setup, self._agent
        observation = setup.encoders[agent].encode(seen, stage, history[1])
        name, own = setup.agents[agent], setup.own_action_counts[agent]
        padded, hidden = ask(self._act, name, observation, history[0], setup.action_counts[agent])
        padded[0] += padded[own:].sum()
        if (
            masks := setup.model.allowed
        ) is not None:  # as the environment reads a forbidden action
            padded = np.bincount(stand_ins(masks[agent][[seen]])[0], padded[:own], own).astype(
                float
            )
        chances = [(a, p) for a, p in enumerate(padded[:own].tolist()) if p]
        if following is None:
            return [(a, p, 0) for a, p in chances]
        key = value_key(hidden)
        choices = [
            (a, p, following.number(key, hidden, a if setup.last_action else None))
            for a, p in chances
        ]
        if len(following.members) > self._max_memory:
            when = "" if setup.horizon == math.inf else f" at stage {stage + 1}"
            raise TooLargeError(
                f"{name} has more than {self._max_memory:,} distinct hidden states{when}; "
                "estimate this policy's value with `planners.simulate`, which is quickest with a "
                "batch_env and a policy for all its copies at once, or raise max_memory"
            )
        return choices


def _among_teammates(learner: AgentRules, env: AgentEnv) -> Controller:
    teammates = env.teammates
    horizon_on(teammates, env.model, env.horizon)
    if env.horizon == math.inf:
        learner = learner.restaged([0] * teammates.stages)
        team, loop_to = list(rules_of(teammates)), teammates.loop_to
    else:
        team, loop_to = unrolled(teammates, learner.stages), None
    team[env.agent] = learner
    return Controller(team, loop_to=loop_to, model=env.model)
