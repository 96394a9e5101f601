"""The search on a tabular model: hands out the search's jobs, and publishes what they find."""

import math
from collections import deque
from functools import partial

from decpomdp_envs import Controller
from decpomdp_envs.seeding import Stream, generator
from planners.runtime.budget import heed_deadline
from planners.runtime.monitor import Monitor
from planners.runtime.task import Task
from planners.runtime.workers import Workers
from planners.tabular.responses.folding import World
from planners.tabular.rscpi.batch import tables_of
from planners.tabular.rscpi.reduction import ReducedModel, reduced_for
from planners.tabular.search import infinite, windows
from planners.tabular.search.finite import LONG, FiniteLevel
from planners.tabular.search.job_sampler import JobSampler
from planners.tabular.search.jobs import Job, Level
from planners.tabular.search.memory import resized
from planners.tabular.search.patience import MOST_WORK, Patience
from planners.tabular.search.periodic import PeriodicLevel, anneal_mixture
from planners.tabular.search.plans import Space, choices_of
from planners.tabular.search.proving import Prover
from planners.tabular.search.responding import responder_for
from planners.tabular.search.scheduler import Scheduler, spaces_for

_TIE, _NOTABLE = 1e-12, 1e-9  # shares of the best plan's magnitude
_MOST_PENDING = 32
_PUBLISHING_WORK = 2e6  # a stage; it keeps exact evaluation to a small share of the time


def plan(
    task: Task, monitor: Monitor, most_work: float = MOST_WORK, *, only_anneals: bool = True
) -> None:
    """Offer ever better controllers. `most_work` applies where there is no time limit.

    Unless it `only_anneals`, it also takes best responses, and ends once it has a proof.
    """
    with Workers(task, monitor) as workers:
        dispatcher = _Dispatcher(task, monitor, workers, most_work, only_anneals)
        try:
            dispatcher.run()
        except KeyboardInterrupt:
            monitor.interrupt()
            dispatcher.finish()
            raise
        dispatcher.finish()


def _kinds_of_search(task: Task) -> list[tuple[type[Level], int]]:
    """The kinds of level that the task calls for, each with the number of stages that it plans."""
    if task.period is None:
        if isinstance(task.horizon, int):
            return [(FiniteLevel, task.horizon)]
        return [
            (infinite.InfiniteLevel, infinite.lookahead(task.model.discount)),
            (PeriodicLevel, 1),
        ]
    return [(PeriodicLevel, task.period)]


class _Search:
    """One kind of search over all memory sizes, and what of it the monitor has seen."""

    def __init__(
        self,
        task: Task,
        monitor: Monitor,
        reduced: ReducedModel,
        kind: type[Level],
        stages: int,
        sampler: JobSampler,
    ) -> None:
        self._task, self._monitor, self.stages = task, monitor, stages
        spaces = spaces_for(reduced, stages, task.memory)
        tie = infinite.TOLERANCE if task.horizon == math.inf else _TIE
        levels = [kind(space, stages, sampler) for space in spaces]
        self.scheduler = Scheduler(levels, tie, top_was_asked=task.memory is not None)
        self.round_operations = windows.typical_operations(spaces[:2][-1], stages)
        self._notable, self._noted = max(tie, _NOTABLE), -math.inf
        self._published: tuple[Level | None, float] = (None, -math.inf)
        self._published_at = -math.inf
        if task.initial is not None:
            self.adopt(task.initial)
        self.receiver: _Search | None = None  # if set, this search only supplies it with plans

    @property
    def has_plan(self) -> bool:
        """Whether it has anything to publish."""
        return self.receiver is None and self.scheduler.leader.value > -math.inf

    def adopt(self, controller: Controller) -> None:
        """Take up a controller's likeliest choices, if some level has the memory for them."""
        if (level := self.scheduler.level_for(controller.memory)) is not None:
            own = Space(level.space.reduced, controller.memory)
            self.scheduler.adopt(choices_of(controller, self.stages), own, controller.memory)

    def absorb(self, job: Job, result: object, patience: Patience) -> None:
        job.absorb(result)
        value = self.scheduler.leader.value
        gained = value > self._noted + self._notable * self.scheduler.magnitude
        self._noted = value if gained else self._noted
        patience.count(job.operations, gained and self.receiver is None)
        if gained and self.receiver is not None:
            choices, used, _ = self.scheduler.leader.outcome()
            self.receiver.scheduler.adopt(choices, self.scheduler.leader.space, used)
        a_stage = max(_PUBLISHING_WORK, self.scheduler.leader.space.cost.operations_a_stage)
        if self.has_plan and patience.work >= self._published_at + a_stage * self.stages:
            self.publish(patience)

    def publish(self, patience: Patience) -> None:
        leader, (last, last_value) = self.scheduler.leader, self._published
        if leader is last and leader.value <= last_value + self.scheduler.tie:
            return
        self._monitor.settings.update(search_jobs=patience.jobs, operations=patience.work)
        with self._monitor.offering():
            heed_deadline()
            choices, memory, loop_to = leader.outcome(patience.work)
            space = Space(leader.space.reduced, self._task.memory or memory)
            choices = resized(choices, leader.space, space.memory)
            self._monitor.offer(space.controller(choices, self._task.model, loop_to), patience.jobs)
        self._published, self._published_at = (leader, leader.value), patience.work


class _Dispatcher:
    """Shares the workers among the searches, and passes plans from one to another."""

    def __init__(
        self, task: Task, monitor: Monitor, workers: Workers, most_work: float, only_anneals: bool
    ) -> None:
        self._task, self._monitor, self._workers = task, monitor, workers
        self._reduced = reduced_for(task)
        self._sampler = JobSampler(generator(task.seed, Stream.PLANNER))
        search = partial(_Search, task, monitor, self._reduced, sampler=self._sampler)
        self._searches = searches = [search(*kind) for kind in _kinds_of_search(task)]
        if isinstance(task.horizon, int) and task.horizon > LONG:
            searches.append(search(FiniteLevel, LONG // 2))
            searches[1].receiver = searches[0]
        self._patience = Patience(
            searches[0].round_operations, task.horizon, monitor.time_limit is not None, most_work
        )
        rng = generator(task.seed, Stream.PLANNER, 1)
        self._responder = None if only_anneals else responder_for(task, monitor, self._reduced, rng)
        self._prover = None if only_anneals or task.objective.risk > 0 else Prover(task, monitor)
        self._pending: deque[tuple[_Search | None, Job]] = deque()  # None for the responder

    def run(self) -> None:
        patience, workers, pending = self._patience, self._workers, self._pending
        if self._task.period is not None:
            self._monitor.settings["period"] = self._task.period
            self._offer_mixtures(self._task.period)
        shared: dict[int, object] = {}  # what a job works on is sent to a cluster once
        while not (patience.is_over or self._monitor.timed_out):
            # Early results change what is worth trying next, and late ones seldom do.
            while len(pending) < min(4 + patience.jobs // 32, _MOST_PENDING):
                if (following := self._next_job()) is None:
                    break
                search, subject, job = following
                if id(subject) not in shared:
                    shared[id(subject)] = workers.share(subject)
                workers.submit(job.function, shared[id(subject)], *job.arguments, needs=job.needs)
                pending.append((search, job))
            if (result := workers.next_result()) is None:
                return
            self._absorb(*pending.popleft(), result)
            if self._prover is not None and self._prover.is_done(patience.work):
                return

    def finish(self) -> None:
        """Publish the best plans. Jobs that were cut short count only if there is nothing else."""
        searches = self._searches
        if not any(search.has_plan for search in searches):
            results = self._workers.unfinished_results()
            for (search, job), result in zip(self._pending, results, strict=False):
                if search is not None and result is not None:
                    job.absorb(result)
        self._workers.halt()
        if self._responder is not None:
            self._responder.finish()
        # There may be time to evaluate only one, so the shortest goes first.
        ready = [search for search in searches if search.has_plan]
        shortest = min(
            (own for own in searches if own.receiver is None), key=lambda own: own.stages
        )
        for search in sorted(ready, key=lambda own: own.stages) or [shortest]:
            search.publish(self._patience)

    def _next_job(self) -> tuple[_Search | None, Space | World, Job] | None:
        """The job that is due, or None if that must wait for a result."""
        annealed = sum(search.scheduler.spent for search in self._searches)
        if (responder := self._responder) is not None and responder.due <= annealed:
            if sum(search is None for search, _ in self._pending) < responder.most_pending:
                return None, *responder.job()
            if len(self._pending) > 1:
                return None
        search = min(self._searches, key=lambda own: own.scheduler.spent)
        level, job = search.scheduler.next_job()
        return search, level.space, job

    def _absorb(self, search: _Search | None, job: Job, result: object) -> None:
        responder = self._responder
        if search is not None:
            search.absorb(job, result, self._patience)
        elif responder is not None:
            job.absorb(result)
            self._patience.count(job.operations, responder.gained)
            if responder.gained and self._monitor.best is not None:
                self._searches[0].adopt(self._monitor.best[1])
        if responder is not None:
            responder.note_result(search is None)

    def _offer_mixtures(self, period: int) -> None:
        """Chance helps only where both the stages and the memory are fixed."""
        if self._task.memory is None:
            return
        space = Space(self._reduced, self._task.memory)
        for cut in (math.inf, *self._reduced.reward_cuts):
            self._workers.submit(anneal_mixture, space, period, cut, self._sampler.seed())
            if (rules := self._workers.next_result()) is None:
                return
            tables = tables_of(space, rules)
            self._monitor.offer(Controller(tables, loop_to=0, model=self._task.model), 0)
