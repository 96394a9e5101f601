"""Pairing a controller with a model, whose names may stand in another order."""

from collections.abc import Hashable

import numpy as np

from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.controllers.json_format import Contents
from decpomdp_envs.errors import ControllerError
from decpomdp_envs.foreign.env import MASK_MARK, NamedObservation
from decpomdp_envs.model.names import (
    NameIndex,
    Names,
    Positions,
    declared_agents,
    is_unnamed,
    pair_by_position,
    spelled_values,
)
from decpomdp_envs.model.protocols import Team
from decpomdp_envs.sparse import Bools, entry_rows

_REFIT = "use the model that the controller was made for, or plan again on this one"


def matched(contents: Contents, model: Team) -> Contents:
    """The controller in the model's order. What cannot be matched is left for `require_fit`."""
    if len(contents.rules) != len(model.actions):
        return contents
    contents = _with_agents_in_order(contents, model)
    made: dict[Hashable, tuple[AgentRules, Names, Names]] = {}
    team = []
    for agent, owner in enumerate(contents.owners()):
        mask = None if model.allowed is None else model.allowed[agent].tobytes()
        key = (owner, model.actions[agent], model.observations[agent], mask)
        if key not in made:
            rules, actions = _for_actions(contents, model, agent)
            rules, observations = _for_observations(rules, contents, model, agent)
            made[key] = (rules, actions, observations)
        team.append(made[key])
    all_rules, all_actions, all_observations = zip(*team, strict=True)
    return contents._replace(rules=all_rules, actions=all_actions, observations=all_observations)


def require_fit(contents: Contents, model: Team) -> None:
    """Refuse a controller whose actions and observations are not the model's, in its order."""
    if len(contents.rules) != len(model.actions):
        raise ControllerError(
            f"the controller has {len(contents.rules)} agents and the model has "
            f"{len(model.actions)}; {_REFIT}"
        )
    for agent in range(len(contents.rules)):
        _require_same(contents.actions[agent], model.actions[agent], "actions", agent)
        _require_same(
            contents.observations[agent], model.observations[agent], "observations", agent
        )


def places(wanted: Names, known: Names) -> list[int | None]:
    """The place of each wanted name among the known ones, by its text or else by its value."""
    index = NameIndex(known)
    by_text = map(index.find, wanted)
    by_value = map(index.find, spelled_values(wanted))
    return [
        text if text is not None else value for text, value in zip(by_text, by_value, strict=True)
    ]


def _with_agents_in_order(contents: Contents, model: Team) -> Contents:
    names = declared_agents(getattr(model, "agents", ()))
    if not names or not contents.names or set(names) != set(contents.names):
        return contents
    numbers = {name: agent for agent, name in enumerate(contents.names)}
    order = [numbers[name] for name in names]
    return contents._replace(
        rules=tuple(contents.rules[agent] for agent in order),
        actions=tuple(contents.actions[agent] for agent in order),
        observations=tuple(contents.observations[agent] for agent in order),
        names=names,
    )


def _for_actions(contents: Contents, model: Team, agent: int) -> tuple[AgentRules, Names]:
    """An agent's rules and their actions, which are the model's if it has the same ones."""
    rules = contents.rules[agent]
    ours, theirs = contents.actions[agent], model.actions[agent]
    if ours == theirs or isinstance(ours, Positions) or len(ours) != len(theirs):
        return rules, ours
    found = places(ours, theirs)
    if set(found) != set(range(len(theirs))):
        return rules, ours
    return rules.with_actions(np.array(found)[rules.action]), theirs


def _for_observations(
    rules: AgentRules, contents: Contents, model: Team, agent: int
) -> tuple[AgentRules, Names]:
    """An agent's rules and their observations, which are the model's if they can be matched."""
    ours, theirs = contents.observations[agent], model.observations[agent]
    if ours == theirs or isinstance(ours, Positions):
        return rules, ours
    found = places(theirs, ours)
    if getattr(model, "samples", None) is None:
        # A model that only counts its observations cannot say which of the controller's it lacks.
        if None in found or (is_unnamed(theirs) and len(ours) != len(theirs)):
            return rules, ours
        return rules.observing(np.array([*found, len(ours)])), theirs
    # An estimate has the observations that its episodes met, and the controller met others.
    mask = np.ones((len(theirs) + 1, rules.actions), bool)
    if model.allowed is not None and model.allowed[agent].shape == mask.shape:
        mask = model.allowed[agent]
    found = _apart_from_masks(found, theirs, ours, mask)
    is_unknown = [place is None for place in found]
    if all(is_unknown):
        return rules, ours
    rules = rules.observing(np.array([*(place or 0 for place in found), len(ours)]))
    return _at_random(rules, np.array([*is_unknown, False]), mask), theirs


def _apart_from_masks(
    found: list[int | None], wanted: Names, known: Names, mask: Bools
) -> list[int | None]:
    """Fill the gaps where only one side met an observation with several masks, and so names it."""
    numbers = {name: place for place, name in enumerate(known)}
    filled = []
    for place, name, allowed in zip(found, wanted, mask.tolist(), strict=False):
        text = name.partition(MASK_MARK)[0]
        filled.append(
            NamedObservation(text, tuple(allowed)).number_in(numbers) if place is None else place
        )
    return filled


def _at_random(rules: AgentRules, is_unknown: Bools, mask: Bools) -> AgentRules:
    """At an unknown observation, keep the memory and take any allowed action, as a policy does."""
    is_kept = ~is_unknown[rules.entry_observations()]
    columns = (entry_rows(rules.row_start), rules.action, rules.next_memory, rules.probability)
    kept = [column[is_kept] for column in columns]
    is_drawn = (mask & is_unknown[:, None])[None, :, None, :]
    grid = (rules.stages, rules.observations + 1, rules.memory, rules.actions)
    stage, observation, memory, action = np.nonzero(np.broadcast_to(is_drawn, grid))
    probability = 1 / mask.sum(axis=1)[observation]
    drawn = (rules.row(stage, observation, memory), action, memory, probability)
    shape = (rules.stages, rules.observations, rules.memory, rules.actions)
    return AgentRules.from_entries(shape, *map(np.append, kept, drawn))


def _require_same(ours: Names, theirs: Names, what: str, agent: int) -> None:
    if len(ours) != len(theirs):
        note = " (a table has one more, for `start`)" if what == "observations" else ""
        raise ControllerError(
            f"agent {agent} has {len(ours)} {what} in the controller and {len(theirs)} in the "
            f"model{note}; {_REFIT}"
        )
    if not pair_by_position(ours, theirs):
        # A name that the controller lacks says more than one that only stands elsewhere.
        differing = [k for k in range(len(ours)) if ours[k] != theirs[k]]
        index = next((k for k in differing if theirs[k] not in ours), differing[0])
        raise ControllerError(
            f"agent {agent}'s {what} differ: number {index} is {ours[index]!r} in the controller "
            f"and {theirs[index]!r} in the model; {_REFIT}"
        )
