"""`simplify` and `compress` with a budget of work, so that no result depends on the clock."""

import dataclasses

from planners.solving.reshaping.compression import compressed, kept_shape
from planners.solving.reshaping.kept_objective import checked_reshaping
from planners.solving.reshaping.simplification import simplified


def _task(model, controller, effort, horizon=None, **objective):
    task = checked_reshaping(model, controller, horizon, **objective).task(seed=0)
    return dataclasses.replace(task, effort=effort)


def simplify(model, controller, *, lose, effort, **arguments):
    return simplified(_task(model, controller, effort, **arguments), lose)


def compress(model, controller, memory, *, effort, **arguments):
    task = _task(model, controller, effort, **arguments)
    return compressed(dataclasses.replace(task, shape=kept_shape(task, memory)))
