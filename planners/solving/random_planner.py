"""The planner "random": the team that acts at random, a floor for comparisons."""

import math

from planners.runtime.monitor import Monitor
from planners.runtime.result import Record
from planners.runtime.task import Task
from planners.search.simple_teams import uniform_controller


def check(task: Task) -> None:
    """Refuse options."""
    task.require_options_among("random", [])


def plan(task: Task, monitor: Monitor) -> None:
    """Offer the controller in which each agent takes its allowed actions equally often."""
    controller = task.tied(uniform_controller(task.given_model, task.horizon), "the random one")
    if (rank := monitor.offer(controller)) > -math.inf:
        value = monitor.shown_value(controller, rank)
        monitor.record(Record(0, 0, monitor.seconds(), 0.0, value))
