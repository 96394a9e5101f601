"""The search behind `simplify`, for the shortest listing whose value stays above a floor.

The length of a listing cannot be optimised directly, but a small shape (little memory, a short
period, shared rules) tends to have a short one. So the search keeps one *trial* for each candidate
shape, which holds the best controller found with that shape. It has four ways to make a controller:

1. *Projecting.* A trial begins with the controller of its shape that is nearest to the given one.
2. *Planning.* The planner "auto" improves a trial's controller, with more effort at each turn.
3. *Adding an ending.* A loop that falls short of the floor gets separate rules for its last stages.
4. *Borrowing.* Some agents of the shortest controller take the rules of a teammate or of a trial.

A controller from any of these replaces the monitor's best if it reaches the floor and its listing
is shorter, or as short with a higher value. So the monitor's best is always fit to be returned.
"""

import dataclasses
import itertools
import math
from collections import defaultdict
from collections.abc import Hashable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from decpomdp_envs import Controller, TooLargeError
from decpomdp_envs.accessors import rules_of
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.controllers.masking import within_masks
from decpomdp_envs.seeding import Stream, generator
from decpomdp_envs.sparse import entry_rows
from planners.inspecting.table import length
from planners.runtime.alignment import aligned, unrolled
from planners.runtime.budget import deadline
from planners.runtime.evaluator import NO_RANK, Rank
from planners.runtime.monitor import Keep, Monitor, Ranked
from planners.runtime.shape import Shape
from planners.runtime.task import Task
from planners.search.moves import Move, Report, Search
from planners.solving import auto
from planners.solving.reshaping.candidate_shapes import (
    candidate_shapes,
    expected_lines,
    like_agents,
)
from planners.solving.reshaping.projection import Projector
from planners.tabular.search.planner import MOST_WORK

# An effort is a multiple of the work of one whole search by `solve`.
_TOTAL_EFFORT = 3  # of all turns together, if there is no time limit
_FIRST_EFFORT = 1 / 64  # of a trial's first turn of planning
_EFFORT_GROWTH = 3  # from one of its turns to the next
_ENDING_EFFORT = 0.2  # up to which the trial that supplies endings is planned, however long it is

_PROJECTING_SHARE = 5.0  # of the work; it is high, since projecting shows cheaply what is near
_EVALUATION_WORK = 1e4  # what judging one controller counts as
_ENDING_STAGES = (1, 2, 3, 4, 6, 8, 12)
_BORROWINGS_PER_TURN = 16
_LENDING_TRIALS = 16  # those with the highest values
_LENDING_TEAMMATES = 4  # those whose rules the most agents have


def listing_length(controller: Controller, task: Task) -> int:
    """The number of lines in a controller's listing. Of several models, the longest counts."""
    return max(length(controller, model) for model in task.models)


@dataclasses.dataclass
class _Trial:
    """How far the search has come with one shape."""

    lines: float  # of its listing; a guess, until one of its controllers has reached the floor
    effort: float = _FIRST_EFFORT  # of its next turn of planning
    best: Controller | None = None  # None until the given controller has been projected
    rank: Rank = NO_RANK  # of that controller


class _Borrowing(NamedTuple):
    """The `borrowers`, who share their rules, would take those of one agent of the `lender`."""

    borrowers: list[int]
    lender: Controller
    agent: int

    def key(self) -> Hashable:
        """A hashable that is equal wherever the same agents would take equal rules."""
        return self.borrowers[0], rules_of(self.lender)[self.agent].key()


class ShorteningSearch(Search):
    """Shortens the monitor's best controller, and gives up at most `lose` of its value."""

    def __init__(self, task: Task, monitor: Monitor, lose: float) -> None:
        self.most_work = _TOTAL_EFFORT * task.effort * MOST_WORK
        self.patience = task.effort * MOST_WORK
        self._task = task
        self._monitor = monitor
        self._rng = generator(task.seed, Stream.PLANNER)

        rank, given = self._shortest
        self._given = given
        self._floor = Rank.of(rank.value - lose - monitor.evaluator.rounding(rank.value))
        lines = listing_length(given, task)
        monitor.log.note(lose=lose, lines_before=lines, lines=lines)
        # If the given controller breaks a constraint, any that keeps them all is better.
        self._lines_to_beat = lines if rank.is_feasible else math.inf

        self._projector = Projector(task.given_model, given, task.horizon, task.seed)
        guesses = {shape: expected_lines(shape, task) for shape in candidate_shapes(task, given)}
        shortest_first = sorted(guesses, key=guesses.__getitem__)
        self._trials = {shape: _Trial(guesses[shape]) for shape in shortest_first}
        self._lowest_guess = min(guesses.values())

        # Agents are of one kind if they could use each other's rules.
        self._kinds = Shape(shared=like_agents(task.given_model)).leaders(given.num_agents)
        self._tried_borrowings = set[Hashable]()

    @property
    def _shortest(self) -> Ranked:
        """The shortest controller so far that reaches the floor, or else the given one."""
        assert self._monitor.best is not None
        return self._monitor.best

    def moves(self) -> Iterator[Move]:
        """Projecting, borrowing, and planning for each shape that may still be the shortest."""
        begun = {shape: trial for shape, trial in self._trials.items() if trial.best is not None}
        if len(begun) < len(self._trials):
            yield Move("simpler shape", self._project, _PROJECTING_SHARE)
        if self._lines_to_beat < math.inf and next(self._borrowings(), None) is not None:
            yield Move("borrowed rules", self._borrow)
        for shape, trial in begun.items():
            is_needed_for_endings = self._supplies_endings(shape) and trial.effort < _ENDING_EFFORT
            if trial.lines <= self._lines_to_beat or is_needed_for_endings:
                # A shape gets more work if it is small, and less for each shape that is no larger
                # and has reached a higher value.
                no_larger = (other for other in begun.values() if other.lines <= trial.lines)
                beaten_by = sum(other.rank > trial.rank for other in no_larger)
                share = math.sqrt(self._lowest_guess / trial.lines) / (1 + beaten_by)
                work = trial.effort * MOST_WORK
                yield Move("simpler shape", partial(self._improve, shape), share, work, shape)

    def _project(self) -> Report:
        """Begin the next trial with the nearest form of the given controller."""
        before = self._shortest
        shape = next(shape for shape, trial in self._trials.items() if trial.best is None)
        nearest = self._projector.onto(shape)
        task = dataclasses.replace(self._task, shape=shape)
        self._adopt(self._trials[shape], task.controller(rules_of(nearest), nearest.loop_to))
        distinct_rules = {id(rules): rules for rules in rules_of(self._given)}
        stages = sum(rules.stages for rules in distinct_rules.values())
        work = _EVALUATION_WORK + 100 * stages * max(shape.memory or ())
        return Report(work, gained=self._shortest is not before)

    def _improve(self, shape: Shape) -> Report:
        """Plan within a shape, from the best controller of its trial."""
        before = self._shortest
        trial = self._trials[shape]
        start = trial.best
        assert start is not None
        seed = int(self._rng.integers(2**63))
        task = dataclasses.replace(
            self._task, shape=shape, seed=seed, initial=start, effort=trial.effort
        )
        inner = self._monitor.nested()
        try:
            inner.offer(start)
            auto.plan(task, inner)
        except TooLargeError:
            del self._trials[shape]
        trial.effort = min(_EFFORT_GROWTH * trial.effort, 1.0)
        if inner.best is not None and inner.best.controller is not start:
            self._adopt(trial, inner.best.controller)
        return Report(0.0, gained=self._shortest is not before, inner_work=task.effort * MOST_WORK)

    def _adopt(self, trial: _Trial, controller: Controller) -> None:
        """Make a controller the best of its trial, and see whether it is the shortest so far."""
        trial.best = within_masks(controller, self._task.given_model)
        with self._monitor.offering():
            trial.rank = self._monitor.evaluator.rank(trial.best)
            if trial.rank >= self._floor and trial.lines <= self._lines_to_beat:
                trial.lines = self._keep_if_shorter(trial.best, trial.rank)
        self._add_endings(trial)

    def _supplies_endings(self, shape: Shape) -> bool:
        """Whether this is the shape with no memory, no period and no sharing, at a finite horizon.

        Its last stages can follow any loop, since they do not read the loop's memory.
        """
        is_reactive = max(shape.memory or ()) == 1
        is_plain = is_reactive and shape.period is None and not shape.shared
        return is_plain and self._task.horizon < math.inf

    def _add_endings(self, changed: _Trial) -> None:
        """Try the pairs of a loop and an ending that are new, now that this trial has changed."""
        suppliers = (self._trials[shape] for shape in self._trials if self._supplies_endings(shape))
        supplier = next(suppliers, None)
        if supplier is None or supplier.best is None:
            return
        trials = self._trials.values() if changed is supplier else [changed]
        with deadline(self._monitor.clock.out_of_time):
            for trial in trials:
                if trial.best is not None and trial.best.loop_to == 0 and trial.rank < self._floor:
                    self._add_shortest_ending(trial.best, trial.lines, supplier.best)

    def _add_shortest_ending(self, loop: Controller, loop_lines: float, ending: Controller) -> None:
        """Replace ever more of a loop's last stages, until it reaches the floor or is too long.

        Near the horizon, upkeep and stock no longer pay, which a loop cannot know. The listing
        still shows the repeated stages once, so only the ending adds lines.
        """
        task = self._task
        horizon = int(task.horizon)
        lines_per_stage = expected_lines(Shape((1,) * loop.num_agents, period=1), task)
        pairs = list(zip(unrolled(loop, horizon), unrolled(ending, horizon), strict=True))
        for stages in _ENDING_STAGES:
            if stages >= horizon or loop_lines + stages * lines_per_stage > self._lines_to_beat:
                return
            team = [_spliced(body, last, horizon - stages) for body, last in pairs]
            spliced = Controller(team, None, task.given_model)
            rank = self._monitor.evaluator.rank(spliced)
            if rank >= self._floor:
                self._keep_if_shorter(spliced, rank)
                return

    def _borrow(self) -> Report:
        """Try other rules for some agents of the shortest controller, until one change is kept."""
        before = self._shortest
        model = self._task.given_model
        for borrowing in itertools.islice(self._borrowings(), _BORROWINGS_PER_TURN):
            self._tried_borrowings.add(borrowing.key())
            controllers = [before.controller, borrowing.lender]
            (team, lent), loop_to = aligned(controllers, self._task.horizon)
            for borrower in borrowing.borrowers:
                team[borrower] = lent[borrowing.agent]
            changed = within_masks(Controller(team, loop_to, model), model)
            with self._monitor.offering():
                rank = self._monitor.evaluator.rank(changed)
                if rank >= self._floor:
                    self._keep_if_shorter(changed, rank)
            if self._shortest is not before or self._monitor.clock.out_of_time():
                break
        return Report(_BORROWINGS_PER_TURN * _EVALUATION_WORK, gained=self._shortest is not before)

    def _borrowings(self) -> Iterator[_Borrowing]:
        """The borrowings that have not been tried, with the most promising first.

        A group that takes a teammate's rules vanishes from the listing. The smallest groups go
        first, since changing few agents is likely to cost little value.
        """
        shortest = self._shortest.controller
        sharers = defaultdict[Hashable, list[int]](list)
        for agent, rules in enumerate(rules_of(shortest)):
            sharers[self._kinds[agent], id(rules)].append(agent)
        leaders = [group[0] for group in sorted(sharers.values(), key=len, reverse=True)]

        by_value = sorted(self._trials.values(), key=lambda trial: trial.rank, reverse=True)
        by_length = sorted(by_value[:_LENDING_TRIALS], key=lambda trial: trial.lines)
        lenders = [trial.best for trial in by_length if trial.best is not None]

        for group in sorted(sharers.values(), key=len):
            first = group[0]
            kind = self._kinds[first]
            teammates = [
                agent for agent in leaders if agent != first and self._kinds[agent] == kind
            ]
            offers = [
                _Borrowing(group, shortest, agent) for agent in teammates[:_LENDING_TEAMMATES]
            ]
            offers += [_Borrowing(group, lender, first) for lender in lenders]
            yield from (offer for offer in offers if offer.key() not in self._tried_borrowings)

    def _keep_if_shorter(self, controller: Controller, rank: Rank) -> int:
        """Offer a controller that reaches the floor, and return the length of its listing."""
        lines = listing_length(controller, self._task)
        is_as_short_and_better = lines == self._lines_to_beat and rank > self._shortest.rank
        if lines < self._lines_to_beat or is_as_short_and_better:
            self._lines_to_beat = lines
            self._monitor.log.note(lines=lines)
            self._monitor.offer(controller, keep=Keep.ALWAYS, rank=rank)
        return lines


def _spliced(body: AgentRules, ending: AgentRules, first_stage: int) -> AgentRules:
    """The rules of `body`, and from `first_stage` on those of `ending`, which has no memory."""
    ending = ending.with_memory(body.memory)
    first_row = body.row(first_stage, 0, 0)
    from_body = slice(body.row_start[first_row])
    from_ending = slice(ending.row_start[first_row], None)
    return AgentRules.from_entries(
        (body.stages, body.observations, body.memory, body.actions),
        np.append(entry_rows(body.row_start)[from_body], entry_rows(ending.row_start)[from_ending]),
        np.append(body.action[from_body], ending.action[from_ending]),
        np.append(body.next_memory[from_body], ending.next_memory[from_ending]),
        np.append(body.probability[from_body], ending.probability[from_ending]),
    )
