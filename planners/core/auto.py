"""The planner "auto": picks the search that suits the model and the task."""

from planners.core.monitor import Monitor
from planners.core.task import Task


def check(task: Task) -> None:
    """Refuse options that do not suit the planner or the task."""
    task.require_options_among("auto", ("period", "flatten"))
    task.period, task.has_tables  # noqa: B018


def plan(task: Task, monitor: Monitor) -> None:
    """Offer ever better controllers."""
    if not task.has_tables:
        from planners.factored import planner

        planner.plan(task, monitor)
    else:
        from planners.tabular.search import planner as tabular
        from planners.tabular.search import sharing

        (sharing.plan if task.shared else tabular.plan)(task, monitor)
