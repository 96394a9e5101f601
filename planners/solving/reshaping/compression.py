"""The best controller with less memory, by a search that starts from a given one."""

import contextlib
import dataclasses
from collections import defaultdict
from collections.abc import Hashable, Sequence

from decpomdp_envs import Controller
from decpomdp_envs.accessors import contents_of
from decpomdp_envs.errors import InputError, TooLargeError
from decpomdp_envs.files import PathLike
from decpomdp_envs.loading import Model, ModelLike
from planners.runtime.constraints import Constraints
from planners.runtime.result import Result
from planners.runtime.shape import Shape, checked_groups, checked_memory
from planners.runtime.task import Task
from planners.solving.reshaping.kept_objective import checked_reshaping, is_deterministic
from planners.solving.reshaping.projection import Projector
from planners.solving.solve import solve
from planners.solving.tidying.tidier import Tidier


def compress(
    model: ModelLike | Sequence[ModelLike],
    controller: Controller | PathLike,
    memory: int | Sequence[int] = 2,
    *,
    horizon: int | float | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    shared: bool | Sequence[Sequence[int]] | None = None,
    constraints: Constraints | None = None,
    risk: float | None = None,
    average: bool | None = None,
) -> Result:
    """Return the best controller with this much memory, by a search that starts from it.

    Memory states that act alike are merged until few enough are left, and `solve` goes on from
    there. So the result may be better than `controller`, and need not resemble it. It is planned
    for the objective that `controller` records, unless you state another.

    A deterministic controller gives a deterministic one. One that loops to stage 0 keeps its
    period, unless that is longer than the horizon. To lift these limits, give the result to `solve`
    as `initial`.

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
    task = checked_reshaping(
        model, controller, horizon, constraints=constraints, risk=risk, average=average
    ).task(seed)
    return compressed(dataclasses.replace(task, shape=kept_shape(task, memory, shared)), time_limit)


def kept_shape(task: Task, memory: object, shared: object = None) -> Shape:
    """The shape of the task's initial controller, with the memory and sharing that are asked."""
    given = task.initial
    assert given is not None
    model = task.given_model
    sizes = checked_memory(memory, model.num_agents)
    if sizes is None:
        raise InputError("compress needs the memory size to reach, such as memory=2")
    if shared is None:
        shared = _sharing(given, model, sizes)
    has_period = given.loop_to == 0 and given.stages <= task.horizon
    return Shape(
        memory=sizes,
        shared=checked_groups(shared, model, sizes),
        period=given.stages if has_period else None,
        deterministic=is_deterministic(given),
    )


def compressed(task: Task, time_limit: float | None = None) -> Result:
    """Plan within the task's shape, from the nearest form of its initial controller."""
    given = task.initial
    assert given is not None
    shape = task.shape
    # If the controller has the period already, rules whose memory fits can stay as they are.
    has_period = (given.stages, given.loop_to) == (shape.period, 0)
    target = dataclasses.replace(shape, period=None) if has_period else shape
    start = Projector(task.given_model, given, task.horizon, task.seed).onto(target)
    # `solve` would keep an untidy start whose tidy form is lower by rounding.
    with contextlib.suppress(TooLargeError):
        start = Tidier(task).tidied(start)
    return solve(
        task.objective.models or task.given_model,
        task.horizon,
        memory=shape.memory,
        shared=shape.shared,
        options=shape.settings | {"effort": task.effort},
        initial=start,
        seed=task.seed,
        time_limit=time_limit,
        **task.objective.keywords,
    )


def _sharing(controller: Controller, model: Model, sizes: tuple[int, ...]) -> list[list[int]]:
    """The groups of agents that share their rules, as far as their masks and sizes let them."""
    groups = defaultdict[Hashable, list[int]](list)
    for agent, owner in enumerate(contents_of(controller).owners()):
        mask = None if model.allowed is None else model.allowed[agent].tobytes()
        groups[owner, mask, sizes[agent]].append(agent)
    return list(groups.values())
