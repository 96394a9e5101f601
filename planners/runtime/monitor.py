"""A planner's link to its caller: the clock, the history and the best controller so far."""

import contextlib
import logging
import math
from collections.abc import Callable, Iterator
from typing import Any

from decpomdp_envs import Controller
from decpomdp_envs.sparse import Ints
from planners.runtime.budget import OutOfTime, deadline
from planners.runtime.compiling import working_seconds
from planners.runtime.evaluator import Evaluator, Score
from planners.runtime.result import Infeasible, NotKept, Record, Result, Stopped

_MOST_RECORDS = 100_000
_GRACE = 0.6  # seconds past the limit, or past Ctrl-C, for evaluating what the search has found
_LONGEST_GRACE = 1.0  # the same, where only the fallback could be returned instead


class StoppedByCallback(Exception):
    """The callback raised `StopIteration`, which cannot pass through a planner's generators."""


class Monitor:
    """Keeps the best controller that a planner offers, as its evaluator ranks them.

    Attributes:
        settings: Plain JSON data that the planner adds to, for `Result.settings`.
        history: The records for `Result.history`; see `record`.
        optimal: A planner sets it once it has proven the best controller optimal.
        fallback: If a planner sets it, it gives a rank and a controller at once, for a run that
            ends before any offer was evaluated.
        stop: If set, a flag that ends the planning as the time limit would.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        initial: Controller | None,
        time_limit: float | None,
        callback: Callable[[Result], object] | None,
    ) -> None:
        self.time_limit = time_limit
        self.settings: dict[str, Any] = {}
        self.history: list[Record] = []
        self.best: tuple[float, Controller] | None = None
        self.timed_out = self.optimal = False
        self.stop: Ints | None = None
        self.fallback: Callable[[], tuple[float, Controller]] | None = None
        self.evaluator, self._initial, self._callback = evaluator, initial, callback
        self._highest = self._floor = -math.inf
        self._final: Score | None = None
        self._began = working_seconds()
        self._interrupted_at, self._slowest_offer = math.inf, 0.0
        self._checkpoint: tuple[float, Controller] | None = None
        self._checkpointed_at = 0.0
        self._outer: Monitor | None = None

    def nested(
        self,
        time_limit: float | None,
        callback: Callable[[Result], object] | None,
        evaluator: Evaluator | None = None,
    ) -> "Monitor":
        """A monitor for a part of the search, whose controllers are not yet fit to be returned.

        It ends with this one's time too. With an `evaluator` it serves another task.
        """
        inner = Monitor(evaluator or self.evaluator, None, time_limit, callback)
        inner.stop, inner._outer = self.stop, self
        inner.fallback = None if evaluator else self.fallback
        return inner

    def seconds(self) -> float:
        """The time since planning began, without compilation."""
        return working_seconds() - self._began

    def out_of_time(self) -> bool:
        """Whether the time limit has passed. Once it says so, the result says "time_limit"."""
        if self.time_limit is not None:
            # The last controller must be evaluated in time too.
            reserve = min(max(1.2 * self._slowest_offer - _GRACE, 0), self.time_limit / 2)
            self.timed_out |= self.seconds() >= self.time_limit - reserve
        if self.stop is not None and self.stop[0]:
            self.timed_out = True
        if self._outer is not None:
            self.timed_out |= self._outer.out_of_time()
        return self.timed_out

    def interrupt(self) -> None:
        """Take note of Ctrl-C, after which offers have only a moment more."""
        self._interrupted_at = min(self.seconds(), self._interrupted_at)
        if self._outer is not None:
            self._outer.interrupt()

    @contextlib.contextmanager
    def offering(self) -> Iterator[None]:
        """For a block that makes and offers a controller. It is abandoned once it is overdue.

        There must be something to return, so without a `fallback` the first is never abandoned.
        """
        began = self.seconds()
        try:
            with deadline(lambda: self.has_result and self._is_overdue()):
                yield
        except OutOfTime:
            self.timed_out = True
        self._slowest_offer = max(self.seconds() - began, self._slowest_offer)

    def record(self, record: Record) -> None:
        """Add to the history. Times never go back, and a long history loses every other record."""
        earliest = self.history[-1].seconds if self.history else 0.0
        self.history.append(record._replace(seconds=max(record.seconds, earliest)))
        if len(self.history) > _MOST_RECORDS:
            del self.history[1::2]

    def offer(self, controller: Controller, restart: int | None = None) -> float:
        """Return the rank of `controller`, and keep it if it is better, or equal and smaller.

        With the number of the `restart` that found it, a better one also enters the history. One
        that there was no time to evaluate has the rank minus infinity.
        """
        if (value := self._ranked(controller)) == -math.inf:
            return value
        if controller is self._initial:
            self._floor = value
        rounding = self.evaluator.rounding(value)
        size, best_size = _size(controller), _size(self.best[1] if self.best else controller)
        if value > self._highest + (rounding if size > best_size else 0):
            self._highest = value
            self._improve(controller, value, restart)
        # A warm start is never given up for a lower value, however small the loss.
        elif size < best_size and value >= max(self._highest - rounding, self._floor):
            self.best = (value, controller)
        return value

    def wants_checkpoint(self) -> bool:
        """Whether a callback has use for one, and it would take little of the time."""
        is_due = self.seconds() >= self._checkpointed_at + max(1.0, 10 * self._slowest_offer)
        return is_due and self._callback is not None

    def checkpoint(self, controller: Controller) -> None:
        """Offer work in progress, which is returned only if the planner does not finish."""
        rank, self._checkpointed_at = self._ranked(controller), self.seconds()
        if rank > max(self._highest, self._checkpoint[0] if self._checkpoint else -math.inf):
            self._checkpoint = (rank, controller)
            self._report(controller, self.evaluator.score(controller, rank, final=False))

    @property
    def has_result(self) -> bool:
        """Whether there is a controller to return."""
        return any((self.best, self._checkpoint, self.fallback))

    def replace(self, controller: Controller, restart: int, *, final: bool) -> None:
        """Keep `controller` unranked: the planner has far more evidence that it is the best.

        If it is `final`, the score that it gets now serves for the result too.
        """
        self._improve(controller, math.nan, restart, final)

    def has_time_to_score(self) -> bool:
        """Whether a score on the way would end within the time limit."""
        return self.time_limit is None or self.seconds() + self.evaluator.seconds < self.time_limit

    def shown_value(self, controller: Controller, rank: float) -> float:
        """The value of an offered controller that may enter the history."""
        return self.evaluator.score(controller, rank, final=False).value

    def result(self, stopped: Stopped) -> Result:
        """The best result so far, which `has_result` must confirm.

        Raises:
            Infeasible: If it does not keep the constraints.
            NotKept: If its episodes were too few to tell.
        """
        kept = list(filter(None, [self.best, None if stopped == "finished" else self._checkpoint]))
        if not kept and self.fallback is not None:
            kept.append(self.fallback())
            logging.getLogger("planners").warning(
                "Note: there was no time to evaluate a planned controller, so this one only "
                "repeats one joint action. Allow more time."
            )
        rank, controller = max(kept, key=lambda own: own[0])
        is_final = stopped != "interrupted"
        score = self._final or self.evaluator.score(controller, rank, final=is_final)
        result = self._result(controller, score, stopped)
        if score.unconfirmed:
            raise NotKept(
                "the episodes are too few to confirm a limit on so rare an event, and no "
                "controller was found that provably keeps it: in the nearest, "
                f"{'; '.join(score.broken)}. You could raise the limit, or let the metric be the "
                "event's probability, given the state and the actions that lead to it",
                result,
            )
        if score.broken:
            time = "allow more time, " * (stopped != "finished")
            raise Infeasible(
                "no controller was found that keeps the constraints: in the nearest, "
                f"{'; '.join(score.broken)}. You could {time}raise the limit or give more memory",
                result,
            )
        return result

    def _is_overdue(self) -> bool:
        if self._outer is not None and self._outer._is_overdue():
            return True
        limit = math.inf if self.time_limit is None else self.time_limit
        grace = _GRACE if self.best or self._checkpoint else _LONGEST_GRACE
        return self.seconds() > min(limit, self._interrupted_at) + grace

    def _ranked(self, controller: Controller) -> float:
        rank = -math.inf
        with self.offering():
            rank = self.evaluator.rank(controller)
        return rank

    def _improve(
        self, controller: Controller, rank: float, restart: int | None, final: bool = False
    ) -> None:
        self.best = (rank, controller)
        if restart is None and self._callback is None:
            return
        score = self.evaluator.score(controller, rank, final=final)
        self._final = score if final else None
        if score.broken:
            return
        if restart is not None:
            self.record(Record(restart, 0, self.seconds(), 0.0, score.value))
        if self._checkpoint is None or rank > self._checkpoint[0]:
            self._report(controller, score)

    def _report(self, controller: Controller, score: Score) -> None:
        if self._callback is not None:
            try:
                self._callback(self._result(controller, score, "interrupted"))
            except StopIteration:
                raise StoppedByCallback from None

    def _result(self, controller: Controller, score: Score, stopped: Stopped) -> Result:
        if self._outer is None:
            controller, score = self.evaluator.completed(controller, score)
        return Result(
            score.value,
            controller,
            tuple(self.history),
            stopped,
            dict(self.settings),
            self.seconds(),
            score.stderr,
            score.estimated,
            self.optimal and not score.estimated,
            dict(score.metrics),
            dict(score.metric_stderr),
            score.values,
        )


def _size(controller: Controller) -> tuple[int, int]:
    return sum(controller.memory), controller.stages
