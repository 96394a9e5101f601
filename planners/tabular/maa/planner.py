"""The planner "exact": multi-agent A* with lossless clustering of histories."""

from decpomdp_envs import Controller
from planners.core.budget import Budget, plain_interrupts
from planners.core.monitor import Monitor
from planners.core.result import Record
from planners.core.task import Task
from planners.tabular.bounds.table import Table
from planners.tabular.history_policies import fits, give_up, too_little_memory
from planners.tabular.maa.completion import completed, controller_of
from planners.tabular.maa.occupancy import first_step
from planners.tabular.maa.rounds import searches
from planners.tabular.maa.search import Search


def check(task: Task) -> None:
    """Refuse options, and an endless horizon."""
    task.require_options_among("exact", [])
    task.require_finite_horizon("exact")
    task.require_no_sharing("exact")


@plain_interrupts()
def plan(task: Task, monitor: Monitor) -> None:
    """Search until the best controller is proven optimal, or the time runs out.

    `settings["optimal"]` says which, and `settings["upper"]` is the bound reached.
    """
    horizon = int(task.horizon)
    monitor.settings["optimal"] = False
    _offer(controller_of(task.model, [], horizon), task, monitor)
    limit = monitor.time_limit
    table = Table(task.model, horizon, Budget(None if limit is None else limit - monitor.seconds()))
    upper = monitor.settings["upper"] = table.first_bound(task.model) + table.rounding

    def floor() -> float:
        assert monitor.best is not None
        return monitor.best[0] + table.rounding + 1e-13 * abs(monitor.best[0])

    first = first_step(task.model)
    for search in [] if first is None else searches(table, first, floor):
        upper = monitor.settings["upper"] = min(upper, search.upper + table.rounding)
        _offer_completions(search, table, task, monitor)
        if search.finished:
            monitor.settings["optimal"] = monitor.optimal = True
            return
    if not monitor.out_of_time():
        give_up("exact", monitor)


def _offer_completions(search: Search, table: Table, task: Task, monitor: Monitor) -> None:
    """Offer the policy that the search ended on, and the greedy one from its root."""
    if search.best is None:
        return
    controller = completed(task, table, search.best)
    if search.finished and not fits(controller, task):
        raise too_little_memory("exact", controller, task)
    _offer(controller, task, monitor)
    if not search.finished and not table.budget.exhausted():
        *_, root = search.best.lineage()
        fresh = Search(table, root.step, 0).best
        if fresh is not None:
            _offer(completed(task, table, fresh), task, monitor)


def _offer(controller: Controller, task: Task, monitor: Monitor) -> None:
    if fits(controller, task):
        value = monitor.offer(controller)
        monitor.record(Record(0, len(monitor.history), monitor.seconds(), 0.0, value))
