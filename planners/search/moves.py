"""What a search and its moves tell the loop. `docs/architecture.md` shows how to add a move."""

import abc
import math
from collections.abc import Callable, Generator, Hashable, Iterable
from typing import Any, NamedTuple, TypeVar

_Returned = TypeVar("_Returned")


class Job(NamedTuple):
    """`function(stop, common, *arguments)` is pure, and returns early once `stop[0]` is set."""

    function: Callable[..., Any]
    common: Any  # what many jobs work on, which a cluster gets once; None leaves it out
    arguments: tuple[Any, ...]
    needs: float = 0.0  # bytes


class Report(NamedTuple):
    """How a turn went."""

    work: float  # in the units of `Budget`
    gained: bool
    inner_work: float = 0.0  # of searches that it ran, whose moves report for themselves


# Steps yield jobs that may run side by side, and are sent their results.
Steps = Generator[list[Job], list[Any], _Returned]
Turn = Steps[Report]


class Move(NamedTuple):
    """One way to improve a plan, as it stands now."""

    name: str
    turn: Callable[[], Turn | Report]  # a plain function will do if it needs no worker
    share: float = 1.0  # of the work, relative to the other moves' and before any gains
    work: float = 0.0  # of the turn, roughly; a costly one waits until the others have had theirs
    variant: Hashable = None  # moves of one name with different variants each have their share
    at_once: float = math.inf  # turns; a limit where each goes on from the last one's result


def result_of(job: Job) -> Steps[Any]:
    """Within a turn, `yield from` this runs one job."""
    (result,) = yield [job]
    return result


class Search(abc.ABC):
    """The plans that some moves work on.

    Attributes:
        most_work: The work after which it ends if there is no time limit.
        patience: The least work without a gain after which it ends. It also goes on for as long
            as it took to get to its last gain.
    """

    most_work: float
    patience: float

    @abc.abstractmethod
    def moves(self) -> Iterable[Move]:
        """The moves that apply now. Earlier ones go first among equals."""

    @property
    def turns_at_once(self) -> int:
        """How many turns may overlap. More keep more workers busy, but use older results."""
        return 1

    @property
    def has_plan(self) -> bool:
        """Whether it has found anything. Until then only the time limit ends it."""
        return True

    @property
    def is_solved(self) -> bool:
        """Whether no plan can be better."""
        return False

    @property
    def takes_unfinished_jobs(self) -> bool:
        """Whether turns that are cut short get what their jobs had reached, and None for others."""
        return not self.has_plan

    def publish(self) -> None:  # noqa: B027
        """Offer the best plan to the monitor if that is due. Jobs are running meanwhile."""

    def finish(self, *, is_interrupted: bool) -> None:  # noqa: B027
        """Offer what has not been offered yet."""
