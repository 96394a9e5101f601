"""What planning returns if it must stop before any controller of its own could be evaluated."""

import math

import numpy as np
import scipy.sparse

from decpomdp_envs import Controller
from decpomdp_envs.accessors import outcomes_of
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.model.protocols import action_counts, observation_counts
from planners.core.task import Task
from planners.evaluation.exact import evaluate


def constant_team(task: Task) -> tuple[float, Controller]:
    """The team that always takes the best first joint action, after its exact value.

    It observes nothing, so following the states alone gives that value many times sooner.
    """
    model, counts, is_finite = task.model, action_counts(task.model), task.horizon < math.inf
    best = np.unravel_index((model.expected_reward @ model.start).argmax(), counts)
    actions, stages = [best[own] for own in task.leaders], int(task.horizon) if is_finite else 1
    rules = []
    for action, count, sights in zip(actions, counts, observation_counts(model), strict=True):
        choices = np.full((stages, sights + 1, 1), action)
        rules.append(AgentRules.from_choices(choices, np.zeros_like(choices), count))
    controller = task.controller(rules, None if is_finite else 0)
    if not is_finite:
        return evaluate(model, controller), controller
    table, states = outcomes_of(model), len(model.states)
    joint, values = int(np.ravel_multi_index(actions, counts)), np.zeros(states)
    moves = scipy.sparse.csr_array(
        (table.probability, table.next_state, table.row_start), (table.row_start.size - 1, states)
    )[joint * states : (joint + 1) * states]
    for _ in range(stages):
        values = model.expected_reward[joint] + model.discount * (moves @ values)
    return float(model.start @ values), controller
