"""The memory sizes that the search tries, and how it shares its work among them."""

import math
from collections.abc import Iterator, Sequence
from functools import partial

from decpomdp_envs.sparse import Ints
from planners.runtime.budget import OPERATIONS
from planners.search.moves import Move, Report, Turn
from planners.tabular.rscpi.reduction import ReducedModel
from planners.tabular.search.level import Level, LevelMove
from planners.tabular.search.memory import capped, resized
from planners.tabular.search.plans import Space

_SIZES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
_ROOM = 4e8  # bytes, for a memory size that the user did not ask for
_FADE_BELOW, _FADE_ABOVE = 0.4, 0.3  # from one level's share to the next, away from the centre
_ASKED_SHARE = 0.5  # the least for the memory size that was asked for
_LEADING_SHARE = 0.2  # the least for the level with the best plan
_NOTABLE = 1e-9  # as a share of the magnitude; a smaller gain does not count as one
_CLEAR = 1e-4  # as a share of the magnitude; smaller gains add up until they reach it
_STALLED = 1.5  # times the work until the last clear gain, after which the search has stalled
_CLOSE = 2e-3  # as a share of the magnitude; more memory must gain more to take the centre


def spaces_for(reduced: ReducedModel, stages: int, memory: tuple[int, ...] | None) -> list[Space]:
    """Growing memory sizes, which end at `memory` if it is given."""
    limit = memory or (_SIZES[-1],) * len(reduced.actions)
    sizes = dict.fromkeys([*(capped(size, limit) for size in _SIZES), limit])
    spaces = [Space(reduced, size) for size in sizes]
    required = spaces[-1 if memory else 0]
    required.require_room(_room_needed(required, stages), stages)
    return [
        space
        for space in spaces
        if space is required or space is spaces[0] or _room_needed(space, stages) <= _ROOM
    ]


def _room_needed(space: Space, stages: int) -> float:
    library = 8 * 24 * min(stages, 1e200) * space.cost.situations
    return 5 * space.plan_bytes(stages) + library + 3 * space.batch_bytes(min(stages, 24))


class MemoryLevels:
    """One kind of search at every memory size. The levels lend each other their best plans.

    More memory can express better plans, but its runs cost more and get stuck more often. So the
    shares centre on the least memory that is close to the best value, and fade to both sides.
    Memory thus grows while it pays, and a larger level begins from what the smaller have found.

    Args:
        tolerance: Values that differ by less than this share of their magnitude are equal.
        top_was_asked: Whether the user asked for the last level's memory.
    """

    def __init__(self, levels: Sequence[Level], tolerance: float, top_was_asked: bool) -> None:
        self.levels = levels
        self._tolerance = tolerance
        self._top_was_asked = top_was_asked
        self._passed_down = -math.inf  # the best value that was handed to a lower level
        self._noted = -math.inf  # the best value that no longer counts as a gain
        self._borrowed = [-math.inf] * len(levels)  # the best value that each level has borrowed
        self._operations = 0.0
        self._clear_value = -math.inf  # the best value at the last clear gain
        self._stalls_at = math.inf  # in operations

    @property
    def magnitude(self) -> float:
        """The magnitude of the best plan."""
        return max(self.levels, key=lambda level: level.value).magnitude

    @property
    def tie(self) -> float:
        """Values that differ by less are equal."""
        return self._tolerance * self.magnitude

    @property
    def leader(self) -> Level:
        """The level with the least memory among those with the best value."""
        values = [level.value for level in self.levels]
        good = max(values) - self.tie
        return next(
            level for level, value in zip(self.levels, values, strict=True) if value >= good
        )

    def level_for(self, memory: tuple[int, ...]) -> Level | None:
        """The lowest level with at least this much memory."""
        for level in self.levels:
            if all(map(int.__le__, memory, level.space.memory)):
                return level
        return None

    def adopt(self, choices: Ints, space: Space, used: tuple[int, ...]) -> None:
        """Admit a plan from elsewhere, laid out for `space`, at the lowest level that it fits."""
        if (level := self.level_for(used)) is not None:
            level.admit(resized(choices, space, level.space.memory))

    def moves(self, share: float) -> Iterator[Move]:
        """The moves of all levels, with this share of the work between them."""
        self._pass_down()
        leader = self.leader
        centre = self._centre()
        offered = [
            (index, move, move.share * self._share(index, centre, move.explores, level is leader))
            for index, level in enumerate(self.levels)
            for move in level.moves(leader.value > -math.inf, self._operations > self._stalls_at)
        ]
        scale = share / sum(weight for _, _, weight in offered)
        for index, move, weight in offered:
            turn = partial(self._turn, index, move)
            work = move.operations / OPERATIONS
            yield Move(move.name, turn, scale * weight, work, variant=self.levels[index])

    def _turn(self, index: int, move: LevelMove) -> Turn:
        level = self.levels[index]
        leader = self.leader
        if leader.value > max(level.value + self.tie, self._borrowed[index]):
            self._borrowed[index] = leader.value
            level.borrow(leader)
        if index > 0:
            level.learn_from(self.levels[index - 1])
        self._noted = max(self._noted, leader.value)  # which may have been adopted
        operations = yield from move.steps()
        gained = self.leader.value > self._noted + max(self._tolerance, _NOTABLE) * self.magnitude
        if gained:
            self._noted = self.leader.value
        self._operations += operations
        if self.leader.value > self._clear_value + _CLEAR * self.magnitude:
            self._clear_value = self.leader.value
            self._stalls_at = _STALLED * self._operations
        return Report(operations / OPERATIONS, gained)

    def _centre(self) -> int:
        """The index of the level that gets most work.

        Cheap levels gain sooner and pass their gains up, so a small lead does not move it.
        """
        leader = self.levels.index(self.leader)
        good = self.leader.value - _CLOSE * self.magnitude
        close = (index for index in range(1, leader) if self.levels[index].value >= good)
        return next(close, leader)

    def _pass_down(self) -> None:
        """Hand a new best plan to the lowest level that has room for the memory it uses."""
        leader = self.leader
        if leader.value > self._passed_down + self.tie:
            self._passed_down = leader.value
            level = self.level_for(leader.memory_used())
            if level is not None and level is not leader:
                level.borrow(leader)

    def _share(self, index: int, centre: int, explores: bool, leads: bool) -> float:
        above = index - centre
        if explores and above <= 0:
            return 0.7**index  # cheap runs find a team's conventions as well as costly ones do
        if above <= 0:
            share = _FADE_BELOW**-above
        else:  # a plan without memory says little about what memory would earn
            share = _FADE_ABOVE**above * (1.2 if centre else 3)
        if self._top_was_asked and index == len(self.levels) - 1:
            share = max(share, _ASKED_SHARE)
        return max(share, _LEADING_SHARE) if leads else share
