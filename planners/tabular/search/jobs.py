"""What the search asks of the state that it keeps for one memory size."""

from __future__ import annotations

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, Self

from decpomdp_envs.sparse import Ints
from planners.tabular.search.job_sampler import JobSampler
from planners.tabular.search.plans import Space


class Job(NamedTuple):
    """Work for `Workers`: `function(stop, space, *arguments)`, whose result goes to `absorb`."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    operations: float
    needs: float  # bytes
    absorb: Callable[[Any], None]


class Offer(NamedTuple):
    """A kind of job that could be done now."""

    share: float  # of the level's work
    operations: float  # of one such job, roughly
    explores: bool = False  # it begins afresh, and so may pay at any memory size


class Outcome(NamedTuple):
    """What becomes a controller."""

    choices: Ints
    memory: tuple[int, ...]  # the states that the choices use; they are laid out for the level's
    loop_to: int | None


class Level(abc.ABC):
    """The search at one memory size."""

    def __init__(self, space: Space, stages: int, sampler: JobSampler) -> None:
        self.space, self._stages, self._sampler = space, stages, sampler

    @property
    @abc.abstractmethod
    def value(self) -> float:
        """The best value so far, for rewards whose range is 1. It starts at minus infinity."""

    @property
    @abc.abstractmethod
    def magnitude(self) -> float:
        """The scale on which to compare `value` with others. It starts at 0."""

    @abc.abstractmethod
    def offers(self, seeded: bool) -> dict[str, Offer]:
        """The jobs that it could do, by kind. If `seeded`, it is about to borrow a plan."""

    @abc.abstractmethod
    def job(self, kind: str) -> Job:
        """A job of a kind that was offered."""

    @abc.abstractmethod
    def admit(self, choices: Ints) -> None:
        """Take note of a plan."""

    @abc.abstractmethod
    def borrow(self, other: Self) -> None:
        """Adapt the best plan of another memory size, and admit it."""

    @abc.abstractmethod
    def outcome(self, work: float = 0.0) -> Outcome:
        """The best plan. With none so far, whatever can be put together at once.

        The more `work` the search has done, the more this may take.
        """

    def memory_used(self) -> tuple[int, ...]:
        """How many memory states each agent needs for the best plan."""
        return self.space.memory

    def learn_from(self, lower: Self) -> None:  # noqa: B027
        """Take what may be of use from a level with less memory, although its value is lower."""
