"""Runs the moves of a search, and gives more work to those that gain.

Work is counted in the units of `Budget`. Nothing is decided by the clock, so a seed repeats on any
number of workers.
"""

import dataclasses
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from planners.runtime.monitor import Monitor
from planners.runtime.workers import Workers

_PENDING = 2  # jobs at a time; with more, each would start from an older plan
_LEAST_IDLE_SHARE = 0.1  # of the work allowed, that must pass without a gain before the end
_LONGER_WITH_A_LIMIT = 20
_GAIN_BONUS, _FADING = 2.0, 0.8  # what a gain adds to a move's weight, and what a miss leaves of it


class Job(NamedTuple):
    """`function(stop, *arguments)` is pure, and its result has the `work` that it took."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]


class Move(Protocol):
    """One way to improve a plan."""

    @property
    def name(self) -> str:
        """What reports call it."""

    def applies(self) -> bool:
        """Whether it has a job to offer now."""

    def job(self) -> Job:
        """Its next job."""

    def absorb(self, result: Any) -> bool:
        """Take in a job's result. Returns whether the search gained notably."""


@dataclasses.dataclass
class _Account:
    move: Move
    work: float = 0.0
    gains: int = 0
    bonus: float = 0.0
    debt: float = 0.0  # its work, each part divided by its weight at the time
    last_work: float = 0.0
    pending: int = 0

    def next_debt(self) -> float:
        return self.debt + self.pending * self.last_work

    def count(self, work: float, gained: bool) -> None:
        self.bonus = _FADING * self.bonus + _GAIN_BONUS * gained
        self.debt += work / (1 + self.bonus)
        self.work, self.last_work, self.gains = self.work + work, work, self.gains + gained


def run(
    moves: Sequence[Move],
    workers: Workers,
    monitor: Monitor,
    most_work: float,
    is_solved: Callable[[], bool],
) -> None:
    """Search until it `is_solved`, no move applies, the time is up, or gains have ceased.

    `most_work` ends a search that has no time limit. Earlier moves go first among equals.
    """
    accounts, pending = list(map(_Account, moves)), deque[_Account]()
    work = gained_at = 0.0

    def is_over() -> bool:
        enough = max(gained_at, _LEAST_IDLE_SHARE * most_work)
        if monitor.time_limit is not None:
            return work - gained_at >= _LONGER_WITH_A_LIMIT * enough
        return work - gained_at >= enough or work >= most_work

    def absorb(result: Any) -> None:
        nonlocal work, gained_at
        account = pending.popleft()
        if result is not None:
            account.pending, work = account.pending - 1, work + result.work
            account.count(result.work, gained := account.move.absorb(result))
            gained_at = work if gained else gained_at
            monitor.settings["moves"] = {
                own.move.name: {"work": float(own.work / (work or 1)), "gains": own.gains}
                for own in accounts
            }

    try:
        while not is_solved():
            while len(pending) < _PENDING and not is_over():
                if not (ready := [own for own in accounts if own.move.applies()]):
                    break
                pending.append(account := min(ready, key=_Account.next_debt))
                account.pending += 1
                function, arguments = account.move.job()
                workers.submit(function, *arguments)
            if not pending or (result := workers.next_result()) is None:
                break
            absorb(result)
    except KeyboardInterrupt:
        monitor.interrupt()
        for result in workers.unfinished_results():
            absorb(result)
        raise
    for result in () if is_solved() else workers.unfinished_results():
        absorb(result)
