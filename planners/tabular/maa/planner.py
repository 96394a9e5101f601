"""The planner "exact": multi-agent A* with lossless clustering of histories."""

import dataclasses
import logging
import math
from functools import partial

from decpomdp_envs import Controller
from planners.runtime.budget import Budget, plain_interrupts
from planners.runtime.monitor import Monitor
from planners.runtime.result import Record
from planners.runtime.support import require_support
from planners.runtime.task import Task
from planners.tabular.bounds.table import BoundTable
from planners.tabular.history_policies import fits, give_up, too_little_memory
from planners.tabular.maa.completion import completed, controller_of
from planners.tabular.maa.occupancy import first_step
from planners.tabular.maa.rounds import searches
from planners.tabular.maa.search import AStar


def checked(task: Task) -> Task:
    """The task on tables. Bad options, and what the planner does not support, are refused."""
    task.require_options_among("exact", [])
    require_support("exact", task.needs)
    return dataclasses.replace(task, flatten=True)


@plain_interrupts()
def plan(task: Task, monitor: Monitor) -> None:
    """Search until the best controller is proven optimal, or the time runs out.

    `settings["optimal"]` says which, and `settings["upper"]` is the bound reached.
    """
    horizon = int(task.horizon)
    monitor.log.note(optimal=False)
    _offer(controller_of(task.model, [], horizon), task, monitor)
    if monitor.best is None:
        return
    limit = monitor.clock.limit
    table = BoundTable(
        task.model, horizon, Budget(None if limit is None else limit - monitor.clock.seconds())
    )
    upper = table.proven(table.first_bound(task.model))
    monitor.log.note(upper=upper)

    first = first_step(task.model)
    floor = partial(value_to_beat, monitor, table)
    has_had_a_round = False
    for search in [] if first is None else searches(table, first, floor):
        upper = min(upper, table.proven(search.upper))
        monitor.log.note(upper=upper)
        _offer_completions(search, table, task, monitor)
        if search.finished:
            _conclude(search.upper, table, monitor)
            return
        has_had_a_round |= monitor.clock.left() > 0
    if not monitor.clock.out_of_time():
        give_up("exact", monitor)
    if not has_had_a_round:
        monitor.note_first_round_cut()


def value_to_beat(monitor: Monitor, table: BoundTable) -> float:
    """The value of the best controller so far in the table's units, plus what is only a tie."""
    assert monitor.best is not None
    value = monitor.best.value
    scale = table.scale
    # Under a large offset the value itself is rounded, and the search is not.
    rounding = scale.rounding(value)
    slack = table.tie + rounding if scale.is_negligible(rounding, value) else -rounding
    return value - scale.offset + slack


def _conclude(optimum: float, table: BoundTable, monitor: Monitor) -> None:
    """Call the best controller optimal, if it meets the optimum and rounding allows a proof."""
    assert monitor.best is not None
    upper = table.proven(optimum)
    is_met = table.scale.is_negligible(upper - monitor.best.value, upper)
    monitor.optimal = is_met and table.is_sharp(optimum)
    monitor.log.note(optimal=monitor.optimal)
    if not table.is_sharp(optimum):
        logging.getLogger("planners").warning(
            "Note: the rewards are so large that rounding leaves %.3g open, so this controller is "
            "not proven optimal. Subtract any constant from them, or make huge ones smaller.",
            table.margin(optimum),
        )


def _offer_completions(search: AStar, table: BoundTable, task: Task, monitor: Monitor) -> None:
    """Offer the policy that the search ended on, and the greedy one from its root."""
    if search.best is None:
        return
    controller = completed(task, table, search.best)
    if search.finished and not fits(controller, task):
        raise too_little_memory("exact", controller, task)
    _offer(controller, task, monitor)
    if not search.finished and not table.budget.exhausted():
        *_, root = search.best.lineage()
        fresh = AStar(table, root.arrival, 0).best
        if fresh is not None:
            _offer(completed(task, table, fresh), task, monitor)


def _offer(controller: Controller, task: Task, monitor: Monitor) -> None:
    if not fits(controller, task):
        return
    value = monitor.offer(controller).value
    if value > -math.inf:
        monitor.log.record(Record(0, len(monitor.log.history), monitor.clock.seconds(), 0.0, value))
