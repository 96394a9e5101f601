"""The search for the best point of a grid.

Line searches climb from the grid's middle, and then from other starts. A limit on a metric often
runs obliquely through the grid, so that no single parameter can gain without breaking it. Steps in
two or three parameters at once go on from there. A small grid is also enumerated, which ends the
search; the climbing then serves only a run that is stopped early.
"""

import contextlib
import hashlib
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

from decpomdp_envs import Controller
from decpomdp_envs.accessors import contents_of
from decpomdp_envs.seeding import Stream, generator
from planners.runtime.budget import OutOfTime
from planners.runtime.evaluator import NO_RANK, Rank
from planners.runtime.monitor import Keep, Monitor
from planners.runtime.task import Task
from planners.search.moves import Move, Report, Search
from planners.solving.tuning.grid import Grid, Point
from planners.solving.tuning.rule import RuleFamily

_EXACT_POINTS = 2000  # the usual budget, and so the size of a grid that is enumerated
_SAMPLED_POINTS = 200
_POINTS_AN_AXIS = 20  # the least budget, so that a grid with many axes gets a few passes
_MORE_WITH_A_LIMIT = 20  # how many times larger a grid is enumerated under a time limit
_POINT_WORK = 2000.0  # nominal, since the cost of the user's rule is unknown
_KNOWN_POINT_WORK = 100.0  # it lets the search end once it meets only points that it knows
_LINE_POINTS = 9  # that a line search tries, before it narrows to the best one's neighbours
_TURN_POINTS = 16  # of a move that is no climb


class GridSearch(Search):
    """Offers the best point so far. Among equals that is the first, in the order of the grid."""

    def __init__(self, task: Task, monitor: Monitor, grid: Grid, rule: RuleFamily) -> None:
        self._monitor = monitor
        self._grid = grid
        self._rule = rule
        self._rng = generator(task.seed, Stream.PLANNER)
        self._ranks: dict[Point, Rank] = {}
        self._ranks_by_digest: dict[bytes, Rank] = {}
        self._free_axes = [axis for axis, length in enumerate(grid.lengths) if length > 1]
        self._best = tuple(length // 2 for length in grid.lengths)
        self._is_best_climbed = False
        self._unlisted = map(grid.point_at, range(grid.size))
        self._work = 0.0

        usual = _SAMPLED_POINTS if task.method.is_sampled else _EXACT_POINTS
        points = task.effort * max(usual, _POINTS_AN_AXIS * len(self._free_axes))
        has_limit = monitor.clock.limit is not None
        self._enumerates = grid.size <= points * (_MORE_WITH_A_LIMIT if has_limit else 1)
        self.most_work = math.inf if self._enumerates else points * _POINT_WORK
        self.patience = self.most_work / 2
        self._last_work = math.inf if has_limit else self.most_work
        self._judge(self._best)  # there must be a result, however short the time

    @property
    def is_solved(self) -> bool:
        return len(self._ranks) == self._grid.size

    def moves(self) -> Iterator[Move]:
        if not self._is_best_climbed:
            yield Move("line searches", partial(self._turn, self._climb_from_best))
            return
        yield Move("oblique steps", partial(self._turn, self._step_obliquely))
        yield Move("restarts", partial(self._turn, self._restart))
        if self._enumerates:
            yield Move("enumeration", partial(self._turn, self._enumerate), share=8.0)

    def _turn(self, search: Callable[[], None]) -> Report:
        work = self._work
        rank = self._best_rank
        with contextlib.suppress(OutOfTime):
            search()
        return Report(self._work - work, gained=self._best_rank > rank)

    def _climb_from_best(self) -> None:
        self._climb(self._best)
        self._is_best_climbed = True

    def _restart(self) -> None:
        """Climb from the best point with some of its values drawn anew, which may be all."""
        share = self._rng.random()
        count = 1 + int(len(self._free_axes) ** share + 0.5)
        start = list(self._best)
        for axis in self._rng.permutation(self._free_axes)[:count].tolist():
            start[axis] = int(self._rng.integers(self._grid.lengths[axis]))
        self._climb(tuple(start))

    def _step_obliquely(self) -> None:
        for _ in range(_TURN_POINTS):
            point = list(self._best)
            for axis in self._rng.permutation(self._free_axes)[: self._rng.integers(2, 4)].tolist():
                length = self._grid.lengths[axis]
                # Nothing tells the right scale, so each is equally likely.
                step = int((length / 2 + 1) ** self._rng.random()) * int(self._rng.choice((-1, 1)))
                point[axis] = min(max(point[axis] + step, 0), length - 1)
            self._rank(tuple(point))

    def _enumerate(self) -> None:
        for point in itertools.islice(self._unlisted, _TURN_POINTS):
            self._rank(point)

    def _climb(self, point: Point) -> None:
        """Go to the best point on each line in turn, until none gains."""
        while True:
            start = point
            for line in self._lines():
                point = self._best_on_line(point, line)
            if point == start:
                return

    def _lines(self) -> Iterator[Sequence[int]]:
        """The axes that move as one: all groups of a parameter first, and then each axis alone."""
        for axes in self._grid.by_group.values():
            if len(axes) > 1:
                yield axes
        for axis in self._rng.permutation(self._free_axes).tolist():
            yield [axis]

    def _best_on_line(self, start: Point, axes: Sequence[int]) -> Point:
        """Try values across the whole range, and then ever closer around the best of them."""
        lengths = self._grid.lengths

        def moved_to(position: int) -> Point:
            point = list(start)
            for axis in axes:
                point[axis] = min(position, lengths[axis] - 1)
            return tuple(point)

        low = 0
        high = max(lengths[axis] for axis in axes) - 1
        best = start[axes[0]]
        while True:
            spacing = max(-((low - high) // (_LINE_POINTS - 1)), 1)
            tried = [best, *range(low, high, spacing), high]
            best = max(tried, key=lambda position: self._rank(moved_to(position)))
            if spacing == 1:
                return max(start, moved_to(best), key=self._rank)
            low = max(best - spacing + 1, low)
            high = min(best + spacing - 1, high)

    @property
    def _best_rank(self) -> Rank:
        return self._ranks.get(self._best, NO_RANK)

    def _rank(self, point: Point) -> Rank:
        """The rank of a point. `OutOfTime` ends a turn whose time or work is used up."""
        if point in self._ranks:
            self._work += _KNOWN_POINT_WORK
        elif self._work >= self._last_work or self._monitor.clock.out_of_time():
            raise OutOfTime
        else:
            self._judge(point)
        if point not in self._ranks:  # its evaluation was abandoned
            raise OutOfTime
        return self._ranks[point]

    def _judge(self, point: Point) -> None:
        """Rank a new point. Many give the same controller, which is evaluated only once."""
        monitor = self._monitor
        self._work += _POINT_WORK
        parameters = self._grid.parameters(point)
        with monitor.offering():
            controller = self._rule.controller(parameters)
            digest = _digest(controller)
            if digest not in self._ranks_by_digest:
                self._ranks_by_digest[digest] = monitor.evaluator.rank(controller)
        if (rank := self._ranks_by_digest.get(digest)) is None:
            return
        best_rank = self._best_rank
        self._ranks[point] = rank
        monitor.log.note(points=len(self._ranks), exhaustive=self.is_solved)
        is_gain = rank > best_rank
        if is_gain or (rank == best_rank != NO_RANK and point < self._best):
            self._best = point
            self._is_best_climbed &= not is_gain
            monitor.log.note(parameters=parameters)
            if monitor.best is None or controller != monitor.best.controller:
                monitor.offer(controller, 0 if is_gain else None, keep=Keep.ALWAYS, rank=rank)


def _digest(controller: Controller) -> bytes:
    """A few bytes that stand for the rules, so that no controller need be kept."""
    contents = contents_of(controller)
    owners = contents.owners()
    distinct = [contents.rules[agent].key() for agent in sorted(set(owners))]
    return hashlib.sha256(repr((owners, distinct)).encode()).digest()
