"""Carrying a controller over to a model with more information, which it then ignores.

The names tell all that is needed, so this serves for models and controllers from files too.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from decpomdp_envs import limits
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.controllers.controller import Controller, as_controller
from decpomdp_envs.errors import ControllerError
from decpomdp_envs.loading import Model
from decpomdp_envs.model.names import Names, is_unnamed, start_name, value_of
from decpomdp_envs.sparse import Ints, gather_rows


def carried_over(controller: Controller, model: Model) -> Controller:
    """The controller for a model, which may be a `centralised` or `communicating` form of its own.

    A controller that reads messages also serves the `centralised` model, where each arrives at
    once. One that does not fit is refused.
    """
    is_centralised = model.num_agents == 1 < controller.num_agents
    carry = _centralised if is_centralised else _communicating
    return as_controller(carry(controller, model), model)


def _communicating(controller: Controller, model: Model) -> Controller:
    """Each agent ignores its messages. On a model that has none, it is the controller itself."""
    if model.num_agents != controller.num_agents:
        return controller
    team = []
    made: dict[tuple[int, Names, Names], AgentRules | None] = {}
    agents = zip(controller._rules, controller._observations, model.observations, strict=True)
    for rules, old, new in agents:
        key = (id(rules), old, new)
        if key not in made:
            made[key] = rules if len(old) == len(new) else _ignoring_messages(rules, old, new)
        carried = made[key]
        if carried is None:
            return controller
        team.append(carried)
    pairs = zip(controller._observations, model.observations, strict=True)
    names = tuple(old if len(old) == len(new) else new for old, new in pairs)
    if names == controller._observations:
        return controller
    return Controller._from_contents(
        controller._contents()._replace(rules=tuple(team), observations=names)
    )


def _ignoring_messages(rules: AgentRules, old: Names, new: Names) -> AgentRules | None:
    fields = _fields(new)
    treated_as = _places(fields[0], (*old, start_name(old))) if fields else None
    return None if treated_as is None else rules.observing(np.append(treated_as, len(old)))


def _centralised(controller: Controller, model: Model) -> Controller:
    """The controller of one agent that runs all the rules, with the team's joint memory."""
    team = controller._rules
    (actions,) = model.actions
    (observations,) = model.observations
    observations_by_agent = _observed_by_agent(observations, controller._observations)
    actions_by_agent = _by_agent(actions, controller._actions)
    counts = [rules.actions for rules in team]
    memory = math.prod(controller.memory)
    if observations_by_agent is None or actions_by_agent is None:
        return controller
    if len(actions) != math.prod(counts):
        return controller
    shape = (controller.stages, len(observations) + 1, memory)
    branches = math.prod(rules.action.size / (rules.row_start.size - 1) for rules in team)
    limits.require_memory(
        150 * math.prod(shape) * branches,
        f"the initial controller, with its {memory:,} combinations of memory,",
        "begin from one with less memory",
    )
    # Each row begins as one entry. Agent by agent, every entry branches into that agent's choices,
    # which become the next digit of the joint action and of the joint memory.
    rows = np.arange(math.prod(shape))
    action = np.zeros_like(rows)
    next_memory = np.zeros_like(rows)
    probability = np.ones(rows.size)
    unit = memory  # of the agent's digit in the joint memory
    for rules, places in zip(team, observations_by_agent, strict=True):
        unit //= rules.memory
        stage, joint_observation, joint_memory = np.unravel_index(rows, shape)
        observation = np.append(places, rules.observations)[joint_observation]
        wanted = rules.row(stage, observation, joint_memory // unit % rules.memory)
        parent, entry = gather_rows(rules.row_start, wanted)
        rows = rows[parent]
        probability = probability[parent] * rules.probability[entry]
        action = action[parent] * rules.actions + rules.action[entry]
        next_memory = next_memory[parent] * rules.memory + rules.next_memory[entry]
    action = np.argsort(np.ravel_multi_index(actions_by_agent, counts))[action]
    sizes = (controller.stages, len(observations), memory, len(actions))
    joint = AgentRules.from_entries(sizes, rows, action, next_memory, probability)
    return Controller([joint], controller.loop_to, model)


def _observed_by_agent(joint: Names, originals: Sequence[Names]) -> list[Ints] | None:
    """For each original agent, the place of what it observes under each joint observation."""
    fields = _fields(joint)
    if len(fields) != len(originals):
        return None
    by_agent = []
    for agent, names in enumerate(originals):
        places = _places(fields[agent], (*names, start_name(names)))
        if places is None and (places := _with_messages(fields, agent, names)) is None:
            return None
        by_agent.append(places)
    return by_agent


def _with_messages(fields: list[tuple[Any, ...]], agent: int, names: Names) -> Ints | None:
    """The same for an agent that also receives the newest observations of its senders."""
    heard = list(map(set, _fields(names)))
    observed = [set(field) for field in fields]
    if not heard or _without_start(heard[0]) != _without_start(observed[agent]):
        return None
    # The names do not say who sent a message, only what it may be. Messages come in the senders'
    # order, so that is enough if only one choice of senders can say just those things.
    sayable = [_without_start(values) | {None} for values in observed]
    messages = list(map(_without_start, heard[1:]))
    others = [other for other in range(len(fields)) if other != agent]
    choices = [
        senders
        for senders in itertools.combinations(others, len(messages))
        if [sayable[sender] for sender in senders] == messages
    ]
    if not choices:
        return None
    if len(choices) > 1:
        raise ControllerError(
            f"agent {agent} of the initial controller reads messages, and its names do not tell "
            "which agents send them; centralise the communicating model itself, as "
            "centralised(communicating(model, ...)), which gives the one agent the same knowledge"
        )
    sent = (
        [value if value in possible else None for value in fields[sender]]
        for sender, possible in zip(choices[0], heard[1:], strict=True)
    )
    index = {value_of(name): place for place, name in enumerate(names)}
    # What the agent has no name for is its own `start`.
    return np.array(
        [index.get(case, len(names)) for case in zip(fields[agent], *sent, strict=True)]
    )


def _without_start(values: set[Any]) -> set[Any]:
    return {value for value in values if str(value).rstrip("_") != "start"}


def _by_agent(names: Names, originals: Sequence[Names]) -> list[Ints] | None:
    """For each original agent, the place of its field of each name."""
    fields = _fields(names)
    if len(fields) != len(originals):
        return None
    places = [found for found in map(_places, fields, originals) if found is not None]
    return places if len(places) == len(originals) else None


@functools.lru_cache(maxsize=8)
def _fields(names: Names) -> list[tuple[Any, ...]]:
    """The values of each field, if all names spell tuples of one length."""
    values = list(map(value_of, names))
    if all(isinstance(value, tuple) and len(value) == len(values[0]) > 1 for value in values):
        return list(zip(*values, strict=True))
    return []


def _places(values: Sequence[Any], names: Names) -> Ints | None:
    """Each value's place among `names`, the last of which may be missing, as `start` is.

    Where the names are only numbers, the values' own order stands in for them.
    """
    distinct = list(dict.fromkeys(values))
    known = list(map(value_of, names))
    if len(distinct) not in (len(names) - 1, len(names)):
        return None
    if not set(distinct) <= set(known):
        if not is_unnamed(names[:-1]):
            return None
        known = distinct
    index = {value: place for place, value in enumerate(known)}
    return np.array([index[value] for value in values])
