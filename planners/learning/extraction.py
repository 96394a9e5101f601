"""Turning a trained policy into the controller that acts exactly as it does."""

import math
import warnings
from typing import Any

import numpy as np

from decpomdp_envs import Controller, InputError
from decpomdp_envs.accessors import described, has_first_observations, horizon_on
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.controllers.controller import as_controller
from decpomdp_envs.controllers.expansion import (
    Answer,
    Expansion,
    Memory,
    RulesShape,
    TooManyMemories,
)
from decpomdp_envs.controllers.masking import within_masks
from decpomdp_envs.envs.episode import progress_of
from decpomdp_envs.envs.gym import AgentEnv
from decpomdp_envs.envs.setup import Setup
from decpomdp_envs.envs.wrappers import episode_length, require_unchanged_task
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
    setup = progress_of(env).setup
    core = env.unwrapped
    max_memory = whole_number(max_memory, "max_memory")
    if not callable(act):
        raise InputError(
            "act must be a function act(agent, observation, hidden) -> (probabilities, hidden); "
            f"got a {type(act).__name__}"
        )
    require_unchanged_task(env, "extract")
    _warn_if_cut_short(setup, episode_length(env))
    if isinstance(core, AgentEnv):
        return among_teammates(_ExtractedAgent(setup, core.agent, act, max_memory).rules, core)
    team = [_ExtractedAgent(setup, agent, act, max_memory) for agent in range(len(setup.agents))]
    loop_to = 0 if setup.horizon == math.inf else None
    found = Controller([agent.rules for agent in team], loop_to, setup.model)
    found = within_masks(found, setup.model)
    most = max(agent.hidden_states for agent in team)
    return described(found, source_memory=most) if most > max(found.memory) else found


def _warn_if_cut_short(setup: Setup, length: int | float) -> None:
    if length < setup.horizon and setup.model.discount**length > _NOTABLE_WEIGHT:
        warnings.warn(
            f"this environment cuts its episodes after {length} decisions, and the controller is "
            f"for its whole horizon, {setup.horizon}; evaluate it with horizon={length} to get "
            "the value that `simulate` estimates",
            stacklevel=3,
        )


class _ExtractedAgent:
    """Asks `act` about everything that one agent may observe."""

    def __init__(self, setup: Setup, agent: int, act: Act, max_memory: int) -> None:
        self._setup = setup
        self._agent = agent
        self._act = act
        model = setup.model
        loops = setup.horizon == math.inf
        shape = RulesShape(
            stages=1 if loops else int(setup.horizon),
            loops=loops,
            observations=len(model.observations[agent]),
            has_first_observation=has_first_observations(model)[agent],
            actions=len(model.actions[agent]),
        )
        expansion = Expansion(self._ask, Memory((None, None), (None, None)), shape, max_memory)
        try:
            self.rules = expansion.rules()
        except TooManyMemories as error:
            when = "" if loops else f" at stage {error.stage}"
            raise TooLargeError(
                f"{setup.agents[agent]} has more than {max_memory:,} distinct hidden states{when}; "
                "fit a small controller to this policy with `planners.distil`, estimate its value "
                "with `planners.simulate`, which is quickest in a batch_env, or raise max_memory"
            ) from None
        self.hidden_states = expansion.memory

    def _ask(self, stage: int, observation: int, history: tuple[Any, int | None]) -> Answer:
        """The agent's memory is its hidden state, with its last action if it observes that."""
        setup = self._setup
        agent = self._agent
        hidden, last_action = history
        encoded = setup.encoders[agent].encode(observation, stage, last_action)
        name = setup.agents[agent]
        padded, hidden = ask(self._act, name, encoded, hidden, setup.action_counts[agent])

        # The environment reads padding as the first action, and a forbidden one as its stand-in.
        actions = setup.unpadded_action_counts[agent]
        padded[0] += padded[actions:].sum()
        probabilities = padded[:actions]
        if setup.model.allowed is not None:
            effective = stand_ins(setup.model.allowed[agent][[observation]])[0]
            probabilities = np.bincount(effective, probabilities, actions).astype(float)

        key = value_key(hidden) if stage + 1 < setup.horizon else None
        answer = []
        for action in np.flatnonzero(probabilities).tolist():
            kept = action if setup.last_action else None
            answer.append((action, probabilities.item(action), Memory((key, kept), (hidden, kept))))
        return answer


def among_teammates(learner: AgentRules, env: AgentEnv) -> Controller:
    """The whole team. Over an infinite horizon, the learner's last stage repeats."""
    teammates = as_controller(env.teammates, env.model)
    horizon_on(teammates, env.model, env.horizon)
    alone = Controller([learner], learner.stages - 1)
    ((learner,), team), loop_to = aligned([alone, teammates], env.horizon)
    team[env.agent] = learner
    return Controller(team, loop_to=loop_to, model=env.model)
