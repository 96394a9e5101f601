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
from planners.tabular.maa.occupancy import Step, advance, clustered
from planners.tabular.maa.search import Node
from planners.tabular.merging import Layer, merged_choices

_JOINT_TYPES = 200  # about as many as a greedy stage keeps
_OPERATIONS = 100_000

Decision = tuple[Step, Ints]  # an occupancy and the rule used there


def completed(task: Task, table: BoundTable, node: Node) -> Controller:
    """The node's rules so far and its best open rule, and from there each stage's best rule."""
    model, path = task.model, list(node.lineage())[::-1]
    rules = [child.rule for child in path[1:]] + [node.best_rule()]
    decisions = [
        (own.step, unpack(rule, model.num_agents))
        for own, rule in zip(path, rules, strict=True)
        if rule is not None
    ]
    width = max(round(_JOINT_TYPES ** (1 / model.num_agents)), 2)
    widths = [min(width, size) for size in task.shape.memory or [width] * model.num_agents]
    while 0 < len(decisions) < table.horizon and not table.budget.exhausted():
        step, rule = decisions[-1]
        following = advance(table.outcomes, step.occupancy, rule)
        if following is None or not following.occupancy.keys.size:
            break
        following = _narrowed(following, widths, table.states)
        if (game := table.game(following.occupancy, len(decisions), 0.0)) is None:
            break
        widest = int(following.occupancy.types.max())
        ranking = best_rules(game, table.outcomes.actions, widest, 1, -math.inf, _OPERATIONS)
        decisions.append((following, unpack(ranking.rules[-1][1], model.num_agents)))
        table.budget.spent += 200 + ranking.operations / 700
    return controller_of(model, decisions, int(table.horizon))


def controller_of(model: DecPOMDP, decisions: list[Decision], stages: int) -> Controller:
    """The controller that makes `decisions`, and takes action 0 at any later stage."""
    team = []
    for agent, sights in enumerate(observation_counts(model)):
        layers: list[Layer] = []
        for step, rule in decisions:
            earlier, columns = (layers[-1].actions.size, sights) if layers else (1, sights + 1)
            types = np.full((earlier, sights + 1), -1)
            types[:, :columns] = step.labels[agent, : earlier * columns].reshape(earlier, columns)
            layers.append(Layer(types, rule[agent, : step.occupancy.types[agent]]))
        choices = merged_choices(layers, len(model.actions[agent]), sights + 1, stages)
        team.append(choices.rules())
    return Controller(team, model=model)


def _narrowed(step: Step, widths: list[int], states: int) -> Step:
    """Join each agent's rarest types to the kept type with the nearest belief about the state."""
    keys, mass, types = step.occupancy
    if (types <= widths).all():
        return step
    *members, state = np.unravel_index(keys, (*types, states))
    _, column = np.unique(state, return_inverse=True)
    joins = []
    for own, count, width in zip(members, types, widths, strict=True):
        beliefs = np.zeros((count, min(column.max() + 1, 1024)))
        np.add.at(beliefs, (own, column % beliefs.shape[1]), mass)
        beliefs /= beliefs.sum(axis=1, keepdims=True)
        distances = scipy.spatial.distance.cdist(beliefs[width:], beliefs[:width], "cityblock")
        joins.append(np.append(np.arange(min(width, count)), distances.argmin(axis=1)))
    joined = [join[own] for join, own in zip(joins, members, strict=True)]
    keys = np.ravel_multi_index((*joined, state), (*types, states))
    narrow = clustered(keys, mass, types.copy(), states)
    labels = [
        np.append(renamed[join], -1)[before]
        for renamed, join, before in zip(narrow.labels, joins, step.labels, strict=True)
    ]
    return Step(step.reward, narrow.occupancy, np.array(labels))
