"""What planning returns if it must stop before any controller of its own could be evaluated."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse

from decpomdp_envs import Controller, limits
from decpomdp_envs.accessors import outcomes_of
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.model.protocols import action_counts, observation_counts
from planners.core.task import Task
from planners.evaluation.exact import evaluate


def constant_team(task: Task) -> tuple[float, Controller]:
    """The team that always takes the best first joint action, after its exact value.

    It observes nothing, so following the states alone gives that value many times sooner.
    """
    model, counts = task.model, action_counts(task.model)
    best = np.unravel_index((model.expected_reward @ model.start).argmax(), counts)
    actions = [int(best[own]) for own in task.leaders]
    controller = constant_controller(task, actions)
    if task.horizon == math.inf or task.objective.risk:
        return evaluate(model, controller, risk=task.objective.risk), controller
    table, states = outcomes_of(model), len(model.states)
    joint, values = int(np.ravel_multi_index(actions, counts)), np.zeros(states)
    moves = scipy.sparse.csr_array(
        (table.probability, table.next_state, table.row_start), (table.row_start.size - 1, states)
    )[joint * states : (joint + 1) * states]
    for _ in range(controller.stages):
        values = model.expected_reward[joint] + model.discount * (moves @ values)
    return float(model.start @ values), controller


def constant_controller(task: Task, actions: Sequence[int]) -> Controller:
    """The controller in which each agent repeats one action."""
    model, is_finite = task.given_model, task.horizon < math.inf
    stages, made = int(task.horizon) if is_finite else task.period or 1, {}
    keys = list(zip(actions, action_counts(model), observation_counts(model), strict=True))
    rows = stages * sum(sights + 1 for _, _, sights in set(keys))
    limits.require_memory(
        100 * rows, f"a controller with {stages:,} stages", "use a shorter horizon"
    )
    for action, count, sights in set(keys):
        choices = np.full((stages, sights + 1, 1), action)
        made[action, count, sights] = AgentRules.from_choices(choices, 0 * choices, count)
    return task.controller([made[key] for key in keys], None if is_finite else 0)
