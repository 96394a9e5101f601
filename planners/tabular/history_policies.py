"""What a planner over whole histories says when its policies grow too large."""

import logging

from decpomdp_envs import Controller, InputError
from decpomdp_envs.errors import TooLargeError
from planners.runtime.monitor import Monitor
from planners.runtime.task import Task


def fits(controller: Controller, task: Task) -> bool:
    """Whether the controller keeps to the task's memory."""
    return task.shape.memory is None or all(map(int.__le__, controller.memory, task.shape.memory))


def too_little_memory(planner: str, controller: Controller, task: Task) -> InputError:
    """The error for an answer that does not keep to the task's memory."""
    return InputError(
        f"the planner {planner!r} searches over whole histories, and its answer needs memory "
        f"{controller.memory}, more than the {task.shape.memory} asked for; leave the memory "
        "unset, or use 'auto' to plan within it"
    )


def give_up(planner: str, monitor: Monitor) -> None:
    """End a search that has outgrown its memory: as out of time if there is a limit."""
    cause = f"the planner {planner!r} cannot finish: the agents have too many histories to hold"
    if monitor.clock.limit is None:
        raise TooLargeError(
            f"{cause}; use a shorter horizon or the planner 'auto', or give a time limit to get "
            "its best controller so far"
        )
    logging.getLogger("planners").warning("Note: %s. This is its best controller so far.", cause)
    monitor.clock.timed_out = True
