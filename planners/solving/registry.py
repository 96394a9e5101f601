"""From a planner's name, address or function to something that `solve` can run."""

from __future__ import annotations

import contextlib
import dataclasses
import importlib
import inspect
import os
import sys
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from decpomdp_envs import Controller, InputError
from decpomdp_envs.controllers.controller import as_controller
from decpomdp_envs.errors import suggestion
from planners.runtime.task import Task

if TYPE_CHECKING:
    from planners.runtime.monitor import Monitor

BUILT_IN = {
    "auto": "planners.solving.auto",
    "rscpi": "planners.tabular.rscpi.planner",
    "exact": "planners.tabular.maa.planner",
    "jesp": "planners.tabular.jesp",
    "random": "planners.solving.random_planner",
}
# The baselines stay as published. An equilibrium of JESP, for one, rests on its unreached rules.
_TIDIED = ("auto", "exact")
_SIGNATURE = "f(model, horizon, *, memory, seed, time_limit, **options)"


class Planner(NamedTuple):
    """A planner. A built-in's module has both functions.

    Attributes:
        name: Its name in reports.
        plan: Offers controllers to the monitor.
        checked: Returns the task as the planner will take it, or refuses it. It runs nothing.
        has_fallback: Whether a constant team may be returned, if the time allows nothing better.
        is_tidied: Whether its controller's ties are broken, and its unreached rules filled.
    """

    name: str
    plan: Callable[[Task, Monitor], None]
    checked: Callable[[Task], Task] = lambda task: task
    has_fallback: bool = False
    is_tidied: bool = False


def resolve_planner(planner: object) -> Planner:
    """The planner that a name, an address or a function stands for."""
    if isinstance(planner, str) and planner in BUILT_IN:
        module = importlib.import_module(BUILT_IN[planner])
        has_fallback = planner != "random"
        return Planner(planner, module.plan, module.checked, has_fallback, planner in _TIDIED)
    if isinstance(planner, str) and ":" in planner:
        return _users_planner(planner, _imported(planner))
    if callable(planner):
        return _users_planner(getattr(planner, "__name__", type(planner).__name__), planner)
    hint = suggestion(str(planner), BUILT_IN) or (
        f"; use one of {', '.join(BUILT_IN)}, or your own as 'module:function'"
    )
    raise InputError(f"unknown planner {planner!r}{hint}")


def _imported(address: str) -> Callable[..., Any]:
    module, _, name = address.rpartition(":")
    # A console script, unlike `python`, does not look in the working folder.
    folder = os.getcwd()
    sys.path.append(folder)
    try:
        importlib.invalidate_caches()
        function = getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError, TypeError, SyntaxError) as error:
        raise InputError(
            f"cannot load the planner {address!r}: {error}; give 'module:function', with the "
            "module installed or in the working folder"
        ) from error
    finally:
        del sys.path[-1 - sys.path[::-1].index(folder)]
    if not callable(function):
        raise InputError(f"the planner {address!r} is not a function; it must be {_SIGNATURE}")
    return function


def _users_planner(name: str, function: Callable[..., Any]) -> Planner:
    return Planner(name, partial(_plan_with, name, function), partial(_checked_for, name, function))


def _keywords(task: Task, time_limit: float | None) -> dict[str, Any]:
    standard: dict[str, Any] = {
        "memory": task.shape.memory,
        "seed": task.seed,
        "time_limit": time_limit,
    }
    if task.shape.shared:
        standard["shared"] = [list(group) for group in task.shape.shared]
    standard |= task.objective.keywords
    if clashes := standard.keys() & task.options.keys():
        raise InputError(
            f"{min(clashes)!r} is an argument of `solve`, not an option; move it there"
        )
    return {**standard, **task.options}


def _checked_for(name: str, function: Callable[..., Any], task: Task) -> Task:
    keywords = _keywords(task, None)
    try:
        with contextlib.suppress(ValueError):  # it has no signature to check
            inspect.signature(function).bind(task.given_model, task.horizon, **keywords)
    except TypeError as error:
        raise InputError(
            f"the planner {name!r} cannot be called: {error}; it must be {_SIGNATURE}"
        ) from None
    flatten = task.options.get("flatten")  # it decides how the answer is evaluated
    return dataclasses.replace(task, flatten=None if flatten is None else bool(flatten))


def _plan_with(name: str, function: Callable[..., Any], task: Task, monitor: Monitor) -> None:
    from planners.evaluation.forbidden import require_allowed  # it loads Numba

    models = list(task.objective.models)
    controller = function(
        models or task.given_model, task.horizon, **_keywords(task, monitor.clock.limit)
    )
    if not isinstance(controller, Controller):
        raise InputError(
            f"the planner {name!r} returned a {type(controller).__name__}; return a Controller"
        )
    monitor.clock.out_of_time()
    monitor.log.note(still_gaining=False)  # its progress cannot be seen from here
    controller = as_controller(controller, task.given_model)
    for model in task.models:
        require_allowed(model, controller, task.horizon)
    monitor.clock.limit = None  # the planner has had its time, and its answer must be evaluated
    monitor.offer(task.tied(controller, f"what {name!r} returned"))
