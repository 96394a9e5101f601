"""How much a search may still do, in seconds or in operations, and how it is ended early."""

import contextlib
import contextvars
import math
from collections.abc import Callable, Iterator

from planners.runtime.compiling import working_seconds

OPERATIONS = 3e3  # on SIMD lanes, in one unit of work
DRAWS = 400.0  # by the sampler, in one unit of work

_IS_LATE = contextvars.ContextVar[Callable[[], bool]]("is_late", default=lambda: False)


class OutOfTime(Exception):
    """A deadline passed in the middle of a computation."""


class Budget:
    """Counts work, in units of roughly a microsecond on one core.

    Attributes:
        spent: The work done so far. Whoever does work adds to it.
    """

    def __init__(self, seconds: float | None, work: float = math.inf) -> None:
        self.spent = 0.0
        self._seconds = seconds
        self._work = work
        self._began = working_seconds()

    def elapsed(self) -> float:
        """The seconds since the budget was made, without compilation."""
        return working_seconds() - self._began

    def seconds_left(self) -> float | None:
        """What remains of the time limit, if there is one."""
        return None if self._seconds is None else self._seconds - self.elapsed()

    def part(self) -> "Budget":
        """A budget that counts its own work, and ends only with this one's time."""
        return Budget(self.seconds_left())

    def share(self, share: float) -> "Budget":
        """A budget with a share of what is left of this one. Its work is set aside at once."""
        seconds = self.seconds_left()
        work = share * max(self._work - self.spent, 0)
        self.spent += work if seconds is None else 0
        return Budget(seconds and share * seconds, work)

    def left(self) -> float:
        """The work that remains. Under a time limit it is an estimate from the pace so far."""
        if self._seconds is None:
            return self._work - self.spent
        elapsed = self.elapsed()
        return (self._seconds - elapsed) * (self.spent + 1e3) / (elapsed + 1e-3)

    def exhausted(self) -> bool:
        """Whether it is time to stop."""
        return self.left() <= 0


@contextlib.contextmanager
def plain_interrupts() -> Iterator[None]:
    """Raise Ctrl-C as itself. Numba wraps it in `SystemError`s while a kernel returns arrays."""
    try:
        yield
    except SystemError as error:
        cause: BaseException | None = error
        while isinstance(cause, SystemError):
            cause = cause.__cause__
        if isinstance(cause, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise


@contextlib.contextmanager
def deadline(is_late: Callable[[], bool]) -> Iterator[None]:
    """Within the block and in this thread, `heed_deadline` raises `OutOfTime` once `is_late()`."""
    token = _IS_LATE.set(is_late)
    try:
        yield
    finally:
        _IS_LATE.reset(token)


def heed_deadline() -> None:
    """A long computation calls this between its steps, so that it can be abandoned."""
    if _IS_LATE.get()():
        raise OutOfTime
