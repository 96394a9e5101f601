"""A planner's link to its caller: the clock, the history and the best controller so far."""

import contextlib
import logging
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from decpomdp_envs import Controller
from decpomdp_envs.sparse import Ints
from planners.runtime.budget import DRAWS, OutOfTime, deadline
from planners.runtime.compiling import working_seconds
from planners.runtime.evaluator import Evaluator, Score
from planners.runtime.result import Infeasible, NotKept, Record, Result, Stopped
from planners.runtime.tally import Tally

_MOST_RECORDS = 100_000
_GRACE = 0.6  # seconds past the limit, or past Ctrl-C, for evaluating what the search has found
_LONGEST_GRACE = 1.0  # the same, where only the fallback could be returned instead


class StoppedByCallback(Exception):
    """The callback raised `StopIteration`, which cannot pass through a planner's generators."""


class Monitor:
    """Keeps the best controller that a planner offers, as its evaluator ranks them.

    A planner tells it things only through its methods.

    Args:
        stop: A flag that ends the planning as the time limit would.

    Attributes:
        tally: The work and the gains of the moves so far.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        initial: Controller | None = None,
        time_limit: float | None = None,
        callback: Callable[[Result], object] | None = None,
        stop: Ints | None = None,
    ) -> None:
        self.evaluator, self.tally = evaluator, Tally()
        self._initial, self._time_limit, self._callback = initial, time_limit, callback
        self._stop = stop
        self._settings: dict[str, Any] = {}
        self._history: list[Record] = []
        self._best: tuple[float, Controller] | None = None
        self._timed_out = self._optimal = False
        self._fallback: Callable[[], tuple[float, Controller]] | None = None
        self._highest = self._floor = -math.inf
        self._final: Score | None = None
        self._began = working_seconds()
        self._interrupted_at, self._slowest_offer = math.inf, 0.0
        self._checkpoint: tuple[float, Controller] | None = None
        self._checkpointed_at = 0.0
        self._outer: Monitor | None = None

    @property
    def time_limit(self) -> float | None:
        """In seconds."""
        return self._time_limit

    @property
    def best(self) -> tuple[float, Controller] | None:
        """The best controller so far, after its rank."""
        return self._best

    @property
    def floor(self) -> float:
        """The rank of the initial controller, below which no result may fall."""
        return self._floor

    @property
    def history(self) -> Sequence[Record]:
        """The records for `Result.history`; see `record`."""
        return self._history

    @property
    def optimal(self) -> bool:
        """Whether a planner has proven the best controller optimal."""
        return self._optimal

    @property
    def timed_out(self) -> bool:
        """Whether some work was left undone for lack of time."""
        return self._timed_out

    def note(self, **settings: Any) -> None:
        """Add plain JSON data to `Result.settings`."""
        self._settings.update(settings)

    def declare_optimal(self, is_optimal: bool) -> None:
        """Say whether the best controller is proven optimal."""
        self._optimal = bool(is_optimal)

    def declare_out_of_time(self) -> None:
        """End the planning as the time limit would."""
        self._timed_out = True

    def lift_time_limit(self) -> None:
        """For a planner that has kept the limit itself, and whose answer must be evaluated."""
        self._time_limit = None

    def fall_back_on(self, fallback: Callable[[], tuple[float, Controller]]) -> None:
        """Give a rank and a controller for a run that ends before any offer was evaluated."""
        self._fallback = fallback

    def prefer(self, rank: float, controller: Controller, *, report: bool = False) -> None:
        """Return an offered controller in place of the best, for a merit other than its rank.

        With `report`, the callback gets it too.
        """
        if report:
            self._improve(controller, rank, None)
        else:
            self._best = (rank, controller)

    def nested(
        self,
        time_limit: float | None,
        callback: Callable[[Result], object] | None,
        evaluator: Evaluator | None = None,
    ) -> "Monitor":
        """A monitor for a part of the search, whose controllers are not yet fit to be returned.

        It ends with this one's time too. With an `evaluator` it serves another task.
        """
        inner = Monitor(evaluator or self.evaluator, None, time_limit, callback, self._stop)
        inner.tally, inner._outer = self.tally, self
        inner._fallback = None if evaluator else self._fallback
        return inner

    def seconds(self) -> float:
        """The time since planning began, without compilation."""
        return working_seconds() - self._began

    def out_of_time(self) -> bool:
        """Whether the time limit has passed. Once it says so, the result says "time_limit"."""
        if self.time_limit is not None:
            # The last controller must be evaluated in time too.
            reserve = min(max(1.2 * self._slowest_offer - _GRACE, 0), self.time_limit / 2)
            self._timed_out |= self.seconds() >= self.time_limit - reserve
        if self._stop is not None and self._stop[0]:
            self._timed_out = True
        if self._outer is not None:
            self._timed_out |= self._outer.out_of_time()
        return self._timed_out

    def interrupt(self) -> None:
        """Take note of Ctrl-C, after which offers have only a moment more."""
        self._interrupted_at = min(self.seconds(), self._interrupted_at)
        if self._outer is not None:
            self._outer.interrupt()

    @contextlib.contextmanager
    def offering(self) -> Iterator[None]:
        """For a block that makes and offers a controller. It is abandoned once it is overdue.

        There must be something to return, so without a fallback the first is never abandoned.
        """
        began = self.seconds()
        try:
            with deadline(lambda: self.has_result and self._is_overdue()):
                yield
        except OutOfTime:
            self._timed_out = True
        self._slowest_offer = max(self.seconds() - began, self._slowest_offer)

    def record(self, record: Record) -> None:
        """Add to the history. Times never go back, and a long history loses every other record."""
        earliest = self._history[-1].seconds if self._history else 0.0
        self._history.append(record._replace(seconds=max(record.seconds, earliest)))
        if len(self._history) > _MOST_RECORDS:
            del self._history[1::2]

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
        size, best_size = _size(controller), _size(self._best[1] if self._best else controller)
        if value > self._highest + (rounding if size > best_size else 0):
            self._highest = value
            self._improve(controller, value, restart)
        # A warm start is never given up for a lower value, however small the loss.
        elif size < best_size and value >= max(self._highest - rounding, self._floor):
            self._best = (value, controller)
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
        return any((self._best, self._checkpoint, self._fallback))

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
        kept = list(filter(None, [self._best, None if stopped == "finished" else self._checkpoint]))
        if not kept and self._fallback is not None:
            kept.append(self._fallback())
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
        grace = _GRACE if self._best or self._checkpoint else _LONGEST_GRACE
        return self.seconds() > min(limit, self._interrupted_at) + grace

    def _ranked(self, controller: Controller) -> float:
        rank = -math.inf
        with self.offering():
            rank = self.evaluator.rank(controller)
        return rank

    def _improve(
        self, controller: Controller, rank: float, restart: int | None, final: bool = False
    ) -> None:
        self._best = (rank, controller)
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

    def _all_settings(self) -> dict[str, Any]:
        is_sampled = self._settings.get("flatten") is False
        draws = {"draws": DRAWS * self.tally.work} if is_sampled else {}
        return self._settings | draws | self.tally.settings()

    def _result(self, controller: Controller, score: Score, stopped: Stopped) -> Result:
        if self._outer is None:
            controller, score = self.evaluator.completed(controller, score)
        return Result(
            score.value,
            controller,
            tuple(self._history),
            stopped,
            self._all_settings(),
            self.seconds(),
            score.stderr,
            score.estimated,
            self._optimal and not score.estimated,
            dict(score.metrics),
            dict(score.metric_stderr),
            score.values,
            score.extrapolated,
            score.markov,
        )


def _size(controller: Controller) -> tuple[int, int]:
    return sum(controller.memory), controller.stages
