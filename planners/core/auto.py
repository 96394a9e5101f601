"""The planner "auto": picks the search that suits the model and the task."""

import dataclasses

from decpomdp_envs import Controller, FactoredDecPOMDP
from decpomdp_envs.accessors import flat_model, planning_network, rules_of, whole_network
from planners.core.fallback import constant_team
from planners.core.monitor import Monitor
from planners.core.task import Task, is_small
from planners.factored import planner as factored
from planners.factored import subteams
from planners.objectives.criteria import Criteria
from planners.objectives.expected_return import ExactReturn
from planners.parts import planner as parts
from planners.parts.feedback import Surrogate, surrogate_of
from planners.tabular.search import planner as tabular
from planners.tabular.search import sharing
from planners.tabular.search.patience import MOST_WORK
from planners.tradeoffs import rounds

_BLIND_SHARE, _SAMPLED_SHARE, _PARTS_SHARE = 0.15, 0.3, 0.25  # of the time
_LIMITED_SHARE = 0.7  # of the surrogate, since samples are slow to price a shared limit


def check(task: Task) -> None:
    """Refuse options that do not suit the planner or the task."""
    task.require_options_among("auto", ("period", "flatten"))
    task.period, task.has_tables  # noqa: B018


def plan(task: Task, monitor: Monitor) -> None:
    """Offer ever better controllers."""
    if task.has_parts and not task.has_tables:
        parts.plan(task, monitor, 1.0)
        return
    if task.has_parts:
        parts.plan(task, monitor, _PARTS_SHARE)
    elif not task.has_tables and (surrogate := _surrogate(task)) is not None:
        share = _LIMITED_SHARE if task.objective.constraints else _PARTS_SHARE
        parts.plan(task, monitor, share, surrogate)
    if monitor.optimal or (monitor.best is not None and monitor.out_of_time()):
        return
    if monitor.best is not None:
        task = dataclasses.replace(task, initial=monitor.best[1])
    if isinstance(monitor.evaluator, Criteria):
        rounds.plan(task, monitor, monitor.evaluator, search)
    else:
        search(task, monitor, 1.0)


def search(task: Task, monitor: Monitor, effort: float) -> None:
    """Search for the best discounted or entropic return, with a share of the usual work."""
    if not task.has_tables:
        factored.plan(task, monitor, effort)
        return
    model, work = task.given_model, effort * MOST_WORK
    monitor.fallback = lambda: constant_team(task)
    if isinstance(model, FactoredDecPOMDP) and not is_small(model):
        task, work = _with_warm_start(model, task, monitor, effort), work / 2
    if task.shared:
        sharing.plan(task, monitor, work)
    else:
        tabular.plan(task, monitor, work, only_anneals=False)


def _surrogate(task: Task) -> Surrogate | None:
    """Where only shared counts link the parts of a model that is planned from samples."""
    assert isinstance(task.given_model, FactoredDecPOMDP)
    return surrogate_of(whole_network(task.given_model)) if "flatten" not in task.options else None


def _with_warm_start(model: FactoredDecPOMDP, task: Task, monitor: Monitor, effort: float) -> Task:
    """Find a controller to go on from, by two searches whose restarts cost far less.

    The first is for agents that observe nothing, and the second works from samples.
    """
    network, limit = planning_network(model), monitor.time_limit

    def offer(controller: Controller) -> None:
        monitor.offer(task.controller(rules_of(controller), controller.loop_to), 0)

    def going_on() -> Task:
        return dataclasses.replace(task, initial=None if monitor.best is None else monitor.best[1])

    blind = dataclasses.replace(
        task, given_model=flat_model(subteams.blinded(network), model.discount)
    )
    inner = monitor.nested(limit and _BLIND_SHARE * limit, None, ExactReturn(blind))
    if (
        found := subteams.blind_plan(network, blind, inner, _BLIND_SHARE * effort * MOST_WORK)
    ) is not None:
        offer(found)
    factored.plan(
        going_on(),
        monitor.nested(limit and _SAMPLED_SHARE * limit, lambda own: offer(own.controller)),
        effort,
    )
    return going_on()
