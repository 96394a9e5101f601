"""From a task on tables to the search that suits it."""

from functools import partial

from planners.runtime.monitor import Monitor
from planners.runtime.task import Task
from planners.tabular.search import looping, planner, sharing


def plan(task: Task, monitor: Monitor, most_work: float, *, only_anneals: bool = False) -> None:
    """Offer ever better controllers. The arguments are those of `planner.plan`."""
    if task.loops_to_a_horizon:
        looping.plan(task, monitor, most_work, partial(plan, only_anneals=only_anneals))
    elif task.shape.shared:
        sharing.plan(task, monitor, most_work)
    else:
        planner.plan(task, monitor, most_work, only_anneals=only_anneals)
