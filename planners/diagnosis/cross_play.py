"""Teams made of agents from different controllers."""

import contextlib
import math
from collections.abc import Sequence

import numpy as np

from decpomdp_envs import Controller, InputError
from decpomdp_envs.controllers.controller import as_controller
from decpomdp_envs.files import PathLike
from decpomdp_envs.loading import ModelLike
from decpomdp_envs.sparse import Floats
from planners.evaluation.exact import evaluate
from planners.evaluation.long_run import NeverEnds
from planners.runtime.alignment import aligned
from planners.runtime.objective import as_models, checked_objective


def cross_play(
    model: ModelLike | Sequence[ModelLike],
    controllers: Sequence[Controller | PathLike],
    *,
    horizon: int | float | None = None,
    risk: float = 0.0,
    metric: str | None = None,
    average: bool = False,
) -> Floats:
    """Return the exact values `[i, j]` of agent 0 of controller `i` with the others of `j`.

    Low values off the diagonal mean that the controllers rest on different conventions. A team
    that may never finish an episode with neither a horizon nor a discount has the value NaN.

    Args:
        model: A model, a built-in's name or a file's path. For a list, the worst case counts.
        controllers: Controllers that fit the model, or their paths.
        horizon: The number of decisions. None means the controllers' own, which must be equal.
        risk: As for `evaluate`.
        metric: As for `evaluate`.
        average: As for `evaluate`.
    """
    if not isinstance(controllers, list | tuple) or not controllers:
        raise InputError(f"controllers must be a list of at least one; got {controllers!r:.80}")
    models, every = as_models(model), list(map(as_controller, controllers))
    objective = checked_objective(models[:1], None, risk, average)
    horizons = [objective.horizon_of(own, models[0], horizon) for own in every]
    if len(set(horizons)) > 1:
        raise InputError(f"the controllers are for the horizons {horizons}; give the one to use")

    def value(guest: Controller, host: Controller) -> float:
        (ours, theirs), loop_to = aligned([guest, host], horizons[0])
        team = Controller([ours[0], *theirs[1:]], loop_to)
        with contextlib.suppress(NeverEnds):
            return evaluate(models, team, horizon=horizons[0], metric=metric, **objective.keywords)
        return math.nan

    return np.array([[value(guest, host) for host in every] for guest in every])
