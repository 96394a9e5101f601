"""Annealing over one horizon: its memory sizes, and what of it the monitor has seen."""

import math

from decpomdp_envs import Controller
from planners.runtime.budget import OPERATIONS, heed_deadline
from planners.runtime.monitor import Monitor, Ranked
from planners.runtime.task import Task
from planners.tabular.rscpi.reduction import ReducedModel
from planners.tabular.search import infinite
from planners.tabular.search.job_sampler import JobSampler
from planners.tabular.search.level import Level
from planners.tabular.search.levels import MemoryLevels, spaces_for
from planners.tabular.search.memory import resized
from planners.tabular.search.plans import Space, choices_of

_TIE = 1e-12  # as a share of the best plan's magnitude
_PUBLISHING_OPERATIONS = 2e6  # a stage; it keeps exact evaluation to a small share of the time


class Annealer(MemoryLevels):
    """Levels of one `kind`, whose plans have this many `stages`."""

    def __init__(
        self, task: Task, reduced: ReducedModel, kind: type[Level], stages: int, sampler: JobSampler
    ) -> None:
        spaces = spaces_for(reduced, stages, task.shape.memory)
        levels = [kind(space, stages, sampler) for space in spaces]
        tolerance = infinite.TOLERANCE if task.horizon == math.inf else _TIE
        super().__init__(levels, tolerance, top_was_asked=task.shape.memory is not None)
        self.stages = stages
        self._task = task
        self._published_level: Level | None = None
        self._published_value = -math.inf
        self._published_at = -math.inf  # the work that had been done then
        if task.initial is not None:
            self.adopt_controller(task.initial)

    @property
    def has_plan(self) -> bool:
        """Whether it has anything to publish."""
        return self.leader.value > -math.inf

    def adopt_controller(self, controller: Controller) -> None:
        """Take up a controller's likeliest choices, if some level has the memory for them."""
        if (level := self.level_for(controller.memory)) is not None:
            space = Space(level.space.reduced, controller.memory)
            self.adopt(choices_of(controller, self.stages), space, controller.memory)

    def is_due(self, work: float) -> bool:
        """Whether the search has done enough since it last published."""
        a_stage = max(_PUBLISHING_OPERATIONS, self.leader.space.cost.operations_a_stage)
        return self.has_plan and work >= self._published_at + a_stage * self.stages / OPERATIONS

    def publish(self, monitor: Monitor, work: float) -> None:
        """Offer the best plan if it is new. The more `work` was done, the longer this may take."""
        leader = self.leader
        if leader is self._published_level and leader.value <= self._published_value + self.tie:
            return
        self._offer(leader, monitor, work)
        self._published_level = leader
        self._published_value = leader.value
        self._published_at = work

    def offer_within(self, memory: int, monitor: Monitor, work: float) -> Ranked | None:
        """Offer the best plan with at most this much memory, and return it with its rank."""
        levels = (level for level in self.levels if max(level.space.memory) <= memory)
        level = max(levels, key=lambda level: level.value)
        return self._offer(level, monitor, work) if level.value > -math.inf else None

    def _offer(self, level: Level, monitor: Monitor, work: float) -> Ranked | None:
        with monitor.offering():
            heed_deadline()
            choices, memory, loop_to = level.best_plan(OPERATIONS * work)
            space = Space(level.space.reduced, self._task.shape.memory or memory)
            choices = resized(choices, level.space, space.memory)
            controller = space.controller(choices, self._task.model, loop_to)
            return Ranked(monitor.offer(controller, monitor.tally.jobs), controller)
        return None
