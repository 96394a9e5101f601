"""How `planners` reads the parts of models and controllers that users do not see."""

from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.controllers.controller import Controller
from decpomdp_envs.controllers.json_format import Contents
from decpomdp_envs.model.protocols import Team
from decpomdp_envs.model.tabular.decpomdp import DecPOMDP
from decpomdp_envs.model.tabular.tables import FirstTable, OutcomeTable


def outcomes_of(model: DecPOMDP) -> OutcomeTable:
    """What can follow each joint action and state."""
    return model._outcomes


def first_of(model: DecPOMDP) -> FirstTable:
    """What can hold at the first decision."""
    return model._first


def has_first_observations(model: DecPOMDP) -> tuple[bool, ...]:
    """For each agent, whether it observes something other than `start` at the first decision."""
    return model._has_first_observations


def rules_of(controller: Controller) -> tuple[AgentRules, ...]:
    """Each agent's sparse rules."""
    return controller._rules


def contents_of(controller: Controller) -> Contents:
    """The rules, the loop and the names: all that the controller's file holds."""
    return controller._contents()


def stage_at(controller: Controller, decision: int) -> int:
    """The stage whose rules make decision number `decision`."""
    return controller._stage_at(decision)


def require_fit(controller: Controller, team: Team) -> None:
    """Refuse a controller whose actions or observations are not the team's."""
    controller._require_fit(team)


def horizon_on(controller: Controller, team: Team, horizon: object) -> int | float:
    """Check that the controller fits `team` and lasts for `horizon`; None means its own."""
    return controller._horizon_on(team, horizon)
