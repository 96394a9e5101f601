"""The best controller with less memory, by a search that starts from a given one."""

import logging
from collections.abc import Mapping, Sequence

from decpomdp_envs import Controller
from decpomdp_envs.accessors import rules_of
from decpomdp_envs.controllers.controller import as_controller
from decpomdp_envs.errors import InputError
from decpomdp_envs.files import PathLike
from decpomdp_envs.loading import Model, ModelLike
from planners.diagnosis.projection import Projector, Shape
from planners.evaluation.forbidden import require_allowed
from planners.runtime.objective import as_models, checked_objective
from planners.runtime.result import Result
from planners.runtime.task import checked_groups, checked_memory
from planners.solving.solve import solve


def compress(
    model: ModelLike | Sequence[ModelLike],
    controller: Controller | PathLike,
    memory: int | Sequence[int] = 2,
    *,
    horizon: int | float | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    shared: bool | Sequence[Sequence[int]] = False,
    constraints: Mapping[str, float] | None = None,
    risk: float = 0.0,
    average: bool = False,
) -> Result:
    """Return the best controller with this much memory, by a search that starts from it.

    Memory states that act alike are merged until few enough are left, and `solve` goes on from
    there. So the result may be better than `controller`, and need not resemble it. A controller
    does not record what it was planned for, so give its objective and its sharing again.

    Args:
        model: A model, a built-in's name or a file's path. For a list, the worst case counts.
        controller: A controller that fits the model, or its path.
        memory: The most memory states per agent: one size, or one for each agent.
        horizon: The number of decisions. None means the controller's length, or `math.inf` if it
            loops.
        time_limit: Seconds for the search, not counting compilation.
        seed: As for `solve`.
        shared: As for `solve`. Each group starts from the rules of its first agent.
        constraints: As for `solve`.
        risk: As for `solve`.
        average: As for `solve`.
    """
    first, *_ = models = as_models(model)
    controller = as_controller(controller)
    objective = checked_objective(models, constraints, risk, average)
    decisions = objective.horizon_of(controller, first, horizon)
    if (sizes := checked_memory(memory, first.num_agents)) is None:
        raise InputError("compress needs the memory size to reach, such as memory=2")
    groups = checked_groups(shared, first, sizes)
    require_allowed(first, controller, decisions)
    _note_what_is_not_kept(first, controller, bool(groups), constraints is not None)
    return solve(
        models,
        decisions,
        memory=sizes,
        initial=Projector(first, controller, decisions, seed).onto(Shape(sizes, groups)),
        seed=seed,
        time_limit=time_limit,
        shared=groups,
        **objective.keywords,
    )


def _note_what_is_not_kept(
    model: Model, controller: Controller, is_shared: bool, has_limits: bool
) -> None:
    note = logging.getLogger("planners").warning
    if not is_shared and len(set(map(id, rules_of(controller)))) < controller.num_agents:
        note("Note: some agents share their rules, which compress keeps only if given `shared`.")
    if model.metrics and not has_limits:
        note(
            "Note: compress keeps limits on the model's metrics only if given `constraints`. "
            "Give {} if there are none."
        )
