"""The planner "auto": picks the search that suits the model and the task."""

import dataclasses
import math

import numpy as np

from decpomdp_envs import Controller, FactoredDecPOMDP, InputError
from decpomdp_envs.accessors import flat_model, parts_of, planning_network, rules_of, whole_network
from planners.factored import planner as factored
from planners.factored import subteams
from planners.objectives.criteria import Criteria
from planners.objectives.expected_return import ExactReturn
from planners.parts import planner as parts
from planners.parts.feedback import Surrogate, surrogate_of
from planners.runtime.compiling import helped_by
from planners.runtime.monitor import Monitor
from planners.runtime.task import Task, is_small
from planners.search.simple_teams import fall_back_on_constant_team
from planners.tabular.search import choice, proving
from planners.tabular.search import planner as tabular
from planners.tradeoffs import rounds

_BLIND_SHARE, _SAMPLED_SHARE, _PARTS_SHARE = 0.15, 0.3, 0.25  # of the time
_LOCAL_SHARES = (0.15, 0.55)  # of responses, and then of samples, before responses take the rest
_LIMITED_SHARE = 0.7  # of the surrogate, since samples are slow to price a shared limit


def check(task: Task) -> None:
    """Refuse options that do not suit the planner or the task."""
    task.require_options_among("auto", ("period", "deterministic", "flatten"))
    for name in ("deterministic", "flatten"):
        if not isinstance(flag := task.options.get(name), bool | np.bool_ | None):
            raise InputError(f"the option {name!r} must be true or false; got {flag!r}")
    if task.period is not None:
        _require_loop(task.period, task)
    given = () if task.initial is None else rules_of(task.initial)
    if task.is_deterministic and not all(own.deterministic for own in given):
        raise InputError(
            "the initial controller is stochastic; drop it, or the option 'deterministic'"
        )


def _require_loop(period: int, task: Task) -> None:
    if period > task.horizon:
        raise InputError(
            f"the period {period} is longer than the horizon {task.horizon}; shorten it, or drop it"
        )
    initial = task.initial
    if initial is not None and (initial.stages, initial.loop_to) != (period, 0):
        raise InputError(
            f"the initial controller does not have period {period}: it has {initial.stages} "
            f"stages and loops to stage {initial.loop_to}; drop it, or the option 'period'"
        )


def plan(task: Task, monitor: Monitor, effort: float = 1.0) -> None:
    """Offer ever better controllers. With no time limit, `effort` scales the work."""
    if not task.has_tables:
        monitor.note(flatten=False)
    if task.period is not None:
        monitor.note(period=task.period)
    if task.is_deterministic:
        monitor.note(deterministic=True)
    if task.has_parts and not task.has_tables:
        if not task.objective.names and _has_only_local_ties(task):
            parts.plan(task, monitor, _LOCAL_SHARES[0], effort)
            task = _after_sampling(_going_on(task, monitor), monitor, _LOCAL_SHARES[1], effort)
        parts.plan(task, monitor, 1.0, effort)
        return
    if task.has_parts:
        parts.plan(task, monitor, _PARTS_SHARE, effort)
    elif not task.has_tables and (surrogate := _surrogate(task)) is not None:
        share = _LIMITED_SHARE if task.objective.constraints else _PARTS_SHARE
        parts.plan(task, monitor, share, effort, surrogate)
    if monitor.optimal or (monitor.best is not None and monitor.out_of_time()):
        return
    if monitor.best is not None and monitor.best[1] is not task.initial:
        task = _going_on(task, monitor)
    if isinstance(monitor.evaluator, Criteria):
        rounds.plan(task, monitor, monitor.evaluator, search, effort)
    else:
        search(task, monitor, effort)


def search(task: Task, monitor: Monitor, effort: float) -> None:
    """Search for the best discounted or entropic return, with a share of the usual work."""
    if not task.has_tables:
        factored.plan(task, monitor, effort)
        return
    model, work = task.given_model, effort * tabular.MOST_WORK
    fall_back_on_constant_team(task, monitor)
    if isinstance(model, FactoredDecPOMDP) and model.num_agents > 1 and not is_small(model):
        task, work = _with_warm_start(model, task, monitor, effort), work / 2
    with helped_by("planners.solving.precompile", _planners_to_precompile(task)):
        choice.plan(task, monitor, work)


def _planners_to_precompile(task: Task) -> list[str]:
    """Those whose kernels the tabular search will need, if there are cores to spare."""
    if task.jobs == 1 or task.horizon == math.inf or task.shared or task.period:
        return []
    return ["jesp", "exact"] if task.horizon <= proving.LONGEST else ["jesp"]


def _surrogate(task: Task) -> Surrogate | None:
    """Where only shared counts link the parts of a model that is planned from samples."""
    assert isinstance(task.given_model, FactoredDecPOMDP)
    return surrogate_of(whole_network(task.given_model)) if "flatten" not in task.options else None


def _has_only_local_ties(task: Task) -> bool:
    """Whether parts meet only a few neighbours each. Sampling finds good conventions for those."""
    found = parts_of(task.given_model)
    assert found is not None
    widths = [own.parts.size for own in found.couplings if own.total == 0]
    return bool(widths) and 2 * max(widths) <= len(found.agents)


def _with_warm_start(model: FactoredDecPOMDP, task: Task, monitor: Monitor, effort: float) -> Task:
    """Find a controller to go on from, by two searches whose restarts cost far less.

    The first is for agents that observe nothing, and the second works from samples.
    """
    network, limit = planning_network(model), monitor.time_limit
    blind = dataclasses.replace(
        task, given_model=flat_model(subteams.blinded(network), model.discount)
    )
    inner = monitor.nested(limit and _BLIND_SHARE * limit, None, ExactReturn(blind))
    found = subteams.blind_plan(network, blind, inner, _BLIND_SHARE * effort * tabular.MOST_WORK)
    if found is not None:
        _offer(task, monitor, found)
    return _after_sampling(_going_on(task, monitor), monitor, _SAMPLED_SHARE, effort)


def _after_sampling(task: Task, monitor: Monitor, share: float, effort: float) -> Task:
    """Search from samples for a `share` of the time, and have what that finds judged exactly."""
    limit = monitor.time_limit and share * monitor.time_limit
    inner = monitor.nested(limit, lambda own: _offer(task, monitor, own.controller))
    factored.plan(task, inner, effort)
    return _going_on(task, monitor)


def _offer(task: Task, monitor: Monitor, controller: Controller) -> None:
    monitor.offer(task.controller(rules_of(controller), controller.loop_to), 0)


def _going_on(task: Task, monitor: Monitor) -> Task:
    return dataclasses.replace(task, initial=None if monitor.best is None else monitor.best[1])
