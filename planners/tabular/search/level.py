"""What the search asks of the state that it keeps for one memory size."""

from __future__ import annotations

import abc
from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

from decpomdp_envs.sparse import Ints
from planners.search.moves import Steps
from planners.tabular.search.job_sampler import JobSampler
from planners.tabular.search.plans import Space


class LevelMove(NamedTuple):
    """A move at one memory size. Its steps return the operations that they took."""

    name: str
    steps: Callable[[], Steps[float]]
    share: float  # of the level's work
    operations: float  # roughly
    explores: bool = False  # it begins afresh, and so may pay at any memory size


class FinalPlan(NamedTuple):
    """A level's best plan, ready to become a controller."""

    choices: Ints  # [stage, situation]
    memory: tuple[int, ...]  # the states that the choices use; they are laid out for the level's
    loop_to: int | None


class Level(abc.ABC):
    """The search at one memory size."""

    def __init__(self, space: Space, stages: int, sampler: JobSampler) -> None:
        self.space = space
        self._stages = stages
        self._sampler = sampler

    @property
    @abc.abstractmethod
    def value(self) -> float:
        """The best value so far, for rewards whose range is 1. It starts at minus infinity."""

    @property
    @abc.abstractmethod
    def magnitude(self) -> float:
        """The scale on which to compare `value` with others. It starts at 0."""

    @abc.abstractmethod
    def moves(self, has_plan: bool, is_stalled: bool) -> Iterator[LevelMove]:
        """The moves that apply.

        Args:
            has_plan: Whether there is a plan to borrow.
            is_stalled: Whether the best plan of all levels has not gained clearly for long.
        """

    @abc.abstractmethod
    def admit(self, choices: Ints) -> None:
        """Take note of a plan."""

    @abc.abstractmethod
    def borrow(self, other: Self) -> None:
        """Adapt the best plan of another memory size, and admit it."""

    @abc.abstractmethod
    def best_plan(self, work: float = 0.0) -> FinalPlan:
        """The best plan. With none so far, whatever can be put together at once.

        The more `work` the search has done, the more this may take.
        """

    def memory_used(self) -> tuple[int, ...]:
        """How many memory states each agent needs for the best plan."""
        return self.space.memory

    def learn_from(self, lower: Self) -> None:  # noqa: B027
        """Take what may be of use from a level with less memory, although its value is lower."""
