"""How `planners` reads the parts of models and controllers that users do not see."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar, cast

from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.controllers.controller import Controller
from decpomdp_envs.controllers.json_format import Contents
from decpomdp_envs.controllers.policy import ControllerPolicy
from decpomdp_envs.loading import Model
from decpomdp_envs.model.factored import endings, flattening
from decpomdp_envs.model.factored.independent.decomposition import Decomposition, decomposed
from decpomdp_envs.model.factored.model import FactoredDecPOMDP
from decpomdp_envs.model.factored.network import Network
from decpomdp_envs.model.protocols import Simulator, Team
from decpomdp_envs.model.tabular.decpomdp import DecPOMDP
from decpomdp_envs.model.tabular.parts import Parts
from decpomdp_envs.model.tabular.tables import FirstTable, OutcomeTable
from decpomdp_envs.sparse import Floats, Ints
from decpomdp_envs.trees.rules import TreeRules

_Model = TypeVar("_Model", bound=Model)


def outcomes_of(model: DecPOMDP) -> OutcomeTable:
    """What can follow each joint action and state."""
    return model._outcomes


def first_of(model: DecPOMDP) -> FirstTable:
    """What can hold at the first decision."""
    return model._first


def is_partly_explored(model: DecPOMDP) -> bool:
    """Whether the model is an estimate whose last state stands for what follows untried pairs."""
    return model._is_partly_explored


def row_samples(model: DecPOMDP) -> Ints | None:
    """For an estimate from episodes, the number of samples of each joint action and state."""
    return model._row_samples


def network_of(model: FactoredDecPOMDP) -> Network:
    """The nodes of one step, with the terms of the reward."""
    return model._network


def planning_network(model: FactoredDecPOMDP) -> Network:
    """The network of the reward. If episodes can end, one more state variable then stops it."""
    return endings.unending(model._whole) if model.has_terminal_states else model._network


def whole_network(model: FactoredDecPOMDP) -> Network:
    """The nodes of one step, with the terms of the metrics and of terminal rules too."""
    return model._whole


def parts_of(model: Model) -> Decomposition | None:
    """The model's independent parts, if it has several and none is too large."""
    found = decomposed(model._whole) if isinstance(model, FactoredDecPOMDP) else None
    return found if isinstance(found, Decomposition) else None


def weighted(model: _Model, reward: float, metrics: Mapping[str, float]) -> _Model:
    """The model whose reward is a weighted sum of this one's reward and metrics."""
    return cast(_Model, model._weighted(reward, metrics))


def with_rewards(model: DecPOMDP, rewards: Floats) -> DecPOMDP:
    """The model with another reward for each of its outcomes, and no metrics."""
    return model._with_rewards(rewards)


def from_parts(parts: Parts, discount: float, samples: int | None = None) -> DecPOMDP:
    """A tabular model that a planner has derived from another, or from samples."""
    return DecPOMDP._from_parts(parts, discount, samples)


def flattens_to(model: FactoredDecPOMDP, most_entries: float) -> bool:
    """Whether the flattened model has about that many entries or fewer. It is quick to tell."""
    return flattening.is_small(model._network, most_entries)


def flat_model(network: Network, discount: float) -> DecPOMDP:
    """A network as a tabular model for planning, in which each outcome pays its row's mean."""
    return DecPOMDP._from_parts(flattening.parts(network, mean_rewards=True), discount)


def simulator_of(model: Model) -> Simulator:
    """What samples the model's episodes."""
    return model._simulator()


def has_first_observations(model: Model) -> tuple[bool, ...]:
    """For each agent, whether it observes something other than `start` at the first decision."""
    return model._has_first_observations


def rules_of(controller: Controller) -> tuple[AgentRules, ...]:
    """Each agent's sparse rules."""
    return controller._rules


def contents_of(controller: Controller) -> Contents:
    """The rules, the loop and the names: all that the controller's file holds."""
    return controller._contents()


def from_trees(trees: Sequence[TreeRules], names: Sequence[object] | None = None) -> Controller:
    """The controller with a tree for each of the agents that have these names."""
    return Controller._from_trees(trees, names)


def described(controller: Controller, **optional: Any) -> Controller:
    """The controller with other optional fields of its `Contents`."""
    return Controller._from_contents(controller._contents()._replace(**optional))


def agents_of(policy: ControllerPolicy) -> list[Any]:
    """What runs each agent's rules, with its state in the episode."""
    return list(policy._agents.values())


def stage_at(controller: Controller, decision: int) -> int:
    """The stage whose rules make decision number `decision`."""
    return controller._stage_at(decision)


def require_fit(controller: Controller, team: Team) -> None:
    """Refuse a controller whose actions or observations are not the team's."""
    controller._require_fit(team)


def horizon_on(controller: Controller, team: Team, horizon: object) -> int | float:
    """Check that the controller fits `team` and lasts for `horizon`; None means its own."""
    return controller._horizon_on(team, horizon)
