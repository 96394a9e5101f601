"""The objective for reshaping a controller: the one that it records, or one that is stated."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from decpomdp_envs import Controller, InputError
from decpomdp_envs.accessors import contents_of, rules_of
from decpomdp_envs.controllers.controller import as_controller
from decpomdp_envs.errors import whole_number
from decpomdp_envs.files import PathLike
from decpomdp_envs.loading import Model, ModelLike
from planners.evaluation.forbidden import require_allowed
from planners.runtime.objective import Objective, as_models, checked_objective
from planners.runtime.task import Task, checked_jobs

_PLAIN: dict[str, Any] = {"constraints": {}, "risk": 0.0, "average": False}
_ON_THE_COMMAND_LINE = "or --new-objective on the command line"


class Reshaping(NamedTuple):
    """The checked arguments that `simplify` and `compress` share."""

    models: list[Model]
    controller: Controller  # in the models' order of names
    objective: Objective
    horizon: int | float

    def task(self, seed: object) -> Task:
        """The task that goes on from the controller, as yet with no limit on the shape."""
        return Task(
            self.models[0],
            self.horizon,
            objective=self.objective,
            initial=self.controller,
            seed=whole_number(seed, "the seed", minimum=0),
            jobs=checked_jobs(None),
        )


def is_deterministic(controller: Controller) -> bool:
    """Whether no agent's rules are stochastic. Reshaping keeps such a controller so."""
    return all(rules.deterministic for rules in rules_of(controller))


def checked_reshaping(
    model: ModelLike | Sequence[ModelLike],
    controller: Controller | PathLike,
    horizon: object,
    **keywords: Any,
) -> Reshaping:
    """Check the arguments, and complete the objective from the controller's record.

    The `keywords` are `constraints`, `risk` and `average`. One that is None is as recorded.
    """
    models = as_models(model)
    controller = as_controller(controller, models[0])
    record = contents_of(controller).objective
    stated = {name: value for name, value in keywords.items() if value is not None}
    asked = checked_objective(models, **_PLAIN | stated)
    # The record cannot hold the models of a worst case, so they must come again.
    if record.models > 1 and not isinstance(model, list | tuple):
        raise InputError(
            f"the controller was planned for the worst case of {record.models} models, and one was "
            "given; give them all. To plan for this one alone, give a list of one, "
            + _ON_THE_COMMAND_LINE
        )
    recorded = record.to_json()
    kept = {name: recorded[name] for name in _PLAIN if name in recorded and name not in stated}
    if horizon is None and not asked.average:
        horizon = record.horizon
    try:
        objective = checked_objective(models, **_PLAIN | kept | stated)
        decisions = objective.horizon_of(controller, models[0], horizon)
    except InputError as error:
        if not kept:
            raise
        dropping = ", ".join(f"{name}={_PLAIN[name]}" for name in kept)
        raise InputError(
            f"{error}. The controller was planned for {kept}; to drop that, give {dropping}, "
            + _ON_THE_COMMAND_LINE
        ) from None
    for member in models:
        require_allowed(member, controller, decisions)
    return Reshaping(models, controller, objective, decisions)
