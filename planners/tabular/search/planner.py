"""The search on a tabular model: hands out the search's jobs, and publishes what they find."""

import math
from collections import deque

from decpomdp_envs import Controller
from decpomdp_envs.seeding import Stream, generator
from planners.core.budget import heed_deadline
from planners.core.monitor import Monitor
from planners.core.task import Task
from planners.core.workers import Workers
from planners.tabular.rscpi.batch import tables_of
from planners.tabular.rscpi.reduction import ReducedModel, reduce_model
from planners.tabular.search import infinite, windows
from planners.tabular.search.finite import LONG, FiniteLevel
from planners.tabular.search.job_sampler import JobSampler
from planners.tabular.search.jobs import Job, Level
from planners.tabular.search.memory import resized
from planners.tabular.search.patience import MOST_WORK, Patience
from planners.tabular.search.periodic import PeriodicLevel, anneal_mixture
from planners.tabular.search.plans import Space, choices_of
from planners.tabular.search.scheduler import Scheduler, spaces_for

_TIE, _NOTABLE = 1e-12, 1e-9  # shares of the best plan's magnitude
_MOST_PENDING = 32
_PUBLISHING_WORK = 2e6  # a stage; it keeps exact evaluation to a small share of the time


def plan(task: Task, monitor: Monitor, most_work: float = MOST_WORK) -> None:
    """Offer ever better controllers. `most_work` applies where there is no time limit."""
    kinds = _kinds_of_search(task)
    reduced = reduce_model(task.model, mean_rewards=True)
    sampler = JobSampler(generator(task.seed, Stream.PLANNER))
    searches = [_Search(task, monitor, reduced, kind, stages, sampler) for kind, stages in kinds]
    if isinstance(task.horizon, int) and task.horizon > LONG:
        searches.append(_Search(task, monitor, reduced, FiniteLevel, LONG // 2, sampler))
        searches[1].receiver = searches[0]
    patience = Patience(
        searches[0].round_operations, task.horizon, monitor.time_limit is not None, most_work
    )
    pending: deque[tuple[_Search, Job]] = deque()
    with Workers(task, monitor) as workers:
        try:
            if task.period is not None:
                monitor.settings["period"] = period = kinds[0][1]
                _offer_mixture(task, monitor, reduced, period, sampler, workers)
            if not monitor.timed_out:
                _run(searches, patience, pending, workers)
        except KeyboardInterrupt:
            monitor.interrupt()
            _finish(searches, patience, pending, workers)
            raise
        _finish(searches, patience, pending, workers)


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
        if (initial := task.initial) is not None and self.scheduler.level_for(initial.memory):
            own = Space(reduced, initial.memory)
            self.scheduler.adopt(choices_of(initial, stages), own, initial.memory)
        self.receiver: _Search | None = None  # if set, this search only supplies it with plans

    @property
    def has_plan(self) -> bool:
        """Whether it has anything to publish."""
        return self.receiver is None and self.scheduler.leader.value > -math.inf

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


def _offer_mixture(
    task: Task,
    monitor: Monitor,
    reduced: ReducedModel,
    period: int,
    sampler: JobSampler,
    workers: Workers,
) -> None:
    """Chance helps only where both the stages and the memory are fixed."""
    if task.memory is not None:
        space = Space(reduced, task.memory)
        for cut in (math.inf, *reduced.reward_cuts):
            workers.submit(anneal_mixture, space, period, cut, sampler.seed())
            if (rules := workers.next_result()) is None:
                return
            monitor.offer(Controller(tables_of(space, rules), loop_to=0, model=task.model), 0)


def _run(
    searches: list[_Search],
    patience: Patience,
    pending: deque[tuple[_Search, Job]],
    workers: Workers,
) -> None:
    shared = {
        level: workers.share(level.space) for own in searches for level in own.scheduler.levels
    }
    while not patience.is_over:
        # Early results change what is worth trying next, and late ones seldom do.
        while len(pending) < min(4 + patience.jobs // 32, _MOST_PENDING):
            search = min(searches, key=lambda own: own.scheduler.spent)
            level, job = search.scheduler.next_job()
            workers.submit(job.function, shared[level], *job.arguments, needs=job.needs)
            pending.append((search, job))
        if (result := workers.next_result()) is None:
            return
        search, job = pending.popleft()
        search.absorb(job, result, patience)


def _finish(
    searches: list[_Search],
    patience: Patience,
    pending: deque[tuple[_Search, Job]],
    workers: Workers,
) -> None:
    """Publish the best plans. Jobs that were cut short count only if there is nothing else."""
    if not any(search.has_plan for search in searches):
        for (_, job), result in zip(pending, workers.unfinished_results(), strict=False):
            if result is not None:
                job.absorb(result)
    workers.halt()
    # There may be time to evaluate only one, so the shortest goes first.
    ready = [search for search in searches if search.has_plan]
    shortest = min((own for own in searches if own.receiver is None), key=lambda own: own.stages)
    for search in sorted(ready, key=lambda own: own.stages) or [shortest]:
        search.publish(patience)
