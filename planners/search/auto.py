"""The planner "auto": hands out the search's jobs, and publishes what they find."""

import math
from collections import deque

from decpomdp_envs import Controller, InputError
from decpomdp_envs.errors import whole_number
from decpomdp_envs.seeding import Stream, generator
from planners.monitor import Monitor
from planners.rscpi.batch import tables_of
from planners.rscpi.dynamics import Dynamics, reduce_model, total_weight
from planners.search import endless, windows
from planners.search.draws import Draws
from planners.search.finite import LONG, FiniteLevel
from planners.search.jobs import Job, Level
from planners.search.ladder import Ladder, spaces_for
from planners.search.memory import resized
from planners.search.patience import Patience
from planners.search.periodic import PeriodicLevel, anneal_mixture
from planners.search.plans import Space, choices_of
from planners.task import Task
from planners.workers import Workers

_TIE, _NOTABLE = 1e-12, 1e-9  # shares of the widest possible gap in value
_MOST_PENDING = 32
_PUBLISHING_WORK = 2e6  # a stage; it keeps exact evaluation to a small share of the time


def check(task: Task) -> None:
    """Refuse options that do not suit the planner or the task."""
    task.require_options_among("auto", ("period",))
    _kinds_of_search(task)


def plan(task: Task, monitor: Monitor) -> None:
    """Offer ever better controllers."""
    kinds = _kinds_of_search(task)
    dynamics = reduce_model(task.model, mean_rewards=True)
    draws = Draws(generator(task.seed, Stream.PLANNER))
    tracks = [_Track(task, monitor, dynamics, kind, stages, draws) for kind, stages in kinds]
    if isinstance(task.horizon, int) and task.horizon > LONG:
        tracks.append(_Track(task, monitor, dynamics, FiniteLevel, LONG // 2, draws))
        tracks[1].client = tracks[0]
    patience = Patience(tracks[0].round_operations, task.horizon, monitor.time_limit is not None)
    pending: deque[tuple[_Track, Job]] = deque()
    with Workers(task, monitor) as workers:
        try:
            if task.options.get("period") is not None:
                monitor.settings["period"] = period = kinds[0][1]
                _offer_mixture(task, monitor, dynamics, period, draws, workers)
            if not monitor.timed_out:
                _search(tracks, patience, pending, workers)
        except KeyboardInterrupt:
            _finish(tracks, patience, pending, workers)
            raise
        _finish(tracks, patience, pending, workers)


def _kinds_of_search(task: Task) -> list[tuple[type[Level], int]]:
    """The kinds of level that the task calls for, each with the number of stages that it plans."""
    if task.options.get("period") is None:
        if isinstance(task.horizon, int):
            return [(FiniteLevel, task.horizon)]
        return [(endless.EndlessLevel, endless.lookahead(task.model.discount)), (PeriodicLevel, 1)]
    period = whole_number(task.options["period"], "the period")
    if task.horizon != math.inf:
        raise InputError("the option 'period' is for endless tasks; use horizon inf, or drop it")
    if task.initial is not None and (task.initial.stages, task.initial.loop_to) != (period, 0):
        raise InputError(
            f"the initial controller does not have period {period}: it has {task.initial.stages} "
            f"stages and loops to stage {task.initial.loop_to}; drop it, or the option 'period'"
        )
    return [(PeriodicLevel, period)]


class _Track:
    """One kind of search over all memory sizes, and what of it the monitor has seen."""

    def __init__(
        self,
        task: Task,
        monitor: Monitor,
        dynamics: Dynamics,
        kind: type[Level],
        stages: int,
        draws: Draws,
    ) -> None:
        self._task, self._monitor, self._stages = task, monitor, stages
        spaces = spaces_for(dynamics, stages, task.memory)
        weight = total_weight(dynamics.discount, task.horizon)
        tie = weight * (endless.TOLERANCE if task.horizon == math.inf else _TIE)
        levels = [kind(space, stages, draws) for space in spaces]
        self.ladder = Ladder(levels, tie, top_was_asked=task.memory is not None)
        self.round_operations = windows.typical_operations(spaces[:2][-1], stages)
        self._notable, self._noted = max(tie, _NOTABLE * weight), -math.inf
        self._published: tuple[Level | None, float] = (None, -math.inf)
        self._published_at = -math.inf
        if (initial := task.initial) is not None and self.ladder.home_of(initial.memory):
            own = Space(dynamics, initial.memory)
            self.ladder.adopt(choices_of(initial, stages), own, initial.memory)
        self.client: _Track | None = None  # if set, this track only supplies it with plans

    @property
    def has_plan(self) -> bool:
        """Whether it has anything to publish."""
        return self.client is None and self.ladder.leader.value > -math.inf

    def absorb(self, job: Job, result: object, patience: Patience) -> None:
        job.absorb(result)
        value = self.ladder.leader.value
        gained = value > self._noted + self._notable
        self._noted = value if gained else self._noted
        patience.count(job.operations, gained and self.client is None)
        if gained and self.client is not None:
            choices, used, _ = self.ladder.leader.outcome()
            self.client.ladder.adopt(choices, self.ladder.leader.space, used)
        if self.has_plan and patience.work >= self._published_at + _PUBLISHING_WORK * self._stages:
            self.publish(patience)

    def publish(self, patience: Patience) -> None:
        leader, (last, last_value) = self.ladder.leader, self._published
        if leader is last and leader.value <= last_value + self.ladder.tie:
            return
        choices, memory, loop_to = leader.outcome()
        space = Space(leader.space.dynamics, self._task.memory or memory)
        choices = resized(choices, leader.space, space.memory)
        self._monitor.settings.update(search_jobs=patience.jobs, operations=patience.work)
        self._monitor.offer(space.controller(choices, self._task.model, loop_to), patience.jobs)
        self._published, self._published_at = (leader, leader.value), patience.work


def _offer_mixture(
    task: Task, monitor: Monitor, dynamics: Dynamics, period: int, draws: Draws, workers: Workers
) -> None:
    """Chance helps only where both the stages and the memory are fixed."""
    if task.memory is not None:
        space = Space(dynamics, task.memory)
        workers.submit(anneal_mixture, space, period, draws.seed())
        if (rules := workers.next_result()) is not None:
            monitor.offer(Controller(tables_of(space, rules), loop_to=0, model=task.model), 0)


def _search(
    tracks: list[_Track], patience: Patience, pending: deque[tuple[_Track, Job]], workers: Workers
) -> None:
    shared = {level: workers.share(level.space) for own in tracks for level in own.ladder.levels}
    while not patience.is_over:
        # Early results change what is worth trying next, and late ones seldom do.
        while len(pending) < min(4 + patience.jobs // 32, _MOST_PENDING):
            track = min(tracks, key=lambda own: own.ladder.spent)
            level, job = track.ladder.next_job()
            workers.submit(job.function, shared[level], *job.arguments, needs=job.needs)
            pending.append((track, job))
        if (result := workers.next_result()) is None:
            return
        track, job = pending.popleft()
        track.absorb(job, result, patience)


def _finish(
    tracks: list[_Track], patience: Patience, pending: deque[tuple[_Track, Job]], workers: Workers
) -> None:
    """Publish the best plans. Jobs that were cut short count only if there is nothing else."""
    if not any(track.has_plan for track in tracks):
        for (_, job), result in zip(pending, workers.unfinished_results(), strict=False):
            if result is not None:
                job.absorb(result)
    workers.halt()
    for track in [track for track in tracks if track.has_plan] or tracks[:1]:
        track.publish(patience)
