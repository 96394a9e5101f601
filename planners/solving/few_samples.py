"""Telling when a plan for an estimated model rests on few samples."""

import contextlib
import logging

import numpy as np

from decpomdp_envs import Controller, DecPOMDP, InputError
from decpomdp_envs.accessors import outcomes_of, row_samples, with_rewards
from decpomdp_envs.sparse import entry_rows
from planners.evaluation.exact import evaluate
from planners.runtime.task import Task

_FEW = 200  # samples, with which a probability is off by up to 0.07 at two standard errors


def note_few_samples(task: Task, controller: Controller) -> None:
    """By the harmonic mean over the plan's steps. A model in which all seems sure is let pass."""
    model = task.given_model
    if not isinstance(model, DecPOMDP) or (samples := row_samples(model)) is None:
        return
    rows = entry_rows(outcomes_of(model).row_start)
    if rows.size == samples.size:
        return
    is_sampled = samples > 0
    run = {"horizon": task.horizon, "average": task.objective.average}
    with contextlib.suppress(InputError):  # it may not fit in memory
        steps, scarcity = (
            evaluate(with_rewards(model, weights[rows]), controller, **run)  # type: ignore[arg-type]
            for weights in (is_sampled * 1.0, is_sampled / np.maximum(samples, 1))
        )
        if steps < _FEW * scarcity:
            logging.getLogger("planners").warning(
                "Note: this plan rests on few samples, about %.0f for each of its steps. A planner "
                "is drawn to lucky samples, so the plan may earn much less than its value on the "
                "model. Measure it with `planners.simulate`, or plan with `planners.solve_env`.",
                steps / scarcity,
            )
