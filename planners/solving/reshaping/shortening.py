"""The search behind `simplify`, for the shortest listing whose value stays above a floor.

The length of a listing cannot be optimised directly, but a small shape (little memory, a short
period, shared rules) tends to have a short one. So the search keeps one *trial* for each candidate
shape, which holds the best controller found with that shape. It has five ways to make a controller:

1. *Projecting.* A trial begins with the controller of its shape that is nearest to the given one,
   or with the best threshold rule of that shape.
2. *Planning.* The planner "auto" improves a trial's controller, with more effort at each turn.
3. *Adding an ending.* A loop that falls short of the floor gets separate rules for its last stages.
4. *Borrowing.* Some agents of the shortest controller take the rules of a teammate or of a trial.
5. *Editing.* A local search changes single rules of a deterministic trial, and merges its agents.

`Shortest` judges what any of these make, so the monitor's best is always fit to be returned.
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
from planners.objectives.criteria import Criteria
from planners.runtime.alignment import aligned, unrolled
from planners.runtime.budget import deadline
from planners.runtime.evaluator import NO_RANK, Rank
from planners.runtime.monitor import Monitor
from planners.runtime.shape import Shape
from planners.runtime.task import Task
from planners.search.moves import Move, Report, Search
from planners.simple_rules.search import search_simple_rules
from planners.solving import auto
from planners.solving.reshaping.candidate_shapes import candidate_shapes, expected_lines
from planners.solving.reshaping.editing import Editor
from planners.solving.reshaping.kept_objective import is_deterministic
from planners.solving.reshaping.projection import Projector
from planners.solving.reshaping.shortest import Shortest
from planners.tabular.search.planner import MOST_WORK

# An effort is a multiple of the work of one whole search by `solve`.
_TOTAL_EFFORT = 3  # of all turns together, if there is no time limit
_FIRST_EFFORT = 1 / 64  # of a trial's first turn of planning
_EFFORT_GROWTH = 3  # from one of its turns to the next
_SIMPLE_EFFORT = 0.5  # of the search for threshold rules, as a share of its usual work
_ENDING_EFFORT = 0.2  # up to which the trial that supplies endings is planned, however long it is

_PROJECTING_SHARE = 5.0  # of the work; it is high, since projecting shows cheaply what is near
_EDITING_SHARE = 1.5  # of all shapes together, as a multiple of that of planning
_NEAR, _FAR = 0.3, 3.0  # in prices, what is added to the gap of a loop, and of any other shape
_MOST_DAMPING = 20.0
_URGENT_SHARE = 10.0  # of the shape that is likeliest to give a first deterministic controller
_PROVISIONAL_SHARE = 0.2  # of borrowing, while the shortest controller is stochastic
_LEAST_JUDGING_WORK = 1e4  # of making, ranking and listing one controller
_EDITING_WORK = 1e5  # of one turn
_EDITING_HALF_LIFE = 4e6  # the work without a gain that halves the share of editing
_NEARER = 0.7  # editing counts as a gain if it leaves this share of a trial's gap
_ENDING_STAGES = (1, 2, 3, 4, 6, 8, 12)
_BORROWINGS_PER_TURN = 16
_LENDING_TRIALS = 16  # those with the highest values
_LENDING_TEAMMATES = 4  # those whose rules the most agents have


@dataclasses.dataclass
class _Trial:
    """How far the search has come with one shape."""

    guess: float  # a low one, at the length of its listing
    lines: float  # that guess, until one of its controllers has reached the floor
    effort: float = _FIRST_EFFORT  # of its next turn of planning
    best: Controller | None = None  # None until the given controller has been projected
    rank: Rank = NO_RANK  # of that controller
    has_tried_thresholds: bool = False
    editor: Editor | None = None  # the local search from it that is under way
    gap: float = math.inf  # the least by which it, or an edited form of it, missed the floor
    finished_edits: int = 0  # how many local searches have ended, since `best` last changed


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

        self._shortest = Shortest(task, monitor, lose)
        self._given = given = self._shortest.best.controller
        self._projector = Projector(task.given_model, given, task.horizon, task.seed)
        guesses = {shape: expected_lines(shape, task) for shape in candidate_shapes(task, given)}
        shortest_first = sorted(guesses, key=guesses.__getitem__)
        if not is_deterministic(given):
            shortest_first.sort(key=self._supplies_endings, reverse=True)
        self._trials = {shape: _Trial(guesses[shape], guesses[shape]) for shape in shortest_first}
        self._lowest_guess = min(guesses.values())
        self._idle_editing = 0.0  # the work since editing last gained
        self._tried_borrowings = set[Hashable]()

    def moves(self) -> Iterator[Move]:
        """Projecting and borrowing, and planning and editing for each shape that may yet win."""
        shortest = self._shortest
        self._trials = {
            shape: trial
            for shape, trial in self._trials.items()
            if shortest.lines_to_beat(shape.deterministic) > 0
        }
        begun = {shape: trial for shape, trial in self._trials.items() if trial.best is not None}
        for shape, trial in begun.items():
            is_due = _is_reactive(shape) and shape.period and not trial.has_tried_thresholds
            if is_due and trial.guess <= shortest.lines_to_beat(True):
                share = _PROJECTING_SHARE * self._lowest_guess / trial.guess
                yield Move("threshold rules", partial(self._try_thresholds, shape), share)
                break
        # A deterministic controller of any length would undo all work on a stochastic one.
        is_provisional = not is_deterministic(shortest.best.controller)
        if shortest.best.rank.is_feasible and next(self._borrowings(), None) is not None:
            yield Move("borrowed rules", self._borrow, _PROVISIONAL_SHARE if is_provisional else 1)
        shares = self._planning_shares(begun, is_provisional)
        for shape, share in shares.items():
            trial = begun[shape]
            if trial.effort > _FIRST_EFFORT:  # a shape that stays far from the floor is hopeless
                share /= 1 + min(trial.gap / shortest.price, _MOST_DAMPING)
            work = trial.effort * MOST_WORK
            yield Move("simpler shape", partial(self._improve, shape), share, work, shape)
        editing_share = _EDITING_SHARE * max(sum(shares.values()), 1.0)
        editing_share /= 1 + self._idle_editing / _EDITING_HALF_LIFE
        yield from self._editing_moves(begun, is_provisional, editing_share)
        if len(begun) < len(self._trials):
            yield Move("simpler shape", self._project, _PROJECTING_SHARE)

    def _planning_shares(
        self, trials: dict[Shape, _Trial], is_provisional: bool
    ) -> dict[Shape, float]:
        """A shape gets more work if it is small, and less for each no larger one that beats it."""
        shares = {}
        for shape, trial in trials.items():
            is_needed = self._supplies_endings(shape) and trial.effort < _ENDING_EFFORT
            if is_needed and is_provisional:
                shares[shape] = _URGENT_SHARE
            elif is_needed or trial.lines <= self._shortest.lines_to_beat(shape.deterministic):
                no_larger = (other for other in trials.values() if other.lines <= trial.lines)
                beaten_by = sum(other.rank > trial.rank for other in no_larger)
                shares[shape] = math.sqrt(self._lowest_guess / trial.lines) / (1 + beaten_by)
        return shares

    def _editing_moves(
        self, trials: dict[Shape, _Trial], is_provisional: bool, total_share: float
    ) -> Iterator[Move]:
        """A shape gets more work if it is small and near the floor, and less once that has failed.

        Without a period there are too many rules to edit, so that is only done to keep the limits.
        """
        shortest = self._shortest
        needs_repair = is_provisional or not shortest.best.rank.is_feasible
        weights = {}
        for shape, trial in trials.items():
            may_win = shape.deterministic and trial.guess <= shortest.lines_to_beat(True)
            if may_win and trial.gap < math.inf and (shape.period or needs_repair):
                gap = trial.gap + shortest.price * (_NEAR if shape.period else _FAR)
                weights[shape] = (trial.guess * gap) ** -2
        total_weight = sum(weights.values())
        for shape, weight in weights.items():
            share = total_share * weight / total_weight / (1 + trials[shape].finished_edits) ** 2
            yield Move("edited rules", partial(self._edit, shape), share, _EDITING_WORK, shape)

    def _project(self) -> Report:
        """Begin the next trial with the nearest form of the given controller."""
        before = self._shortest.best
        shape = next(shape for shape, trial in self._trials.items() if trial.best is None)
        nearest = self._projector.onto(shape)
        task = dataclasses.replace(self._task, shape=shape)
        self._adopt(shape, task.controller(rules_of(nearest), nearest.loop_to))
        distinct_rules = {id(rules): rules for rules in rules_of(self._given)}
        stages = sum(rules.stages for rules in distinct_rules.values())
        work = self._judging_work(nearest) + 100 * stages * max(shape.memory or ())
        return Report(work, gained=self._shortest.best is not before)

    def _try_thresholds(self, shape: Shape) -> Report:
        """Search the threshold rules of a shape, in which agents that are placed alike act so."""
        before = self._shortest.best
        trial = self._trials[shape]
        trial.has_tried_thresholds = True
        effort = _SIMPLE_EFFORT * self._task.effort
        task = dataclasses.replace(self._task, shape=shape, initial=None, effort=effort)
        inner = self._monitor.nested()
        work_before = inner.tally.work
        search_simple_rules(task, inner)
        work = inner.tally.work - work_before
        if (found := inner.best) is not None and found.rank > trial.rank:
            self._adopt(shape, found.controller)
        elif found is not None and found.rank >= self._shortest.floor:
            with self._monitor.offering():
                self._shortest.offer(found.controller, found.rank)
        return Report(_LEAST_JUDGING_WORK, self._shortest.best is not before, inner_work=work)

    def _improve(self, shape: Shape) -> Report:
        """Plan within a shape, from the best controller of its trial."""
        before = self._shortest.best
        trial = self._trials[shape]
        start = trial.best
        assert start is not None
        seed = int(self._rng.integers(2**63))
        task = dataclasses.replace(
            self._task, shape=shape, seed=seed, initial=start, effort=trial.effort
        )
        inner = self._monitor.nested()
        is_too_large = False
        try:
            inner.offer(start)
            auto.plan(task, inner)
        except TooLargeError:
            is_too_large = True
        finally:
            if isinstance(inner.evaluator, Criteria):
                inner.evaluator.prices = None  # they hold for this shape, and not for the result
        trial.effort = min(_EFFORT_GROWTH * trial.effort, 1.0)
        if inner.best is not None and inner.best.controller is not start:
            self._adopt(shape, inner.best.controller)
        if is_too_large:
            del self._trials[shape]
        gained = self._shortest.best is not before
        return Report(0.0, gained, inner_work=task.effort * MOST_WORK)

    def _edit(self, shape: Shape) -> Report:
        """Go on with a trial's local search. Once that ends, the next starts from its best anew."""
        before = self._shortest.best
        trial = self._trials[shape]
        assert trial.best is not None
        monitor = self._monitor
        editor = trial.editor = trial.editor or Editor(
            self._task, monitor.evaluator, self._shortest, trial.best, shape.period, self._rng
        )
        work = 0.0
        while trial.editor and work < _EDITING_WORK and not monitor.clock.out_of_time():
            with monitor.offering():
                if (step := editor.step()) is None:
                    trial.editor = None
                    trial.finished_edits += 1
                work += step or 0.0
        has_come_nearer = editor.least_gap < _NEARER * trial.gap
        trial.gap = min(editor.least_gap, trial.gap)
        gained = has_come_nearer or self._shortest.best is not before
        work = max(work, _EDITING_WORK)
        self._idle_editing = 0.0 if gained else self._idle_editing + work
        return Report(work, gained)

    def _judging_work(self, controller: Controller) -> float:
        return max(self._shortest.evaluation_work(controller), _LEAST_JUDGING_WORK)

    def _adopt(self, shape: Shape, controller: Controller) -> None:
        """Make a controller the best of its trial, and see whether it is the shortest so far."""
        shortest = self._shortest
        trial = self._trials[shape]
        trial.best = within_masks(controller, self._task.given_model)
        trial.finished_edits = 0
        with self._monitor.offering():
            trial.rank = self._monitor.evaluator.rank(trial.best)
            if shortest.gap(trial.rank) <= trial.gap:  # the editor has nothing better in hand
                trial.gap = shortest.gap(trial.rank)
                trial.editor = None
            may_win = trial.lines <= shortest.lines_to_beat(shape.deterministic)
            if trial.rank >= shortest.floor and may_win:
                trial.lines = shortest.offer(trial.best, trial.rank)
        self._add_endings(trial)

    def _supplies_endings(self, shape: Shape) -> bool:
        """Whether the shape's last stages can follow any loop, since they read no memory."""
        return _is_reactive(shape) and shape.period is None and self._task.horizon < math.inf

    def _add_endings(self, changed: _Trial) -> None:
        """Try the pairs of a loop and an ending that are new, now that this trial has changed."""
        suppliers = (self._trials[shape] for shape in self._trials if self._supplies_endings(shape))
        supplier = next(suppliers, None)
        if supplier is None or supplier.best is None:
            return
        trials = self._trials.values() if changed is supplier else [changed]
        floor = self._shortest.floor
        with deadline(self._monitor.clock.out_of_time):
            for trial in trials:
                if trial.best is not None and trial.best.loop_to == 0 and trial.rank < floor:
                    self._add_shortest_ending(trial.best, trial.lines, supplier.best)

    def _add_shortest_ending(self, loop: Controller, loop_lines: float, ending: Controller) -> None:
        """Replace ever more of a loop's last stages, until it reaches the floor or is too long.

        Near the horizon, upkeep and stock no longer pay, which a loop cannot know. The listing
        still shows the repeated stages once, so only the ending adds lines.
        """
        task = self._task
        horizon = int(task.horizon)
        lines_per_stage = expected_lines(Shape((1,) * loop.num_agents, period=1), task)
        most_lines = self._shortest.lines_to_beat(is_deterministic(loop))
        pairs = list(zip(unrolled(loop, horizon), unrolled(ending, horizon), strict=True))
        for stages in _ENDING_STAGES:
            if stages >= horizon or loop_lines + stages * lines_per_stage > most_lines:
                return
            team = [_spliced(body, last, horizon - stages) for body, last in pairs]
            spliced = Controller(team, None, task.given_model)
            rank = self._monitor.evaluator.rank(spliced)
            if rank >= self._shortest.floor:
                self._shortest.offer(spliced, rank)
                return

    def _borrow(self) -> Report:
        """Try other rules for some agents of the shortest controller, until one change is kept."""
        before = self._shortest.best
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
                if rank >= self._shortest.floor:
                    self._shortest.offer(changed, rank)
            if self._shortest.best is not before or self._monitor.clock.out_of_time():
                break
        work = _BORROWINGS_PER_TURN * self._judging_work(before.controller)
        return Report(work, gained=self._shortest.best is not before)

    def _borrowings(self) -> Iterator[_Borrowing]:
        """The borrowings that have not been tried, with the most promising first.

        A group that takes a teammate's rules vanishes from the listing. The smallest groups go
        first, since changing few agents is likely to cost little value.
        """
        shortest = self._shortest.best.controller
        kinds = self._shortest.kinds
        sharers = defaultdict[Hashable, list[int]](list)
        for agent, rules in enumerate(rules_of(shortest)):
            sharers[kinds[agent], id(rules)].append(agent)
        leaders = [group[0] for group in sorted(sharers.values(), key=len, reverse=True)]

        by_value = sorted(self._trials.values(), key=lambda trial: trial.rank, reverse=True)
        by_length = sorted(by_value[:_LENDING_TRIALS], key=lambda trial: trial.lines)
        lenders = [trial.best for trial in by_length if trial.best is not None]

        for group in sorted(sharers.values(), key=len):
            first = group[0]
            kind = kinds[first]
            teammates = [agent for agent in leaders if agent != first and kinds[agent] == kind]
            offers = [
                _Borrowing(group, shortest, agent) for agent in teammates[:_LENDING_TEAMMATES]
            ]
            offers += [_Borrowing(group, lender, first) for lender in lenders]
            yield from (offer for offer in offers if offer.key() not in self._tried_borrowings)


def _is_reactive(shape: Shape) -> bool:
    """Whether the shape has no memory and no chance, and lets each agent have its own rules."""
    return max(shape.memory or ()) == 1 and shape.deterministic and not shape.shared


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
