"""Turning a trained policy into the controller that acts exactly as it does."""

import math
import warnings
from typing import Any

import numpy as np

from decpomdp_envs import Controller, InputError
from decpomdp_envs.accessors import described, has_first_observations, horizon_on
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.controllers.controller import as_controller
from decpomdp_envs.controllers.expansion import Answer, Expansion, Memory, Shape, TooManyMemories
from decpomdp_envs.controllers.masking import within_masks
from decpomdp_envs.envs.episode import progress_of
from decpomdp_envs.envs.gym import AgentEnv
from decpomdp_envs.envs.setup import Setup
from decpomdp_envs.envs.wrappers import episode_length, require_own_task
from decpomdp_envs.errors import TooLargeError, whole_number
from decpomdp_envs.model.masks import stand_ins
from planners.learning.acting import Act, ask
from planners.learning.hidden import value_key
from planners.runtime.alignment import aligned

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
        ValueError: Past `max_memory`, or as soon as random histories show that it will be passed.
            `distil` and `simulate` still take such a policy.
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
        return among_teammates(_Agent(setup, core.agent, act, max_memory).rules, core)
    team = [_Agent(setup, agent, act, max_memory) for agent in range(len(setup.agents))]
    loop_to = 0 if setup.horizon == math.inf else None
    found = within_masks(Controller([own.rules for own in team], loop_to, setup.model), setup.model)
    most = max(own.hidden_states for own in team)
    return described(found, source_memory=most) if most > max(found.memory) else found


def _warn_if_cut_short(setup: Setup, length: int | float) -> None:
    if length < setup.horizon and setup.model.discount**length > _NOTABLE_WEIGHT:
        warnings.warn(
            f"this environment cuts its episodes after {length} decisions, and the controller is "
            f"for its whole horizon, {setup.horizon}; evaluate it with horizon={length} to get "
            "the value that `simulate` estimates",
            stacklevel=3,
        )


class _Agent:
    """Asks `act` about everything that one agent may observe."""

    def __init__(self, setup: Setup, agent: int, act: Act, max_memory: int) -> None:
        self._setup, self._agent, self._act = setup, agent, act
        loops, model = setup.horizon == math.inf, setup.model
        sights = (len(model.observations[agent]), has_first_observations(model)[agent])
        shape = Shape(1 if loops else int(setup.horizon), loops, *sights, len(model.actions[agent]))
        expansion = Expansion(self._ask, Memory((None, None), (None, None)), shape, max_memory)
        try:
            self.rules, self.hidden_states = expansion.rules(), expansion.memory
        except TooManyMemories as error:
            when = "" if loops else f" at stage {error.stage}"
            raise TooLargeError(
                f"{setup.agents[agent]} has more than {max_memory:,} distinct hidden states{when}; "
                "fit a small controller to this policy with `planners.distil`, estimate its value "
                "with `planners.simulate`, which is quickest in a batch_env, or raise max_memory"
            ) from None

    def _ask(self, stage: int, seen: int, history: tuple[Any, int | None]) -> Answer:
        setup, agent, (hidden, last_action) = self._setup, self._agent, history
        observation = setup.encoders[agent].encode(seen, stage, last_action)
        name, own = setup.agents[agent], setup.own_action_counts[agent]
        padded, hidden = ask(self._act, name, observation, hidden, setup.action_counts[agent])
        padded[0] += padded[own:].sum()
        chances = padded[:own]
        if (masks := setup.model.allowed) is not None:  # as the environment reads a forbidden one
            chances = np.bincount(stand_ins(masks[agent][[seen]])[0], chances, own).astype(float)
        key, answer = value_key(hidden) if stage + 1 < setup.horizon else None, []
        for action in np.flatnonzero(chances).tolist():
            kept = action if setup.last_action else None
            answer.append((action, chances.item(action), Memory((key, kept), (hidden, kept))))
        return answer


def among_teammates(learner: AgentRules, env: AgentEnv) -> Controller:
    """The whole team. Over an infinite horizon, the learner's last stage repeats."""
    teammates = as_controller(env.teammates, env.model)
    horizon_on(teammates, env.model, env.horizon)
    alone = Controller([learner], learner.stages - 1)
    ((learner,), team), loop_to = aligned([alone, teammates], env.horizon)
    team[env.agent] = learner
    return Controller(team, loop_to=loop_to, model=env.model)
