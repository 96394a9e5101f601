"""The way into the search on tables. The controller's shape decides which search runs."""

from functools import partial

from planners.runtime.monitor import Monitor
from planners.runtime.task import Task
from planners.search import loop
from planners.tabular.search.looping import LoopingSearch
from planners.tabular.search.planner import TabularSearch
from planners.tabular.search.sharing import search_shared


def search_tables(
    task: Task, monitor: Monitor, most_work: float, *, only_anneals: bool = False
) -> None:
    """Offer ever better controllers for a task on tables.

    Args:
        most_work: The work after which the search ends, if there is no time limit.
        only_anneals: Whether to leave out the best responses and the proofs.
    """
    if task.loops_to_a_horizon:
        search_discounted = partial(search_tables, only_anneals=only_anneals)
        loop.run(LoopingSearch(task, monitor, most_work, search_discounted), task, monitor)
    elif task.shape.shared:
        search_shared(task, monitor, most_work, only_anneals=only_anneals)
    else:
        loop.run(TabularSearch(task, monitor, most_work, only_anneals), task, monitor)
