"""The shapes that `simplify` tries, and how long a listing each is expected to have."""

import functools
import itertools
from collections import defaultdict
from collections.abc import Hashable, Iterator

from decpomdp_envs import Controller
from decpomdp_envs.loading import Model
from decpomdp_envs.model.names import Names, start_name
from planners.inspecting.joining import Joiner
from planners.runtime.shape import Groups, Shape
from planners.runtime.task import Task
from planners.solving.reshaping.kept_objective import is_deterministic

_MEMORY_SIZES = (1, 2, 3, 4, 8)
_PERIODS = (1, 2, 3, 4, 5, 6, 12)


def candidate_shapes(task: Task, given: Controller) -> Iterator[Shape]:
    """Every combination of a memory size, a period or none, sharing or none, and determinism.

    No shape has more memory or more stages than `given`, and all are deterministic if it is.
    """
    sizes = [size for size in _MEMORY_SIZES if size <= max(given.memory)]
    groups = like_agents(task.given_model)
    sharings = [groups, ()] if groups else [()]
    longest_period = min(max(task.horizon / 2, 1), given.stages)
    periods = [None, *(period for period in _PERIODS if period <= longest_period)]
    sorts = [True] if is_deterministic(given) else [True, False]
    for size, shared, period, deterministic in itertools.product(sizes, sharings, periods, sorts):
        yield Shape((size,) * given.num_agents, shared, period, deterministic)


def like_agents(model: Model) -> Groups:
    """The groups of two or more agents whose actions, observations and masks are the same."""
    groups = defaultdict[Hashable, list[int]](list)
    for agent, names in enumerate(zip(model.actions, model.observations, strict=True)):
        mask = None if model.allowed is None else model.allowed[agent].tobytes()
        groups[names, mask].append(agent)
    return tuple(tuple(group) for group in groups.values() if len(group) > 1)


def expected_lines(shape: Shape, task: Task) -> float:
    """A low guess at the length of the listing of a controller with this shape.

    It assumes that a third of the rules are reached. Like agents often come to act alike even if
    they need not, so a group that does not share counts as only two agents.
    """
    model = task.given_model
    listed_per_group = 1 if shape.shared else 2
    unlisted = {agent for group in like_agents(model) for agent in group[listed_per_group:]}
    agents = (agent for agent in range(model.num_agents) if agent not in unlisted)
    rows = sum(
        _rows_a_stage(model.observations[agent], len(model.actions[agent])) for agent in agents
    )
    stages = shape.period or min(task.horizon, _PERIODS[-1])
    return stages * max(shape.memory or ()) * rows


@functools.lru_cache(maxsize=64)
def _rows_a_stage(observations: Names, actions: int) -> float:
    """Observations that lead to one action share a row, unless they are tuples."""
    reached = len(observations) / 3
    has_fields = Joiner((*observations, start_name(observations))).has_fields
    return reached if has_fields else min(reached, actions / 2)
