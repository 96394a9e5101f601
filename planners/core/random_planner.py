"""The planner "random": the team that acts at random, a floor for comparisons."""

import math

import numpy as np

from decpomdp_envs import Controller, limits
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.loading import Model
from decpomdp_envs.model.protocols import action_counts, observation_counts
from planners.core.monitor import Monitor
from planners.core.result import Record
from planners.core.task import Task


def check(task: Task) -> None:
    """Refuse options."""
    task.require_options_among("random", [])


def plan(task: Task, monitor: Monitor) -> None:
    """Offer the controller in which each agent takes its allowed actions equally often."""
    controller = task.tied(uniform_controller(task.given_model, task.horizon), "the random one")
    if (rank := monitor.offer(controller)) > -math.inf:
        value = monitor.shown_value(controller, rank)
        monitor.record(Record(0, 0, monitor.seconds(), 0.0, value))


def uniform_controller(model: Model, horizon: int | float) -> Controller:
    """Uniformly random allowed actions, with no memory."""
    stages = 1 if horizon == math.inf else int(horizon)
    rules = []
    for agent, (actions, observations) in enumerate(
        zip(action_counts(model), observation_counts(model), strict=True)
    ):
        entries = stages * (observations + 1) * actions
        limits.require_memory(100 * entries, "the random controller", "use a shorter horizon")
        mask = (
            np.ones((observations + 1, actions)) if model.allowed is None else model.allowed[agent]
        )
        rule = mask / mask.sum(axis=1, keepdims=True)
        table = np.tile(rule[:, None, :, None], (stages, 1, 1, 1, 1))
        rules.append(AgentRules.from_table(table))
    return Controller(rules, loop_to=0 if horizon == math.inf else None, model=model)
