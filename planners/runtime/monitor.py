"""A planner's link to its caller: it takes controllers, keeps the best, and makes the result."""

import contextlib
import enum
import logging
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from decpomdp_envs import Controller
from planners.runtime.budget import OutOfTime, deadline
from planners.runtime.clock import GRACE, Clock
from planners.runtime.evaluator import NO_RANK, Evaluator, Rank, Score
from planners.runtime.gains import Gains
from planners.runtime.logbook import Logbook
from planners.runtime.result import Infeasible, NotKept, Record, Result, Stopped
from planners.runtime.tally import Tally

_LONGEST_GRACE = 1.0  # seconds; it applies where only the fallback could be returned instead


class StoppedByCallback(Exception):
    """The callback raised `StopIteration`, which cannot pass through a planner's generators."""


class Ranked(NamedTuple):
    """A controller with its rank."""

    rank: Rank
    controller: Controller

    @property
    def value(self) -> float:
        """The value that it was chosen by."""
        return self.rank.value


Fallback = Callable[[], Ranked]


class Keep(enum.Enum):
    """When an offered controller takes the place of the best."""

    IF_BETTER = enum.auto()  # if its rank is higher, or equal while the controller is smaller
    IF_UNFINISHED = enum.auto()  # work in progress, which counts only if the planner is stopped
    ALWAYS = enum.auto()  # the planner has better evidence than the rank, or another aim
    AS_RESULT = enum.auto()  # the same, for the last offer, whose score then serves for the result


class Monitor:
    """Keeps the best controller that a planner offers, as its evaluator ranks them.

    Args:
        initial: The controller to go on from, which the caller must still offer.
        fallback: Gives a controller for a run that ends before any offer was evaluated.

    Attributes:
        best: The best controller so far, which only `offer` changes.
        floor: The rank of the initial controller, below which a result of `solve` may not fall.
        optimal: Whether the best controller is proven optimal. The planner sets it.
        log: The history and the settings.
        tally: The work and the gains of the moves so far.
        gains: When the search gained.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        clock: Clock | None = None,
        *,
        initial: Controller | None = None,
        callback: Callable[[Result], object] | None = None,
        fallback: Fallback | None = None,
    ) -> None:
        self.evaluator = evaluator
        self.clock = clock or Clock()
        self.best: Ranked | None = None
        self.floor = NO_RANK
        self.optimal = False
        self.log = Logbook()
        self.tally = Tally()
        self.gains = Gains()
        self._initial = initial
        self._callback = callback
        self._fallback = fallback
        self._outer: Monitor | None = None
        self._highest = NO_RANK  # `best` may be lower by rounding, if it is smaller
        self._final_score: Score | None = None
        self._unfinished: Ranked | None = None

    def offer(
        self,
        controller: Controller,
        restart: int | None = None,
        *,
        keep: Keep = Keep.IF_BETTER,
        rank: Rank | None = None,
    ) -> Rank:
        """Hand over a controller. Returns its rank, which is `NO_RANK` if the time ran out.

        Args:
            restart: The number of the run that found it. With one, a gain enters the history.
            rank: Its rank, which spares an evaluation.
        """
        if rank is None:
            rank = NO_RANK
            with self.offering():
                rank = self.evaluator.rank(controller)
        offered = Ranked(rank, controller)
        if keep is Keep.IF_BETTER:
            self._keep_if_better(offered, restart)
        elif keep is Keep.IF_UNFINISHED:
            self._keep_as_unfinished(offered)
        else:
            if keep is Keep.ALWAYS or math.isnan(rank.value):
                self.gains.are_ranked = False
            self._make_best(offered, restart, is_last=keep is Keep.AS_RESULT)
        return rank

    def note_first_round_cut(self) -> None:
        """Take note that the time ran out before the planner had tried each of its steps once."""
        self.gains.cut_at = self.clock.seconds()
        if self._outer is not None:
            self._outer.note_first_round_cut()

    @contextlib.contextmanager
    def offering(self) -> Iterator[None]:
        """For a block that makes and offers a controller. It is abandoned once it is overdue.

        There must be something to return, so without a fallback the first is never abandoned.
        """
        clock = self.clock
        began = clock.seconds()
        try:
            with deadline(self._is_overdue):
                yield
        except OutOfTime:
            clock.timed_out = True
        clock.slowest_offer = max(clock.seconds() - began, clock.slowest_offer)

    def nested(
        self,
        time_limit: float | None = None,
        callback: Callable[[Result], object] | None = None,
        evaluator: Evaluator | None = None,
    ) -> "Monitor":
        """A monitor for a part of the search, whose controllers are not yet fit to be returned.

        It ends with this one's time too. With an `evaluator` it serves another task.
        """
        clock = Clock(time_limit, outer=self.clock)
        inner = Monitor(evaluator or self.evaluator, clock, callback=callback)
        inner.tally = self.tally
        inner._outer = self
        return inner

    @property
    def is_watched(self) -> bool:
        """Whether a callback would receive work in progress."""
        return self._callback is not None

    @property
    def has_result(self) -> bool:
        """Whether the caller has a controller to return, were the search to end now."""
        if self.best or self._unfinished or self._fallback:
            return True
        return self._outer is not None and self._outer.has_result

    def result(self, stopped: Stopped) -> Result:
        """The best result so far, which `has_result` must confirm.

        Raises:
            Infeasible: If it does not keep the constraints.
            NotKept: If its episodes were too few to tell.
        """
        chosen = self._chosen(is_finished=stopped == "finished")
        score = self._final_score or self.evaluator.score(
            chosen.controller, chosen.value, final=stopped != "interrupted"
        )
        result = self._result(chosen.controller, score, stopped)
        _require_constraints_kept(score, result)
        return result

    def _keep_if_better(self, offered: Ranked, restart: int | None) -> None:
        rank, controller = offered
        if rank == NO_RANK:
            return
        if controller is self._initial:
            self.floor = rank
        rounding = self.evaluator.rounding(rank.value)
        size = _size(controller)
        best_size = _size(self.best.controller) if self.best else size
        if rank > self._highest.plus(rounding if size > best_size else 0):
            self._highest = rank
            self.gains.are_ranked = True
            self.gains.add(self.clock.seconds(), rank)
            self._make_best(offered, restart)
        # A warm start is never given up for a lower value, however small the loss.
        elif size < best_size and rank >= max(self._highest.plus(-rounding), self.floor):
            self.best = offered

    def _keep_as_unfinished(self, offered: Ranked) -> None:
        if offered.rank > self._highest and self._beats_unfinished(offered):
            self._unfinished = offered
            self.gains.add(self.clock.seconds(), offered.rank)
            score = self.evaluator.score(offered.controller, offered.value, final=False)
            self._report(offered.controller, score)

    def _make_best(self, offered: Ranked, restart: int | None, is_last: bool = False) -> None:
        self.best = offered
        # A score can be costly, so it is made only for the history or the callback.
        if restart is None and (is_last or self._callback is None):
            return
        score = self.evaluator.score(offered.controller, offered.value, final=is_last)
        self._final_score = score if is_last else None
        if score.broken or (math.isnan(score.value) and self._outer is None):
            return
        if self._beats_unfinished(offered):
            if restart is not None:
                self.log.record(Record(restart, 0, self.clock.seconds(), 0.0, score.value))
            self._report(offered.controller, score)

    def _beats_unfinished(self, offered: Ranked) -> bool:
        return self._unfinished is None or offered.rank > self._unfinished.rank

    def _is_overdue(self) -> bool:
        return self.has_result and self.clock.is_overdue(self._grace())

    def _grace(self) -> float:
        if self.best or self._unfinished:
            return GRACE
        return _LONGEST_GRACE if self._outer is None else self._outer._grace()

    def _chosen(self, is_finished: bool) -> Ranked:
        candidates = [self.best] if is_finished else [self.best, self._unfinished]
        if kept := [candidate for candidate in candidates if candidate is not None]:
            return max(kept, key=lambda candidate: candidate.rank)
        assert self._fallback is not None
        logging.getLogger("planners").warning(
            "Note: there was no time to evaluate a planned controller, so this one only "
            "repeats one joint action. Allow more time."
        )
        return self._fallback()

    def _report(self, controller: Controller, score: Score) -> None:
        if self._callback is not None:
            try:
                self._callback(self._result(controller, score, "interrupted"))
            except StopIteration:
                raise StoppedByCallback from None

    def _result(self, controller: Controller, score: Score, stopped: Stopped) -> Result:
        is_cut_short = stopped == "time_limit" and not self.optimal
        still_gaining = is_cut_short and self.gains.came_late(self.clock.seconds_in_limit())
        if self._outer is None:
            controller, score = self.evaluator.completed(controller, score)
        by_model = score.by_model or [score]
        return Result(
            value=score.value,
            controller=controller,
            history=tuple(self.log.history),
            stopped=stopped,
            settings={"still_gaining": still_gaining} | self.log.settings(self.tally),
            seconds=self.clock.seconds(),
            stderr=score.stderr,
            estimated=score.estimated,
            optimal=bool(self.optimal) and not score.estimated,
            metrics=dict(score.metrics),
            metric_stderr=dict(score.metric_stderr),
            values=tuple(on_model.value for on_model in score.by_model),
            extrapolated=score.extrapolated,
            markov=score.markov,
            stderr_by_model=tuple(on_model.stderr for on_model in score.by_model),
            metrics_by_model=tuple(dict(on_model.metrics) for on_model in by_model),
            metric_stderr_by_model=tuple(dict(on_model.metric_stderr) for on_model in by_model),
            prices=dict(score.prices),
        )


def _require_constraints_kept(score: Score, result: Result) -> None:
    broken = "; ".join(score.broken)
    if score.unconfirmed:
        raise NotKept(
            "the episodes are too few to confirm a limit on so rare an event, and no "
            f"controller was found that provably keeps it: in the nearest, {broken}. You could "
            "ease the limit, or let the metric be the event's probability, given the state and "
            "the actions that lead to it",
            result,
        )
    if broken:
        more_time = "" if result.stopped == "finished" else "allow more time, "
        raise Infeasible(
            f"no controller was found that keeps the constraints: in the nearest, {broken}. "
            f"You could {more_time}ease the limit or give more memory",
            result,
        )


def _size(controller: Controller) -> tuple[int, int]:
    return sum(controller.memory), controller.stages
