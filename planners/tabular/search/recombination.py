"""The best way to string together the stages of known plans, for any horizon.

Each stage of a known plan is a point: an occupancy, and the rule that was used there. Going back
from the end, each point takes the continuation that is best for the occupancy that it leads to.
This one dynamic programme lengthens short plans, repeats their best cycles in the best mix,
splices plans, and spreads what a window found in one place to all others.

It is point-based value iteration over occupancies, with the rules limited to known ones. A point's
values are exact for every cell, since they are those of a definite sequence of rules. Only the
choice of the continuation assumes that the point is met with its own occupancy.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from decpomdp_envs.sparse import Floats, Ints, row_starts
from planners.runtime.compiling import kernel
from planners.tabular.search import passes, tilting
from planners.tabular.search.memory import situation_mass, tidied
from planners.tabular.search.plans import Space, TracedPlan, means

_POINTS = (64, 256)  # the fewest and the most
_SOURCE_STAGES = 500  # reading ends after this many, and eight times the first source's
_AFFORDABLE = 1e9  # operations


class Source(NamedTuple):
    """A plan from the start of the task, of which the stages from `first` to `end` are news."""

    choices: Ints
    first: int
    end: int

    @classmethod
    def whole(cls, choices: Ints) -> "Source":
        """A plan that is all news."""
        return cls(choices, 0, len(choices))

    @classmethod
    def change(cls, old: TracedPlan, new: TracedPlan) -> "Source":
        """The stages at which `new` acts otherwise than `old`, with a margin."""
        differs = (old.choices != new.choices) & (situation_mass(new) > 0)
        changed = np.flatnonzero(differs.any(axis=1)).tolist() or [0]
        return cls(new.choices, max(changed[0] - 3, 0), min(changed[-1] + 4, len(new)))


class _Points(NamedTuple):
    """The rule of each point, and as sparse rows the occupancy that it leads to."""

    rules: Ints  # [points, situations]
    row_start: Ints  # [points + 1]
    cell: Ints  # [entries]
    mass: Floats  # [entries]


def recombine(
    stop: Ints, space: Space, sources: Sequence[Source], horizon: int, room: int, seed: int
) -> tuple[Ints, int]:
    """Choices for `horizon` stages, and how many points there were.

    Earlier sources have the first claim to the `room` for points.
    """
    rules, arrivals = _distinct_points(stop, space, sources, room, np.random.default_rng(seed))
    point, cell = np.nonzero(arrivals)
    row_start = row_starts(point, len(rules))
    points = _Points(rules, row_start, np.ascontiguousarray(cell), arrivals[point, cell])
    successors = np.zeros((horizon, len(rules)), dtype=np.int16)
    values = np.zeros((2, *arrivals.shape))
    _chain(space.plan_index, points, values, successors, stop, space.risk_at())
    firsts = np.tile(space.first, (len(rules), 1))
    path = [int(means(firsts, values[0], space.risk_at(), np.ones(len(rules))).argmax())]
    for stage in range(horizon - 1):
        path.append(successors[stage, path[-1]])
    choices = rules[path] if stop[0] else TracedPlan(space, rules[path]).polish(stop).choices
    return choices, len(rules)


def room_for_points(space: Space, horizon: int, found: int) -> int:
    """How many points to allow, if the last recombination found this many."""
    affordable = _AFFORDABLE / horizon / _operations_a_point(space, _POINTS[1])
    return int(np.clip(min(affordable, 1.5 * found), *_POINTS))


def operations(space: Space, horizon: int, points: int) -> float:
    """The counted work of a recombination."""
    sources = 0.5 * (2 * horizon + points) * space.cost.operations_a_stage
    return horizon * points * _operations_a_point(space, points) + sources + 1e7


def _operations_a_point(space: Space, points: int) -> float:
    reduced = space.reduced
    row_length = reduced.entry_pair.size / (reduced.row_start.size - 1)
    return space.cost.cells * (12 + 2 * row_length) + 8 * points


def _distinct_points(
    stop: Ints, space: Space, sources: Sequence[Source], room: int, rng: np.random.Generator
) -> tuple[Ints, Floats]:
    """Distinct points: the rule of each, and the occupancy that it leads to."""
    found: dict[bytes, tuple[Ints, Floats]] = {}
    unread = 8 * len(sources[0].choices) + _SOURCE_STAGES
    for choices, first, end in sources:
        whole = TracedPlan(space, tidied(TracedPlan(space, choices))[0])
        plan = TracedPlan(
            space, whole.choices[first:end], whole.occupancy[first], whole.values[end], first
        )
        plan.polish(stop)
        # Two stages are one point if they meet the same occupancy, and act alike where it has mass.
        used = np.where(situation_mass(plan) > 0, plan.choices, -1)
        keys = np.column_stack((used, np.rint(plan.occupancy[:-1] * 1e5))).astype(np.int32)
        stages = {key.tobytes(): stage for stage, key in enumerate(keys)}
        fresh = [(key, stage) for key, stage in stages.items() if key not in found]
        for key, stage in _excerpt(fresh, min(room - len(found), room // 2), rng):
            found[key] = (plan.choices[stage].copy(), plan.occupancy[stage + 1].copy())
        unread -= len(choices)
        if stop[0] or unread <= 0 or room - len(found) < 4:
            break
    rules, arrivals = zip(*found.values(), strict=True)
    return np.array(rules), np.array(arrivals)


def _excerpt(
    points: list[tuple[bytes, int]], room: int, rng: np.random.Generator
) -> list[tuple[bytes, int]]:
    """The beginning, the end and one stretch between, if not all points fit."""
    if len(points) <= room:
        return points
    edge = room // 4
    middle = int(rng.integers(edge, len(points) - room + edge + 1))
    return points[:edge] + points[middle : middle + room - 2 * edge] + points[len(points) - edge :]


@kernel
def _chain(
    plan_index: passes.PlanIndex,
    points: _Points,
    values: Floats,
    successors: Ints,
    stop: Ints,
    risk: float | None,
) -> None:
    """Write each point's best successor at each stage, and to `values[0]` its value at stage 0.

    `values` is `[2, point, cell]`, for even and odd stages. `successors` is `[stage, point]`.
    """
    rules, row_start, cell, mass = points
    count, cells = values.shape[1:]
    by_cell = np.empty((cells, count))  # the later values, so that the inner loop is contiguous
    scores = np.empty(count)
    for t in range(successors.shape[0] - 1, -1, -1):
        if stop[0]:
            return
        later, now = values[(t + 1) % 2], values[t % 2]
        for k in range(count):
            for c in range(cells):
                by_cell[c, k] = later[k, c]
        weight = plan_index.discount**t
        if risk is not None:
            likeliest_cell = cell[mass[: row_start[1]].argmax()]
            usual = by_cell[likeliest_cell].max()
            tilting.to_utilities(by_cell, by_cell, risk * weight * plan_index.discount, usual)
        for j in range(count):
            scores.fill(0.0)
            for e in range(row_start[j], row_start[j + 1]):
                p, c = mass[e], cell[e]
                for k in range(count):
                    scores[k] += p * by_cell[c, k]
            best, highest = 0, scores[0]
            for k in range(count):
                if scores[k] > highest:
                    best, highest = k, scores[k]
            successors[t, j] = best
            passes.back_up(plan_index, rules[j], later[best], now[j], risk, weight)
