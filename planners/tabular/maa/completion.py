"""Completing a node of the A* search into a controller, greedily."""

import math

import numpy as np
import scipy.spatial.distance

from decpomdp_envs import Controller, DecPOMDP
from decpomdp_envs.model.protocols import observation_counts
from decpomdp_envs.sparse import Ints
from planners.runtime.task import Task
from planners.tabular.bounds.table import BoundTable
from planners.tabular.maa.game import best_rules, unpack
from planners.tabular.maa.occupancy import StageArrival, advance, clustered
from planners.tabular.maa.search import SearchNode
from planners.tabular.merging import Layer, merged_choices

_JOINT_TYPES = 200  # about as many as a greedy stage keeps
_OPERATIONS = 100_000  # for a greedy stage's game
_MAX_COLUMNS = 1024

Decision = tuple[StageArrival, Ints]  # an occupancy and the rule used there


def completed(task: Task, table: BoundTable, node: SearchNode) -> Controller:
    """The node's rules so far and its best open rule, and from there each stage's best rule."""
    model = task.model
    path = list(node.lineage())[::-1]
    rules = [child.rule for child in path[1:]] + [node.best_rule()]
    decisions = [
        (ancestor.arrival, unpack(rule, model.num_agents))
        for ancestor, rule in zip(path, rules, strict=True)
        if rule is not None
    ]
    width = max(round(_JOINT_TYPES ** (1 / model.num_agents)), 2)
    widths = [min(width, size) for size in task.shape.memory or [width] * model.num_agents]
    while 0 < len(decisions) < table.horizon and not table.budget.exhausted():
        arrival, rule = decisions[-1]
        following = advance(table.outcomes, arrival.occupancy, rule)
        if following is None or not following.occupancy.keys.size:
            break
        following = _narrowed(following, widths, table.states)
        game = table.game(following.occupancy, len(decisions), 0.0)
        if game is None:
            break
        widest = int(following.occupancy.types.max())
        ranking = best_rules(game, table.outcomes.actions, widest, 1, -math.inf, _OPERATIONS)
        _, best_rule = ranking.rules[-1]
        decisions.append((following, unpack(best_rule, model.num_agents)))
        table.budget.spent += 200 + ranking.operations / 700
    return controller_of(model, decisions, int(table.horizon))


def controller_of(model: DecPOMDP, decisions: list[Decision], stages: int) -> Controller:
    """The controller that makes `decisions`, and takes action 0 at any later stage."""
    team = []
    for agent, observations in enumerate(observation_counts(model)):
        layers: list[Layer] = []
        for arrival, rule in decisions:
            # Only the first stage can observe `start`.
            shape = (layers[-1].actions.size, observations) if layers else (1, observations + 1)
            types = np.full((shape[0], observations + 1), -1)
            types[:, : shape[1]] = arrival.labels[agent, : math.prod(shape)].reshape(shape)
            layers.append(Layer(types, rule[agent, : arrival.occupancy.types[agent]]))
        choices = merged_choices(layers, len(model.actions[agent]), observations + 1, stages)
        team.append(choices.rules())
    return Controller(team, model=model)


def _narrowed(arrival: StageArrival, widths: list[int], states: int) -> StageArrival:
    """Join each agent's rarest types to the kept type with the nearest belief about the state."""
    keys, mass, types = arrival.occupancy
    if (types <= widths).all():
        return arrival
    *agent_types, state = np.unravel_index(keys, (*types, states))
    # Many states are folded into fewer columns, since the distances need only be rough.
    column = np.unique(state, return_inverse=True)[1] % _MAX_COLUMNS
    targets = []  # for each agent, the type that each of its types is joined to
    for entry_type, count, width in zip(agent_types, types, widths, strict=True):
        beliefs = np.zeros((count, column.max() + 1))
        np.add.at(beliefs, (entry_type, column), mass)
        beliefs /= beliefs.sum(axis=1, keepdims=True)
        distances = scipy.spatial.distance.cdist(beliefs[width:], beliefs[:width], "cityblock")
        targets.append(np.append(np.arange(min(width, count)), distances.argmin(axis=1)))
    joined = [target[entry_type] for target, entry_type in zip(targets, agent_types, strict=True)]
    keys = np.ravel_multi_index((*joined, state), (*types, states))
    narrow = clustered(keys, mass, types.copy(), states)
    labels = [
        np.append(new_labels[target], -1)[old_labels]  # a label of -1 reads the appended one
        for new_labels, target, old_labels in zip(
            narrow.labels, targets, arrival.labels, strict=True
        )
    ]
    return StageArrival(arrival.reward, narrow.occupancy, np.array(labels))
