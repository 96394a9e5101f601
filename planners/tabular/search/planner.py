"""The search on a tabular model: which moves it has, and how they pass plans to each other."""

import math
from collections.abc import Iterator
from functools import partial

from decpomdp_envs import Controller
from decpomdp_envs.seeding import Stream, generator
from planners.runtime.budget import OPERATIONS
from planners.runtime.monitor import Keep, Monitor
from planners.runtime.task import Task
from planners.search import loop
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
from planners.tabular.search.responding import Responder

MOST_WORK = 13e6  # with no time limit
_FEWEST_ROUNDS = 12  # that even a huge model gets then
_PATIENT_ROUNDS = 50  # of average size, that are tried without a gain, for each stage
_MOST_IDLE = 0.15  # of the most work; nearly all tasks have made their last gain long before
_STAGES_COUNTED = (3, 15)  # the fewest and the most


def plan(
    task: Task, monitor: Monitor, most_work: float = MOST_WORK, *, only_anneals: bool = True
) -> None:
    """Offer ever better controllers. `most_work` applies where there is no time limit.

    Unless it `only_anneals`, it also takes best responses, and ends once it has a proof.
    """
    loop.run(TabularSearch(task, monitor, most_work, only_anneals), task, monitor)


def patience(round_operations: float, task: Task, monitor: Monitor, most_work: float) -> float:
    """The least work without a gain after which a search ends, given that of an average round."""
    stages = min(max(task.horizon, _STAGES_COUNTED[0]), _STAGES_COUNTED[1])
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
    """Annealing at every memory size, and beside it best responses and proofs."""

    def __init__(self, task: Task, monitor: Monitor, most_work: float, only_anneals: bool) -> None:
        self._task, self._monitor, self._reduced = task, monitor, reduced_for(task)
        self._began_at, self._jobs_before = monitor.tally.work, monitor.tally.jobs
        self._sampler = JobSampler(generator(task.seed, Stream.PLANNER))
        annealer = partial(Annealer, task, self._reduced, sampler=self._sampler)
        self._annealers = [annealer(*kind) for kind in _kinds_of_annealing(task)]
        self._main = main = self._annealers[0]
        self._may_mix = task.shape.period is not None and task.shape.memory is not None
        self._may_mix &= not task.shape.deterministic
        self._responder = None if only_anneals else Responder(task, monitor, self._reduced, main)
        self._prover = None if only_anneals or task.objective.risk > 0 else Prover(task, monitor)
        a_round = windows.typical_operations(main.levels[:2][-1].space, main.stages)
        self.most_work = most_work * max(1, _FEWEST_ROUNDS * a_round / OPERATIONS / MOST_WORK)
        self.patience = patience(a_round, task, monitor, self.most_work)

    def moves(self) -> Iterator[Move]:
        if self._may_mix:
            yield Move("stochastic cycle", self._mix)
        for annealer in self._annealers:
            yield from annealer.moves(1 / len(self._annealers))
        if self._responder is not None:
            yield from self._responder.moves()
        if self._prover is not None:
            yield from self._prover.moves()

    @property
    def turns_at_once(self) -> int:
        """Early results change what is worth trying next, and late ones seldom do."""
        return min(4 + (self._monitor.tally.jobs - self._jobs_before) // 32, 32)

    @property
    def has_plan(self) -> bool:
        return self._monitor.best is not None or any(own.has_plan for own in self._annealers)

    @property
    def is_solved(self) -> bool:
        return self._monitor.optimal or (self._prover is not None and self._prover.has_proof())

    def publish(self) -> None:
        for annealer in self._annealers:
            if annealer.is_due(self._work):
                annealer.publish(self._monitor, self._work)

    def finish(self, *, is_interrupted: bool) -> None:
        # There may be time to evaluate only one, so the shortest goes first.
        annealers = sorted(self._annealers, key=lambda own: own.stages)
        ready = [own for own in annealers if own.has_plan]
        for annealer in ready if self.has_plan else annealers[:1]:
            annealer.publish(self._monitor, self._work)
        if self._responder is not None:
            self._responder.finish()
        if self._prover is not None:
            self._prover.has_proof()
        if self._task.shape.memory is None and not self._monitor.optimal:
            self._prefer_little_memory()

    def _prefer_little_memory(self) -> None:
        task, monitor, best = self._task, self._monitor, self._monitor.best
        if best is None or max(best[1].memory) <= LITTLE_MEMORY or best[1] is task.initial:
            return
        small = self._main.offer_within(LITTLE_MEMORY, monitor, self._work)
        if (
            small is not None
            and small.rank >= monitor.floor
            and not is_worth_its_memory(best, small)
        ):
            monitor.offer(small.controller, keep=Keep.AS_RESULT, rank=small.rank)

    @property
    def _work(self) -> float:
        return self._monitor.tally.work - self._began_at

    def _mix(self) -> Turn:
        """Chance helps only where both the stages and the memory are fixed."""
        task, monitor, self._may_mix = self._task, self._monitor, False
        assert task.shape.memory is not None
        space, before = Space(self._reduced, task.shape.memory), monitor.best
        cuts = (math.inf, *self._reduced.reward_cuts)
        found = yield [
            Job(periodic.anneal_mixture, space, (task.shape.period, cut, self._sampler.seed()))
            for cut in cuts
        ]
        for tables in (tables_of(space, rules) for rules in found if rules is not None):
            monitor.offer(Controller(tables, loop_to=0, model=task.model), 0)
        operations = len(cuts) * periodic.mixture_operations(space, self._main.stages)
        return Report(operations / OPERATIONS, monitor.best is not before)
