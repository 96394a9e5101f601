"""Teams made of agents from different controllers."""

import math
from collections.abc import Sequence

import numpy as np

from decpomdp_envs import Controller, InputError, limits
from decpomdp_envs.accessors import horizon_on, rules_of, stage_at
from decpomdp_envs.controllers.agent_rules import AgentRules, mapped
from decpomdp_envs.controllers.controller import as_controller
from decpomdp_envs.files import PathLike
from decpomdp_envs.loading import ModelLike, as_tabular
from decpomdp_envs.sparse import Floats
from planners.evaluation.exact import evaluate


def cross_play(
    model: ModelLike,
    controllers: Sequence[Controller | PathLike],
    *,
    horizon: int | float | None = None,
) -> Floats:
    """Return the exact values `[i, j]` of agent 0 of controller `i` with the others of `j`.

    Low values off the diagonal mean that the controllers rest on different conventions.

    Args:
        model: A model, a built-in's name or a file's path.
        controllers: Controllers that fit the model, or their paths.
        horizon: The number of decisions. None means the controllers' own, which must be equal.
    """
    if not isinstance(controllers, list | tuple) or not controllers:
        raise InputError(f"controllers must be a list of at least one; got {controllers!r:.80}")
    tables, every = as_tabular(model), list(map(as_controller, controllers))
    horizons = [horizon_on(own, tables, horizon) for own in every]
    if len(set(horizons)) > 1:
        raise InputError(f"the controllers are for the horizons {horizons}; give the one to use")

    def value(guest: Controller, host: Controller) -> float:
        (ours, theirs), loop_to = in_step([guest, host], horizons[0])
        return evaluate(tables, Controller([ours[0], *theirs[1:]], loop_to), horizon=horizons[0])

    return np.array([[value(guest, host) for host in every] for guest in every])


def in_step(
    controllers: Sequence[Controller], horizon: int | float
) -> tuple[list[list[AgentRules]], int | None]:
    """Each controller's rules, over stages that suit them all, and where those loop to."""
    stages, loop_to = int(min(horizon, 2**62)), None
    if horizon == math.inf:
        starts = [stage_at(own, own.stages) for own in controllers]
        laps = (own.stages - start for own, start in zip(controllers, starts, strict=True))
        stages, loop_to = max(starts) + math.lcm(*laps), max(starts)
    a_stage = sum(own.action.size / own.stages for team in controllers for own in rules_of(team))
    limits.require_memory(
        100 * stages * a_stage, f"a team with {stages:,} stages", "use a shorter horizon"
    )

    def restaged(controller: Controller) -> list[AgentRules]:
        order = [stage_at(controller, decision) for decision in range(stages)]
        return mapped(lambda own: own.restaged(order), rules_of(controller))

    return list(map(restaged, controllers)), loop_to
