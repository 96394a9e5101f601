"""The planner "auto": hands out the search's jobs, publishes what they find, and knows when to end.

Everything but the time limit goes by counted work, so a run repeats on any number of workers.
"""

import math
import os
from collections import deque

from decpomdp_envs import InputError
from decpomdp_envs.errors import whole_number
from decpomdp_envs.seeding import Stream, generator
from planners.monitor import Monitor
from planners.rscpi.dynamics import reduce_model
from planners.search import endless, windows
from planners.search.finite import FiniteLevel
from planners.search.jobs import Job, Level
from planners.search.ladder import Ladder, spaces_for
from planners.search.memory import resized
from planners.search.periodic import PeriodicLevel
from planners.search.plans import Space, choices_of
from planners.task import Task
from planners.workers import Workers

# Work is counted in operations on lanes. A recent core does about 3e9 a second.
_MOST_WORK = 6e10  # with no time limit
_PATIENT_ROUNDS = 500  # how much is tried without a gain before the search ends
_TIME_LIMIT_PATIENCE = 40  # how many times longer it tries when the user has set a time limit
_FEWEST_JOBS = 12
_MOST_PENDING = 32
_PUBLISHING_WORK = 1.5e6  # a stage; it keeps exact evaluation to a small share of the time


def plan(task: Task, monitor: Monitor) -> None:
    """Offer ever better controllers."""
    task.require_options_among("auto", ("period",))
    search = _Search(task, monitor)
    with Workers(task, monitor) as workers:
        try:
            search.run(workers)
        except KeyboardInterrupt:
            search.finish(workers)
            raise
        search.finish(workers)


def _kind_of_search(task: Task) -> tuple[type[Level], int]:
    """The kind of level that the task calls for, and the number of stages that it plans."""
    if task.options.get("period") is None:
        if isinstance(task.horizon, int):
            return FiniteLevel, task.horizon
        return endless.EndlessLevel, endless.lookahead(task.model.discount)
    period = whole_number(task.options["period"], "the period")
    if task.horizon != math.inf:
        raise InputError("the option 'period' is for endless tasks; use horizon inf, or drop it")
    if task.initial is not None and (task.initial.stages, task.initial.loop_to) != (period, 0):
        raise InputError(
            f"the initial controller does not have period {period}: it has {task.initial.stages} "
            f"stages and loops to stage {task.initial.loop_to}; drop it, or the option 'period'"
        )
    return PeriodicLevel, period


class _Search:
    def __init__(self, task: Task, monitor: Monitor) -> None:
        self._task, self._monitor = task, monitor
        kind, self._stages = _kind_of_search(task)
        dynamics = reduce_model(task.model, mean_rewards=True)
        spaces = spaces_for(dynamics, self._stages, task.memory)
        rng = generator(task.seed, Stream.PLANNER)
        weight = task.horizon if dynamics.discount == 1 else 1 / (1 - dynamics.discount)
        weight = min(weight, task.horizon)
        tie = weight * (endless.TOLERANCE if task.horizon == math.inf else 1e-12)
        levels = [kind(space, self._stages, rng) for space in spaces]
        self._ladder = Ladder(levels, tie, top_was_asked=task.memory is not None)
        self._pending: deque[Job] = deque()
        self._jobs, self._work = 0, 0.0
        self._published: tuple[Level | None, float] = (None, -math.inf)
        self._published_at = -math.inf
        self._last_gain = (0.0, -math.inf)  # the work done by then, and the value
        self._notable = max(tie, 1e-9 * weight)
        self._round = windows.typical_operations(spaces[min(1, len(spaces) - 1)], self._stages)

    def run(self, workers: Workers) -> None:
        if self._task.initial is not None:
            self._start_from_initial()
        shared = {level: workers.share(level.space) for level in self._ladder.levels}
        while not self._is_done():
            # Early results change what is worth trying next, and late ones seldom do.
            while len(self._pending) < min(3 + self._jobs // 16, _MOST_PENDING):
                level, job = self._ladder.next_job()
                workers.submit(job.function, shared[level], *job.arguments, needs=job.needs)
                self._pending.append(job)
                self.__dict__.setdefault("kinds", deque()).append(
                    (self._ladder.last_kind, level.space.memory)
                )
            if (result := workers.next_result()) is None:
                return
            job = self._pending.popleft()
            job.absorb(result)
            self._jobs, self._work = self._jobs + 1, self._work + job.operations
            kind = self.kinds.popleft()
            if (value := self._ladder.leader.value) > self._last_gain[1] + self._notable:
                self._last_gain = (self._work, value)
                if os.environ.get("SEARCH_LOG"):
                    from planners.rscpi.dynamics import true_value

                    print(
                        f"{self._monitor.seconds():6.2f} job {self._jobs} work {self._work / 1e9:.2f} {kind} {true_value(self._ladder.leader.space.dynamics, value, self._stages):.7f}"
                    )
            if value > -math.inf and self._work >= self._published_at + self._publishing_work():
                self._publish()

    def finish(self, workers: Workers) -> None:
        """Publish the best plan. Jobs that were cut short count only if there is nothing else."""
        if self._ladder.leader.value == -math.inf:
            for job, result in zip(self._pending, workers.unfinished_results(), strict=False):
                if result is not None:
                    job.absorb(result)
        workers.halt()
        self._publish()

    def _start_from_initial(self) -> None:
        initial = self._task.initial
        assert initial is not None
        for level in self._ladder.levels:
            if all(map(int.__le__, initial.memory, level.space.memory)):
                own = Space(level.space.dynamics, initial.memory)
                level.admit(resized(choices_of(initial, self._stages), own, level.space.memory))
                return

    def _is_done(self) -> bool:
        gained_at, value = self._last_gain
        if self._jobs < _FEWEST_JOBS or value == -math.inf:
            return False
        idle, patience = self._work - gained_at, max(_PATIENT_ROUNDS * self._round, 2 * gained_at)
        if self._monitor.time_limit is not None:
            return idle >= _TIME_LIMIT_PATIENCE * patience
        return idle >= min(patience, _MOST_WORK / 2) or self._work >= _MOST_WORK

    def _publishing_work(self) -> float:
        return _PUBLISHING_WORK * self._stages * (3 if self._task.horizon == math.inf else 1)

    def _publish(self) -> None:
        leader, (last, last_value) = self._ladder.leader, self._published
        if leader is last and leader.value <= last_value + self._ladder.tie:
            return
        choices, memory, loop_to = leader.outcome()
        space = Space(leader.space.dynamics, self._task.memory or memory)
        choices = resized(choices, leader.space, space.memory)
        self._monitor.settings.update(jobs_done=self._jobs, operations=self._work)
        self._monitor.offer(space.controller(choices, self._task.model, loop_to), self._jobs)
        self._published, self._published_at = (leader, leader.value), self._work
