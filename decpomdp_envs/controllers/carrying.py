"""Carrying a controller over to a model with more information, which it then ignores.

The names tell all that is needed, so this serves for models and controllers from files too.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from decpomdp_envs import limits
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.controllers.controller import Controller, as_controller
from decpomdp_envs.loading import Model
from decpomdp_envs.model.names import Names, is_unnamed, start_name, value_of
from decpomdp_envs.sparse import Ints, gather_rows


def carried_over(controller: Controller, model: Model) -> Controller:
    """The controller for a model, which may be a `centralised` or `communicating` form of its own.

    One that does not fit is refused.
    """
    is_centralised = model.num_agents == 1 < controller.num_agents
    carry = _centralised if is_centralised else _communicating
    return as_controller(carry(controller, model), model)


def _communicating(controller: Controller, model: Model) -> Controller:
    """Each agent ignores its messages. On a model that has none, it is the controller itself."""
    if model.num_agents != controller.num_agents:
        return controller
    team, made = [], dict[tuple[int, Names, Names], AgentRules | None]()
    every = (controller._rules, controller._observations, model.observations)
    for rules, old, new in zip(*every, strict=True):
        if (key := (id(rules), old, new)) not in made:
            made[key] = rules if len(old) == len(new) else _ignoring_messages(rules, old, new)
        if (carried := made[key]) is None:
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
    own = _places(fields[0], (*old, start_name(old))) if fields else None
    return None if own is None else rules.observing(np.append(own, len(old)))


def _centralised(controller: Controller, model: Model) -> Controller:
    """One agent runs all the rules, and its memory is the combination of theirs."""
    team, (actions,), (observations,) = controller._rules, model.actions, model.observations
    sights = [(*own, start_name(own)) for own in controller._observations]
    seen, taken = _by_agent(observations, sights), _by_agent(actions, controller._actions)
    counts, memory = [own.actions for own in team], math.prod(controller.memory)
    if seen is None or taken is None or len(actions) != math.prod(counts):
        return controller
    shape = (controller.stages, len(observations) + 1, memory)
    branches = math.prod(own.action.size / (own.row_start.size - 1) for own in team)
    limits.require_memory(
        150 * math.prod(shape) * branches,
        f"the initial controller, with its {memory:,} combinations of memory,",
        "begin from one with less memory",
    )
    rows, action, following = (np.arange(math.prod(shape)) * own for own in (1, 0, 0))
    chance, unit = np.ones(rows.size), memory
    for rules, own in zip(team, seen, strict=True):
        (stage, sight, held), unit = np.unravel_index(rows, shape), unit // rules.memory
        own = np.append(own, rules.observations)
        wanted = rules.row(stage, own[sight], held // unit % rules.memory)
        owner, entry = gather_rows(rules.row_start, wanted)
        rows, chance = rows[owner], chance[owner] * rules.probability[entry]
        action = action[owner] * rules.actions + rules.action[entry]
        following = following[owner] * rules.memory + rules.next_memory[entry]
    action = np.argsort(np.ravel_multi_index(taken, counts))[action]
    sizes = (controller.stages, len(observations), memory, len(actions))
    joint = AgentRules.from_entries(sizes, rows, action, following, chance)
    return Controller([joint], controller.loop_to, model)


def _by_agent(names: Names, originals: Sequence[Names]) -> list[Ints] | None:
    """For each original agent, the place of its field of each name."""
    if len(fields := _fields(names)) != len(originals):
        return None
    places = [own for own in map(_places, fields, originals) if own is not None]
    return places if len(places) == len(originals) else None


@functools.lru_cache(maxsize=8)
def _fields(names: Names) -> list[tuple[Any, ...]]:
    """The values of each field, if all names spell tuples of one length."""
    values = list(map(value_of, names))
    if all(isinstance(own, tuple) and len(own) == len(values[0]) > 1 for own in values):
        return list(zip(*values, strict=True))
    return []


def _places(values: Sequence[Any], names: Names) -> Ints | None:
    """Each value's place among `names`, the last of which may be missing, as `start` is.

    Where the names are only numbers, the values' own order stands in for them.
    """
    distinct, known = list(dict.fromkeys(values)), list(map(value_of, names))
    if len(distinct) not in (len(names) - 1, len(names)):
        return None
    if not set(distinct) <= set(known):
        if not is_unnamed(names[:-1]):
            return None
        known = distinct
    index = {value: place for place, value in enumerate(known)}
    return np.array([index[own] for own in values])
