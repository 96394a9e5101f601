"""A moment of any model as text, in the model's own names."""

import math
from collections.abc import Sequence

from decpomdp_envs.loading import Model
from decpomdp_envs.model.names import start_name
from decpomdp_envs.model.tabular.decpomdp import DecPOMDP
from decpomdp_envs.rendering.moment import Moment
from decpomdp_envs.text import printable


def observation_name(model: Model, agent: int, index: int) -> str:
    """The name of one of the agent's observations, `start` included."""
    names = model.observations[agent]
    return names[index] if index < len(names) else start_name(names)


def state_name(model: Model, state: Sequence[int]) -> str:
    """The name of a state, or each variable with its value."""
    if isinstance(model, DecPOMDP):
        return model.states[state[0]]
    named = zip(model.variables, model.values, state, strict=True)
    return " ".join(f"{name}={values[index]}" for name, values, index in named)


def describe(model: Model, horizon: int | float, moment: Moment) -> str:
    """A line for the stage, state and reward, and one for each agent."""
    of_horizon = "" if horizon == math.inf else f" of {horizon}"
    paid = "" if moment.actions is None else f", reward {moment.reward:g}"
    lines = [f"stage {moment.stage}{of_horizon}: state {state_name(model, moment.state)}{paid}"]
    for agent, observation in enumerate(moment.observations):
        did = f"did {model.actions[agent][moment.actions[agent]]}, " if moment.actions else ""
        lines.append(f"  agent_{agent} {did}observes {observation_name(model, agent, observation)}")
    return "".join(f"{printable(line)}\n" for line in lines)
