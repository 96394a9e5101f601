"""Coordinate search over routines, from the plainest to those with a rule for each class."""

import contextlib
import itertools
import math
import operator
from collections import deque
from collections.abc import Callable, Iterator, Sequence

from decpomdp_envs import FactoredDecPOMDP, TooLargeError
from decpomdp_envs.accessors import whole_network
from decpomdp_envs.model.protocols import action_counts, observation_counts
from planners.objectives.criteria import Criteria
from planners.runtime.evaluator import NO_RANK
from planners.runtime.monitor import Monitor
from planners.runtime.task import Task
from planners.search import loop
from planners.search.moves import Move, Report, Search
from planners.simple_rules import changes
from planners.simple_rules.changes import Change, RuleChange, nudges, ramps, thresholds
from planners.simple_rules.estimators import Estimator, estimator_for
from planners.simple_rules.likeness import Likeness
from planners.simple_rules.routines import Occasion, Routine, Routines, Timetable
from planners.simple_rules.trials import Merit, Trials, WorkSpent

_USUAL_WORK = 1e6
_USUAL_TRIALS = 300  # that a large model gets even so, if the time limit allows
_WORK_PER_SECOND = 2.5e5  # of a time limit
_WORK_PER_STAGE = 60  # of evaluating one controller
_WORK_PER_NODE = 20  # of preparing a factored model
_TRIALS_PER_CHOICE = 2  # of an action, for an agent's observation at one stage
_FEWEST_TRIALS = 8  # with work for fewer, it does not begin
_STAGES_COUNTED = 24  # of an infinite horizon, for the size of a task
_FEW_CLASSES = 4  # more have work only for nudges
_MOST_OFFERS = 3  # in a row, each of which corrects the estimates
_NOTABLE = 1e-10  # as a share of the merit


def search_simple_rules(task: Task, monitor: Monitor, share: float = 1.0) -> None:
    """Offer the best routine that a `share` of the usual work finds."""
    limit = monitor.clock.limit
    affordable = share * (task.effort * _USUAL_WORK if limit is None else limit * _WORK_PER_SECOND)
    model = task.given_model
    stages = task.horizon if task.horizon < math.inf else task.shape.period or _STAGES_COUNTED
    if _fixed_work(task, int(stages)) > affordable:
        return
    estimators = [estimator_for(task, member) for member in task.models]
    trial_work = sum(estimator.usual_work for estimator in estimators)
    if _FEWEST_TRIALS * trial_work > affordable:
        return
    work = min(affordable, share * max(task.effort * _USUAL_WORK, _USUAL_TRIALS * trial_work))
    # The main search solves a tiny task at once, so the trials are in proportion to its size.
    choices = sum(map(operator.mul, action_counts(model), observation_counts(model)))
    work = min(work, share * _TRIALS_PER_CHOICE * stages * choices * trial_work)
    # Whatever is too large here is for the later phases to refuse, or to get round.
    with contextlib.suppress(TooLargeError):
        loop.run(_RoutineSearch(task, monitor, estimators, work), task, monitor)


def _fixed_work(task: Task, stages: int) -> int:
    """The work of setting up and of one offer. It is whole, since a float could overflow."""
    model = task.given_model
    nodes = len(whole_network(model).nodes) if isinstance(model, FactoredDecPOMDP) else 0
    rows = max(observation_counts(model)) * max(task.shape.memory or [1])
    return stages * (_WORK_PER_STAGE + rows // 4) + nodes * _WORK_PER_NODE


class _RoutineSearch(Search):
    """Its one move takes a step in each turn. A step gets a share of the work that is left."""

    most_work = patience = math.inf  # it ends after the last step

    def __init__(
        self, task: Task, monitor: Monitor, estimators: Sequence[Estimator], work: float
    ) -> None:
        self._monitor = monitor
        self._likeness = Likeness(task, work / 4)
        self._routines = Routines(task, self._likeness)
        self._trials = Trials(task, monitor, self._routines, estimators)
        self._trials.allowance = work - self._likeness.work
        self._offered: set[Routine] = set()
        self._steps = deque[tuple[Callable[[], None], float]](
            [
                (self._try_constants, 0.2),
                (self._try_stationary_rules, 0.5),
                (self._try_timetables, 0.45),
                (self._settle_timetable, 0.25),
                (self._try_endings, 0.35),
                (self._tell_classes_apart, 0.8),
                (self._tell_classes_apart, 1.0),  # once more, after the estimates were corrected
            ]
        )

    def moves(self) -> Iterator[Move]:
        if self._steps:
            yield Move("simple rules", self._take_step)

    def finish(self, *, is_interrupted: bool) -> None:
        self._offer_best()

    def _take_step(self) -> Report:
        trials = self._trials
        step, share = self._steps.popleft()
        work_before = trials.work
        best_before = self._monitor.best
        with self._within(share):
            step()
        if not self._steps:
            self._offer_best()
        return Report(trials.work - work_before, gained=self._monitor.best is not best_before)

    def _try_constants(self) -> None:
        """All agents change together here, since an action may pay only if all take it."""
        classes = range(len(self._likeness.examples))
        for action in changes.spread_actions(max(map(self._routines.action_count, classes))):
            self._trials.levels(self._routines.constant(action))

    def _try_stationary_rules(self) -> None:
        self._correct_estimates()
        ways = [thresholds, ramps, nudges]
        self._settle(self._of_rules(self._likeness.kinds, [Occasion.USUAL], ways))

    def _try_timetables(self) -> None:
        """Let each action be due, for all agents at once or in turns, and adapt the rest to it.

        An inspection is a mere cost until the usual rule acts on what it finds. So each of these
        starts is followed up, even if it begins with a loss.
        """
        routines = self._routines
        period = next(filter(routines.allows, range(2, changes.PERIODS[-1])), None)
        if period is None:
            return
        merit = self._trials.priced()
        stationary = self._trials.best(merit)
        ways = [False, True] if self._likeness.turns(period).any() else [False]
        if self._likeness.has_neighbours:
            ways.reverse()
        starts = []
        for in_turns, classes in itertools.product(ways, self._likeness.kinds):
            timed = stationary.retimed(Timetable(period, period - 1, in_turns))
            length = len(stationary.rulebooks[classes[0]].usual)
            for action in changes.spread_actions(routines.action_count(classes[0])):
                starts.append((timed.with_rule(classes, Occasion.DUE, (action,) * length), classes))
        for position, (routine, classes) in enumerate(starts):
            adaptations = [
                (changes.of_rule(routines, classes, Occasion.USUAL, thresholds), 0.6),
                (changes.of_period(routines), 0.8),
                (changes.of_rule(routines, classes, Occasion.DUE, thresholds), 1.0),
            ]
            with self._within(1 / (len(starts) - position)):
                for change, share in adaptations:
                    routine = self._climb(routine, [change], merit, share)

    def _settle_timetable(self) -> None:
        occasions = [Occasion.DUE, Occasion.USUAL]
        of_rules = self._of_rules(self._likeness.kinds, occasions, [nudges, thresholds])
        self._settle([*of_rules, changes.of_period(self._routines)])

    def _try_endings(self) -> None:
        if self._routines.may_end:
            occasions = [Occasion.USUAL_AT_END, Occasion.DUE_AT_END]
            self._settle([*self._of_rules(self._likeness.kinds, occasions), changes.of_ending])

    def _tell_classes_apart(self) -> None:
        self._correct_estimates()
        classes = [[agent_class] for agent_class in range(len(self._likeness.examples))]
        occasions = [Occasion.DUE, Occasion.USUAL]
        ways = [nudges, thresholds, ramps] if len(classes) <= _FEW_CLASSES else [nudges]
        of_rules = self._of_rules(classes, occasions, ways)
        self._settle([changes.of_period(self._routines), *of_rules, changes.of_ending])

    def _of_rules(
        self,
        groups: Sequence[Sequence[int]],
        occasions: Sequence[Occasion],
        ways: Sequence[RuleChange] = (thresholds, nudges),
    ) -> list[Change]:
        """The changes to the rules of each group of classes."""
        return [
            changes.of_rule(self._routines, classes, occasion, way)
            for way, occasion, classes in itertools.product(ways, occasions, groups)
        ]

    def _settle(self, neighbourhoods: Sequence[Change]) -> None:
        """Climb until nothing new is tried: first under prices, and then by rank."""
        trials = self._trials

        def climb_by(present_merit: Callable[[], Merit]) -> None:
            tried = 0
            while tried < len(trials):
                tried = len(trials)
                merit = present_merit()
                self._climb(trials.best(merit), neighbourhoods, merit)

        if trials.has_tradeoff:
            with self._within(0.7):
                climb_by(trials.priced)
        climb_by(lambda: trials.rank)

    def _climb(
        self, routine: Routine, neighbourhoods: Sequence[Change], merit: Merit, share: float = 1.0
    ) -> Routine:
        """Move to the best routine of each neighbourhood in turn, within a share of the work."""
        with self._within(share):
            highest = merit(self._trials.levels(routine))
            for change in neighbourhoods:
                for neighbour in change(routine):
                    reached = merit(self._trials.levels(neighbour))
                    if highest == NO_RANK or reached > highest.plus(_NOTABLE * abs(highest.value)):
                        routine = neighbour
                        highest = reached
        return routine

    @contextlib.contextmanager
    def _within(self, share: float) -> Iterator[None]:
        """End the block once it has spent this share of the allowance that is left."""
        trials = self._trials
        whole = trials.allowance
        trials.allowance = trials.work + share * (whole - trials.work)
        try:
            with contextlib.suppress(WorkSpent):
                yield
        finally:
            trials.allowance = whole

    def _correct_estimates(self) -> None:
        """A constant error matters only where criteria are set against floors or each other."""
        if self._trials.has_tradeoff:
            self._offer_best()

    def _offer_best(self) -> None:
        """Offer the best routine, and the next if the monitor's verdict changes which that is."""
        monitor = self._monitor
        trials = self._trials
        for _ in range(_MOST_OFFERS if len(trials) else 0):
            routine = trials.best(trials.rank)
            if routine in self._offered:
                return
            self._offered.add(routine)
            controller = self._routines.controller(routine)
            if monitor.offer(controller, monitor.tally.jobs) == NO_RANK:
                return
            if isinstance(monitor.evaluator, Criteria):
                trials.correct(routine, monitor.evaluator.levels(controller))
