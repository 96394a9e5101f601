"""A controller that provably keeps limits on events too rare for a search from samples to see."""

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
    counts, leaders = np.array(action_counts(model)), np.array(task.leaders)

    def excess(actions: list[int]) -> float:
        controller = within_masks(constant_controller(task, actions), model)
        return sum(
            max(total_bounds(model, controller, task.horizon, name).high - most, 0)
            / (abs(most) or 1)
            for name, most in task.objective.constraints.items()
        )

    changes = [(leaders >= 0, action) for action in range(1, counts.max())]
    for leader in np.unique(leaders) if by_agent else ():
        changes += [(leaders == leader, action) for action in range(counts[leader])]
    best = [0] * counts.size
    least = excess(best)
    for agents, action in changes[: max(_MOST_NODES // len(network_of(model).nodes), 4)]:
        actions = np.where(agents & (action < counts), action, best).tolist()
        if least and actions != best and (own := excess(actions)) < least:
            best, least = actions, own
    return constant_controller(task, best)
