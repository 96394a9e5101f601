"""Controllers on models that forbid some actions."""

from collections.abc import Sequence

import numpy as np

from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.controllers.controller import Controller
from decpomdp_envs.errors import ControllerError
from decpomdp_envs.model.names import start_name
from decpomdp_envs.model.protocols import Team
from decpomdp_envs.sparse import Bools


def forbidden_entries(rules: AgentRules, mask: Bools) -> Bools:
    """Which entries of the rules have a forbidden action, whether or not they are ever reached."""
    return ~mask[rules.entry_observations(), rules.action]


def has_forbidden(controller: Controller, team: Team) -> bool:
    """Whether any rule has a forbidden action."""
    pairs = zip(controller._rules, team.allowed or (), strict=False)
    return any(forbidden_entries(rules, mask).any() for rules, mask in pairs)


def within_masks(controller: Controller, team: Team) -> Controller:
    """The controller with each forbidden action replaced by the first allowed one."""
    if not has_forbidden(controller, team):
        return controller
    changed: dict[tuple[int, bytes], AgentRules] = {}
    result = []
    for rules, mask in zip(controller._rules, team.allowed or (), strict=True):
        key = (id(rules), mask.tobytes())
        if key not in changed:
            changed[key] = rules.within(mask)
        result.append(changed[key])
    return Controller._from_contents(controller._contents()._replace(rules=tuple(result)))


def refusal(team: Team, agent: int, place: Sequence[int], action: int) -> ControllerError:
    """The error for a forbidden action at a `place`, which is a stage, observation and memory."""
    assert team.allowed is not None
    stage, observation, memory = place
    actions = team.actions[agent]
    observations = (*team.observations[agent], start_name(team.observations[agent]))
    allowed = [actions[index] for index in np.flatnonzero(team.allowed[agent][observation])]
    return ControllerError(
        f"agent {agent} would take the forbidden action {actions[action]!r} at stage "
        f"{stage}, with the observation {observations[observation]!r} and memory {memory}; "
        f"give it one of {', '.join(map(repr, allowed))} there, or plan again on this model"
    )
