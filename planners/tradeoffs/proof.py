"""A controller that provably keeps limits on events too rare for a search from samples to see."""

import itertools

import numpy as np

from decpomdp_envs import Controller, FactoredDecPOMDP
from decpomdp_envs.accessors import network_of
from decpomdp_envs.controllers.masking import within_masks
from decpomdp_envs.model.protocols import action_counts
from planners.evaluation.reachable import total_bounds
from planners.runtime.task import Task
from planners.search.simple_teams import constant_controller

_MOST_NODES = 50_000  # in all the networks that are looked at


def safest_constant(task: Task, by_agent: bool) -> Controller:
    """Each agent repeats one action, chosen to bring the proven totals within their limits.

    It tries the same action for the whole team, and then, if `by_agent`, others for one at a time.
    """
    model = task.given_model
    assert isinstance(model, FactoredDecPOMDP)
    counts = np.array(action_counts(model))
    leaders = np.array(task.leaders)

    def excess_of(actions: list[int]) -> float:
        """By how much the proven totals may pass their limits, as shares of those."""
        controller = within_masks(constant_controller(task, actions), model)
        excess = 0.0
        for member, limit in itertools.product(task.models, task.objective.limits):
            assert isinstance(member, FactoredDecPOMDP)
            proven = total_bounds(
                member, controller, task.horizon, limit.metric, task.objective.average
            )
            lacking = limit.floor - limit.worst_level(proven.low, proven.high)
            excess += max(lacking, 0) / (abs(limit.floor) or 1)
        return excess

    everyone = np.ones(counts.size, bool)
    changes = [(everyone, action) for action in range(1, counts.max())]
    if by_agent:
        for leader in np.unique(leaders):
            changes += [(leaders == leader, action) for action in range(counts[leader])]
    most_changes = max(_MOST_NODES // len(network_of(model).nodes) // len(task.models), 4)

    best = [0] * counts.size
    least_excess = excess_of(best)
    for is_changed, action in changes[:most_changes]:
        if least_excess == 0:
            break
        actions = np.where(is_changed & (action < counts), action, best).tolist()
        if actions == best:
            continue
        excess = excess_of(actions)
        if excess < least_excess:
            best = actions
            least_excess = excess
    return constant_controller(task, best)
