"""The loop that runs the moves of every search: it shares out the work, and ends the search.

Each move has a *debt*: the work that it has had, divided by its share. The move whose debt would be
lowest after its turn goes next, so in the long run each has its share, whatever its turns cost. A
turn is booked when it begins, at its expected work, and the booking is corrected when it ends.

Nothing is decided by the clock or by which job ends first, so a seed repeats on any number of
workers. Work is counted in the units of `Budget`.
"""

import contextlib
import dataclasses
from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Iterator
from typing import Any

from planners.runtime.monitor import Monitor
from planners.runtime.task import Task
from planners.runtime.workers import Workers
from planners.search.moves import Job, Move, Report, Search, Turn

_LONGER_WITH_A_LIMIT = 40  # a user who sets a time limit is ready to wait for a rare gain
_GAIN_BONUS = 2.0  # what a gain adds to a move's weight, as a multiple of its share
_FADING = 0.8  # what a turn leaves of the bonus

_switches: list[Callable[[str], bool]] = []


@contextlib.contextmanager
def switched(is_on: Callable[[str], bool]) -> Iterator[None]:
    """For ablations and tests: in this process, run only the moves whose names `is_on` accepts."""
    _switches.append(is_on)
    try:
        yield
    finally:
        _switches.remove(is_on)


def run(search: Search, task: Task, monitor: Monitor) -> None:
    """Search until the task is solved, no move applies, gains have ceased or the time is up."""
    with Workers(task, monitor) as workers:
        loop = _Loop(search, monitor, workers)
        try:
            loop.run()
        except KeyboardInterrupt:
            monitor.clock.interrupt()
            loop.halt()
            search.finish(is_interrupted=True)
            raise
        finally:
            if monitor.clock.timed_out and loop.is_in_first_round:
                monitor.note_first_round_cut()
        loop.halt()
        search.finish(is_interrupted=False)


@dataclasses.dataclass
class _Account:
    """What a move has had. The move with the least debt goes next."""

    debt: float = 0.0  # its work, each part divided by its weight at the time
    bonus: float = 0.0
    last_work: float = 0.0
    under_way: int = 0

    def cost(self, move: Move, work: float) -> float:
        return work / (move.share * (1 + self.bonus))


@dataclasses.dataclass
class _UnderWay:
    """A turn that waits for its jobs."""

    move: Move
    turn: Turn
    expected_work: float
    advance: float  # the debt that was booked for it
    jobs: int = 0  # all that it has had
    awaited: int = 0
    results: list[Any] = dataclasses.field(default_factory=list)


class _Loop:
    def __init__(self, search: Search, monitor: Monitor, workers: Workers) -> None:
        self._search = search
        self._monitor = monitor
        self._workers = workers
        self._accounts = defaultdict[tuple[str, Hashable], _Account](_Account)
        self._waiting = deque[_UnderWay]()  # in the order of their jobs
        self._begun: set[str] = set()  # the names of moves
        self._work = 0.0
        self._gained_at = 0.0  # the work that had been done at the last gain

    @property
    def is_in_first_round(self) -> bool:
        """Whether no move has ever finished a turn, or one that it began has not."""
        tried = self._monitor.tally.tried
        return not (tried and tried.issuperset(self._begun))

    def run(self) -> None:
        while not (self._search.is_solved or self._monitor.clock.out_of_time()):
            if (move := self._next_move()) is not None:
                self._begin(move)
            elif self._waiting:
                self._search.publish()
                self._await_result()
            else:
                return

    def halt(self) -> None:
        """End all jobs, and hand over what they had reached if the search can use it."""
        self._workers.halt()
        if self._search.is_solved or not self._search.takes_unfinished_jobs:
            return
        results = self._workers.unfinished_results()
        for waiting in self._waiting:
            waiting.results += [next(results, None) for _ in range(waiting.awaited)]
            if any(result is not None for result in waiting.results):
                self._resume(waiting, waiting.results)

    def _next_move(self) -> Move | None:
        """The move that is furthest behind its share, unless it must wait for a result."""
        if len(self._waiting) >= self._search.turns_at_once or self._is_over():
            return None
        moves = filter(_is_switched_on, self._search.moves())
        move = min(moves, key=self._debt_after, default=None)
        if move is None or self._account(move).under_way >= move.at_once:
            return None
        return move

    def _is_over(self) -> bool:
        search = self._search
        if not search.has_plan:
            return False
        # Gains grow rarer as a search goes on, so it waits as long as the last one took to find.
        idle = self._work - self._gained_at
        enough = max(search.patience, self._gained_at)
        if self._monitor.clock.limit is not None:
            return idle >= _LONGER_WITH_A_LIMIT * enough
        promised = self._work + sum(waiting.expected_work for waiting in self._waiting)
        return idle >= enough or promised >= search.most_work

    def _account(self, move: Move) -> _Account:
        return self._accounts[move.name, move.variant]

    def _debt_after(self, move: Move) -> float:
        account = self._account(move)
        return account.debt + account.cost(move, move.work)

    def _begin(self, move: Move) -> None:
        account = self._account(move)
        expected_work = move.work or account.last_work
        waiting = _UnderWay(move, _turn_of(move), expected_work, account.cost(move, expected_work))
        account.debt += waiting.advance
        account.under_way += 1
        self._begun.add(move.name)
        self._monitor.tally.count(move.name)
        self._submit(waiting, self._resume(waiting, None))

    def _await_result(self) -> None:
        if (result := self._workers.next_result()) is None:
            return
        waiting = self._waiting[0]
        waiting.results.append(result)
        waiting.awaited -= 1
        if not waiting.awaited:
            self._submit(self._waiting.popleft(), self._resume(waiting, waiting.results))

    def _resume(self, waiting: _UnderWay, results: Any) -> list[Job]:
        """Run a turn up to its next jobs. There are none once it has ended."""
        try:
            while not (jobs := waiting.turn.send(results)):
                results = []
        except StopIteration as end:
            self._count(waiting, end.value)
            return []
        return jobs

    def _submit(self, waiting: _UnderWay, jobs: list[Job]) -> None:
        for job in jobs:
            common = () if job.common is None else (self._workers.share(job.common),)
            self._workers.submit(job.function, *common, *job.arguments, needs=job.needs)
        if jobs:
            waiting.jobs += len(jobs)
            waiting.awaited = len(jobs)
            waiting.results = []
            self._waiting.append(waiting)

    def _count(self, ended: _UnderWay, report: Report) -> None:
        account = self._account(ended.move)
        work = report.work + report.inner_work
        account.bonus = _FADING * account.bonus + (_GAIN_BONUS if report.gained else 0.0)
        account.debt += account.cost(ended.move, work) - ended.advance
        account.last_work = work
        account.under_way -= 1
        self._work += work
        monitor = self._monitor
        monitor.tally.count(ended.move.name, report.work, report.gained, ended.jobs)
        if report.gained:
            self._gained_at = self._work
            monitor.gains.reported_at = monitor.clock.seconds()
        if not monitor.clock.timed_out:
            monitor.tally.tried.add(ended.move.name)


def _is_switched_on(move: Move) -> bool:
    return all(is_on(move.name) for is_on in _switches)


def _turn_of(move: Move) -> Turn:
    """The next turn of a move, as a generator even if it needs no worker."""
    turn = move.turn()
    return turn if isinstance(turn, Report) else (yield from turn)
