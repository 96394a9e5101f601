"""The search on a tabular model: which moves it has, and how they pass plans to each other."""

import math
from collections.abc import Iterator

from decpomdp_envs import Controller
from decpomdp_envs.seeding import Stream, generator
from planners.runtime.budget import OPERATIONS
from planners.runtime.monitor import Keep, Monitor
from planners.runtime.task import Task
from planners.search.moves import Job, Move, Report, Search, Turn
from planners.tabular.rscpi.batch import tables_of
from planners.tabular.rscpi.reduction import reduced_for
from planners.tabular.search import infinite, periodic, windows
from planners.tabular.search.annealer import Annealer
from planners.tabular.search.finite import FiniteLevel
from planners.tabular.search.incumbent import LITTLE_MEMORY, is_worth_its_memory
from planners.tabular.search.job_sampler import JobSampler
from planners.tabular.search.level import Level
from planners.tabular.search.periodic import PeriodicLevel
from planners.tabular.search.plans import Space
from planners.tabular.search.proving import Prover
from planners.tabular.search.responding import ResponseMoves

MOST_WORK = 13e6  # the usual work of a search that has no time limit
_FEWEST_ROUNDS = 12  # of annealing, which the usual work allows even on a huge model
_PATIENT_ROUNDS = 50  # of average size, that are tried without a gain, for each stage
_MOST_IDLE = 0.15  # of the most work; nearly all tasks have made their last gain long before
_FEWEST_STAGES_COUNTED, _MOST_STAGES_COUNTED = 3, 15


def patience(round_operations: float, task: Task, monitor: Monitor, most_work: float) -> float:
    """The least work without a gain after which a search ends.

    It pays for a number of average rounds for each stage. An effort above 1 lengthens it in
    proportion, and a lower one shortens it only so that it stays within half of `most_work`.
    """
    stages = min(max(task.horizon, _FEWEST_STAGES_COUNTED), _MOST_STAGES_COUNTED)
    work = max(task.effort, 1.0) * _PATIENT_ROUNDS * stages * round_operations / OPERATIONS
    if monitor.clock.limit is not None:
        return work
    return min(work, most_work / 2, _MOST_IDLE * max(most_work, MOST_WORK))


def _kinds_of_annealing(task: Task) -> list[tuple[type[Level], int]]:
    """The kinds of level that the task calls for, each with the number of stages that it plans."""
    if task.shape.period is not None:
        return [(PeriodicLevel, task.shape.period)]
    if isinstance(task.horizon, int):
        return [(FiniteLevel, task.horizon)]
    return [(infinite.InfiniteLevel, infinite.lookahead(task.model.discount)), (PeriodicLevel, 1)]


class TabularSearch(Search):
    """Annealing at every memory size, and beside it best responses and proofs.

    The annealers keep plans in arrays, and publish their best to the monitor now and then. The
    other moves work on whole controllers: they read the monitor's best, and offer theirs at once.
    """

    def __init__(self, task: Task, monitor: Monitor, most_work: float, only_anneals: bool) -> None:
        self._task = task
        self._monitor = monitor
        self._reduced = reduced_for(task)
        # The tally also holds what earlier searches have done.
        self._work_before = monitor.tally.work
        self._jobs_before = monitor.tally.jobs

        self._sampler = JobSampler(generator(task.seed, Stream.PLANNER))
        self._annealers = [
            Annealer(task, self._reduced, kind, stages, self._sampler)
            for kind, stages in _kinds_of_annealing(task)
        ]
        self._main = self._annealers[0]
        self._responses: ResponseMoves | None = None
        self._prover: Prover | None = None
        if not only_anneals:
            self._responses = ResponseMoves(task, monitor, self._reduced, self._main)
            # The bounds are on the mean, which a risk-seeking value may exceed.
            if task.objective.risk <= 0:
                self._prover = Prover(task, monitor)
        # Stochastic rules help only where both the stages and the memory are fixed.
        shape = task.shape
        is_size_fixed = shape.period is not None and shape.memory is not None
        self._may_randomise = is_size_fixed and not shape.deterministic

        typical_level = self._main.levels[:2][-1]  # the second memory size, if there is one
        round_operations = windows.typical_operations(typical_level.space, self._main.stages)
        stretch = max(1, _FEWEST_ROUNDS * round_operations / OPERATIONS / MOST_WORK)
        self.most_work = most_work * stretch
        self.patience = patience(round_operations, task, monitor, self.most_work)

    def moves(self) -> Iterator[Move]:
        if self._may_randomise:
            yield Move("stochastic cycle", self._anneal_stochastic_cycle)
        for annealer in self._annealers:
            yield from annealer.moves(1 / len(self._annealers))
        if self._responses is not None:
            yield from self._responses.moves()
        if self._prover is not None:
            yield from self._prover.moves()

    @property
    def turns_at_once(self) -> int:
        """Early results change what is worth trying next, and late ones seldom do."""
        return min(4 + (self._monitor.tally.jobs - self._jobs_before) // 32, 32)

    @property
    def has_plan(self) -> bool:
        if self._monitor.best is not None:
            return True
        return any(annealer.has_plan for annealer in self._annealers)

    @property
    def is_solved(self) -> bool:
        return self._monitor.optimal or (self._prover is not None and self._prover.has_proof())

    def publish(self) -> None:
        for annealer in self._annealers:
            if annealer.is_due(self._work):
                annealer.publish(self._monitor, self._work)

    def finish(self, *, is_interrupted: bool) -> None:
        # There may be time to evaluate only one, so the shortest goes first.
        annealers = sorted(self._annealers, key=lambda annealer: annealer.stages)
        ready = [annealer for annealer in annealers if annealer.has_plan]
        for annealer in ready if self.has_plan else annealers[:1]:
            annealer.publish(self._monitor, self._work)
        if self._responses is not None:
            self._responses.finish()
        if self._prover is not None:
            self._prover.has_proof()
        if self._task.shape.memory is None and not self._monitor.optimal:
            self._prefer_little_memory()

    def _prefer_little_memory(self) -> None:
        """Give up a large controller for a small one, if the large one is hardly better."""
        monitor = self._monitor
        best = monitor.best
        if best is None or best.controller is self._task.initial:
            return
        if max(best.controller.memory) <= LITTLE_MEMORY:
            return
        small = self._main.offer_within(LITTLE_MEMORY, monitor, self._work)
        if small is None or is_worth_its_memory(best, small):
            return
        if small.rank >= monitor.floor:
            monitor.offer(small.controller, keep=Keep.AS_RESULT, rank=small.rank)

    @property
    def _work(self) -> float:
        return self._monitor.tally.work - self._work_before

    def _anneal_stochastic_cycle(self) -> Turn:
        """The only turn of this move has one job for each way to clip the rewards."""
        self._may_randomise = False
        task = self._task
        before = self._monitor.best
        assert task.shape.memory is not None
        space = Space(self._reduced, task.shape.memory)
        cuts = (math.inf, *self._reduced.reward_cuts)
        found = yield [
            Job(periodic.anneal_mixture, space, (task.shape.period, cut, self._sampler.seed()))
            for cut in cuts
        ]
        for rules in found:
            if rules is not None:
                controller = Controller(tables_of(space, rules), loop_to=0, model=task.model)
                self._monitor.offer(controller, 0)
        operations = len(cuts) * periodic.mixture_operations(space, self._main.stages)
        return Report(operations / OPERATIONS, self._monitor.best is not before)
