"""The planner "auto": picks the search that suits the model and the task."""

import dataclasses

from decpomdp_envs import FactoredDecPOMDP
from decpomdp_envs.accessors import flat_entries, flat_model, network_of, rules_of
from planners.core.monitor import Monitor
from planners.core.task import Task
from planners.factored import planner as factored
from planners.factored import subteams
from planners.objectives.expected_return import ExactReturn
from planners.tabular.search import planner as tabular
from planners.tabular.search import sharing
from planners.tabular.search.patience import MOST_WORK

_MANY_ENTRIES = 50_000  # with more, the tabular search can afford only a few restarts
_BLIND_SHARE = 0.2  # of the work, or of the time


def check(task: Task) -> None:
    """Refuse options that do not suit the planner or the task."""
    task.require_options_among("auto", ("period", "flatten"))
    task.period, task.has_tables  # noqa: B018


def plan(task: Task, monitor: Monitor) -> None:
    """Offer ever better controllers."""
    if not task.has_tables:
        factored.plan(task, monitor)
        return
    model, work = task.given_model, MOST_WORK
    if isinstance(model, FactoredDecPOMDP) and flat_entries(model) > _MANY_ENTRIES:
        task, work = _with_blind_start(model, task, monitor), MOST_WORK / 2
    (sharing if task.shared else tabular).plan(task, monitor, work)


def _with_blind_start(model: FactoredDecPOMDP, task: Task, monitor: Monitor) -> Task:
    """Plan first for agents that observe nothing, where many restarts are cheap, and go on from it."""
    network, limit = network_of(model), monitor.time_limit
    blind = dataclasses.replace(
        task, given_model=flat_model(subteams.blinded(network), model.discount)
    )
    inner = Monitor(ExactReturn(blind), None, limit and _BLIND_SHARE * limit, None)
    if (found := subteams.blind_plan(network, blind, inner, _BLIND_SHARE * MOST_WORK)) is not None:
        monitor.offer(task.controller(rules_of(found), found.loop_to), 0)
    return task if monitor.best is None else dataclasses.replace(task, initial=monitor.best[1])
