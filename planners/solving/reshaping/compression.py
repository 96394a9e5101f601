"""The best controller with less memory, by a search that starts from a given one."""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence

from decpomdp_envs import Controller
from decpomdp_envs.accessors import contents_of
from decpomdp_envs.errors import InputError
from decpomdp_envs.files import PathLike
from decpomdp_envs.loading import Model, ModelLike
from planners.runtime.result import Result
from planners.runtime.shape import Shape, checked_groups, checked_memory
from planners.solving.reshaping.kept_objective import checked_reshaping
from planners.solving.reshaping.projection import Projector
from planners.solving.solve import solve


def compress(
    model: ModelLike | Sequence[ModelLike],
    controller: Controller | PathLike,
    memory: int | Sequence[int] = 2,
    *,
    horizon: int | float | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    shared: bool | Sequence[Sequence[int]] | None = None,
    constraints: Mapping[str, float] | None = None,
    risk: float | None = None,
    average: bool | None = None,
) -> Result:
    """Return the best controller with this much memory, by a search that starts from it.

    Memory states that act alike are merged until few enough are left, and `solve` goes on from
    there. So the result may be better than `controller`, and need not resemble it. It is planned
    for the objective that `controller` records, unless you state another.

    Args:
        model: A model, a built-in's name or a file's path. For a list, the worst case counts.
        controller: A controller that fits the model, or its path.
        memory: The most memory states per agent: one size, or one for each agent.
        horizon: The number of decisions. None means the controller's length. If it loops, None
            means the horizon that it records, or else `math.inf`.
        time_limit: Seconds for the search, not counting compilation.
        seed: As for `solve`.
        shared: As for `solve`. Each group starts from the rules of its first agent. With None,
            agents that share their rules go on sharing them.
        constraints: As for `simplify`.
        risk: As for `simplify`.
        average: As for `simplify`.
    """
    models, given, objective, decisions = checked_reshaping(
        model, controller, horizon, constraints=constraints, risk=risk, average=average
    )
    first = models[0]
    if (sizes := checked_memory(memory, first.num_agents)) is None:
        raise InputError("compress needs the memory size to reach, such as memory=2")
    groups = checked_groups(
        _sharing(given, first, sizes) if shared is None else shared, first, sizes
    )
    return solve(
        models,
        decisions,
        memory=sizes,
        initial=Projector(first, given, decisions, seed).onto(Shape(sizes, groups)),
        seed=seed,
        time_limit=time_limit,
        shared=groups,
        **objective.keywords,
    )


def _sharing(controller: Controller, model: Model, sizes: tuple[int, ...]) -> list[list[int]]:
    """The groups of agents that share their rules, as far as their masks and sizes let them."""
    groups = defaultdict[Hashable, list[int]](list)
    for agent, owner in enumerate(contents_of(controller).owners()):
        mask = None if model.allowed is None else model.allowed[agent].tobytes()
        groups[owner, mask, sizes[agent]].append(agent)
    return list(groups.values())
