"""Teams made of agents from different controllers."""

import contextlib
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from decpomdp_envs import Controller, InputError
from decpomdp_envs.controllers.controller import as_controller
from decpomdp_envs.files import PathLike
from decpomdp_envs.loading import Model, ModelLike
from decpomdp_envs.model.tabular.metrics import require_known
from planners.evaluation.exact import evaluate
from planners.evaluation.long_run import NeverEnds
from planners.evaluation.monte_carlo import simulate
from planners.runtime.alignment import aligned
from planners.runtime.method import method_for
from planners.runtime.objective import as_models, checked_objective

EPISODES = 10_000


def cross_play(
    model: ModelLike | Sequence[ModelLike],
    controllers: Sequence[Controller | PathLike],
    *,
    horizon: int | float | None = None,
    risk: float = 0.0,
    metric: str | None = None,
    average: bool = False,
    episodes: int = EPISODES,
    seed: int = 0,
    return_stderr: bool = False,
) -> Any:
    """Return the values `[i, j]` of agent 0 of controller `i` with the others of `j`.

    Low values off the diagonal mean that the controllers rest on different conventions. A team
    that may never finish an episode with neither a horizon nor a discount has the value NaN. The
    values are exact where they can be. Otherwise they are estimates, and all teams meet the same
    luck.

    Args:
        model: A model, a built-in's name or a file's path. For a list, the worst case counts.
        controllers: Controllers that fit the model, or their paths.
        horizon: The number of decisions. None means the controllers' own, which must be equal.
        risk: As for `evaluate`.
        metric: As for `evaluate`.
        average: As for `evaluate`.
        episodes: Those of each estimate.
        seed: Seeds those episodes.
        return_stderr: Return a second array, of standard errors. They are 0 for exact values.
    """
    if not isinstance(controllers, list | tuple) or not controllers:
        raise InputError(f"controllers must be a list of at least one; got {controllers!r:.80}")
    models = as_models(model)
    every = [as_controller(controller, models[0]) for controller in controllers]
    objective = checked_objective(models[:1], None, risk, average)
    horizons = [objective.horizon_of(team, models[0], horizon) for team in every]
    if len(set(horizons)) > 1:
        raise InputError(f"the controllers are for the horizons {horizons}; give the one to use")

    if metric is not None:
        for each in models:
            require_known(metric, each.metrics)

    def value(guest: Controller, host: Controller) -> tuple[float, float]:
        (ours, theirs), loop_to = aligned([guest, host], horizons[0])
        team = Controller([ours[0], *theirs[1:]], loop_to, models[0])
        with contextlib.suppress(NeverEnds):
            return (min if metric is None else max)(value_on(each, team) for each in models)
        return math.nan, math.nan

    def value_on(model: Model, team: Controller) -> tuple[float, float]:
        if objective.needs or not method_for(model).is_sampled:
            return evaluate(
                model, team, horizon=horizons[0], metric=metric, **objective.keywords
            ), 0
        found = simulate(model, team, horizon=horizons[0], episodes=episodes, seed=seed)
        if metric is None:
            return found.mean, found.stderr
        return found.metrics[metric], found.metric_stderr[metric]

    cells = np.array([[value(guest, host) for host in every] for guest in every])
    values, errors = cells[..., 0].copy(), cells[..., 1].copy()
    return (values, errors) if return_stderr else values
