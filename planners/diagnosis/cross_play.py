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
        episodes: The number of episodes in each estimate.
        seed: Seeds those episodes.
        return_stderr: Return a second array, of standard errors. They are 0 for exact values.
    """
    if not isinstance(controllers, list | tuple) or not controllers:
        raise InputError(f"controllers must be a list of at least one; got {controllers!r:.80}")
    models = as_models(model)
    teams = [as_controller(controller, models[0]) for controller in controllers]
    objective = checked_objective(models[:1], None, risk, average)
    horizons = [objective.horizon_of(team, models[0], horizon) for team in teams]
    if len(set(horizons)) > 1:
        raise InputError(f"the controllers are for the horizons {horizons}; give the one to use")
    decisions = horizons[0]
    if metric is not None:
        for member in models:
            require_known(metric, member.metrics)
    worst = min if metric is None else max  # a metric is a cost

    def mixed_value(guest: Controller, host: Controller) -> tuple[float, float]:
        """The value and standard error of the guest's agent 0 among the host's other agents."""
        (guest_rules, host_rules), loop_to = aligned([guest, host], decisions)
        team = Controller([guest_rules[0], *host_rules[1:]], loop_to, models[0])
        with contextlib.suppress(NeverEnds):
            return worst(value_on(member, team) for member in models)
        return math.nan, math.nan

    def value_on(model: Model, team: Controller) -> tuple[float, float]:
        if objective.needs or not method_for(model).is_sampled:
            value = evaluate(model, team, horizon=decisions, metric=metric, **objective.keywords)
            return value, 0.0
        estimate = simulate(model, team, horizon=decisions, episodes=episodes, seed=seed)
        if metric is None:
            return estimate.mean, estimate.stderr
        return estimate.metrics[metric], estimate.metric_stderr[metric]

    cells = np.array([[mixed_value(guest, host) for host in teams] for guest in teams])
    values = cells[..., 0].copy()
    return (values, cells[..., 1].copy()) if return_stderr else values
