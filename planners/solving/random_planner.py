"""The planner "random": the team that acts at random, a floor for comparisons."""

from planners.runtime.evaluator import NO_RANK
from planners.runtime.monitor import Monitor
from planners.runtime.result import Record
from planners.runtime.task import Task
from planners.search.simple_teams import uniform_controller


def checked(task: Task) -> Task:
    """The task, which may have no options."""
    task.require_options_among("random", [])
    return task


def plan(task: Task, monitor: Monitor) -> None:
    """Offer the controller in which each agent takes its allowed actions equally often."""
    controller = task.tied(uniform_controller(task.given_model, task.horizon), "the random one")
    if (rank := monitor.offer(controller)) != NO_RANK:
        value = monitor.evaluator.score(controller, rank.value, final=False).value
        monitor.log.record(Record(0, 0, monitor.clock.seconds(), 0.0, value))
