"""The search for a finite horizon at one memory size: the plans that it keeps, and its jobs.

The moves make up for each other. A *restart* anneals from random rules, and so can find a new
convention, but it must get all its stages right at once. *Windows* anneal a few stages of a known
plan again, which mends one fault at a time. *Recombination* strings the stages of known plans
together, so that short restarts and local gains serve a horizon of any length.
"""

import itertools
import math
from collections import deque
from collections.abc import Iterator
from functools import partial
from typing import Self

import numpy as np

from decpomdp_envs.sparse import Ints
from planners.search.moves import Job, Steps, result_of
from planners.tabular.search import recombination, windows
from planners.tabular.search.job_sampler import JobSampler
from planners.tabular.search.level import FinalPlan, Level, LevelMove
from planners.tabular.search.memory import resized, tidied
from planners.tabular.search.plans import Space, TracedPlan
from planners.tabular.search.recombination import Source
from planners.tabular.search.windows import Annealed, Round, Stretch, anneal_stretch

_LONG = 160  # stages, beyond which a plan is mostly repeated cycles
_SHORT = 24  # stages that one restart has a fair chance to get right
_STRETCH = 48  # the most stages that one job of windows works on
_WHOLE_BYTES = 1e8  # the most that a restart over a longer horizon may hold
_LINEAGES = 5  # over a longer horizon than one stretch, windows can keep up only one
_LIBRARY = 24  # plans; the points of a recombination seldom reach further back
_JOB_OPERATIONS = 1.5e8  # a smaller job would cost more to hand out than to do
_MOST_ROUNDS = 6  # of one job
_LOCAL_ON_LONG = 0.15  # there a restart or a window gains once, and a cycle at every repeat
_GROWING_STEPS, _GROWING_POINTS = 3, 128  # the recombinations that make a rival of a restart
_RECOMBINED = 0  # the lineage of recombined and borrowed plans


class FiniteLevel(Level):
    """Keeps the latest plan of a few lineages, and a library of plans to recombine.

    A lineage is what windows have made of one restart. Keeping them apart gives a promising restart
    its turn, where a list of the best plans would fill with near copies of one.
    """

    def __init__(self, space: Space, stages: int, sampler: JobSampler) -> None:
        super().__init__(space, stages, sampler)
        self._plans: dict[int, TracedPlan] = {}  # by lineage, best first
        self._new_lineage = itertools.count(_RECOMBINED + 1)
        self._library: deque[Source] = deque(maxlen=_LIBRARY)
        self._library_has_grown = False
        self._room = recombination.room_for_points(space, stages, found=0)
        self._learned = -math.inf  # the best value that was taken from the level below
        self._resized: TracedPlan | None = None  # the last borrowed plan

    @property
    def value(self) -> float:
        return self._best.value if self._plans else -math.inf

    @property
    def magnitude(self) -> float:
        return self._best.magnitude if self._plans else 0.0

    def moves(self, has_plan: bool, is_stalled: bool) -> Iterator[LevelMove]:
        space = self.space
        horizon = self._stages
        has_plan = has_plan or bool(self._plans)
        typical = windows.typical_operations(space, horizon)
        local = _LOCAL_ON_LONG if horizon > _LONG else 1.0
        if is_stalled and horizon > _STRETCH:
            cost = typical + _GROWING_STEPS * recombination.operations(space, horizon, self._room)
            yield LevelMove("restart", self._grow_rival, 0.8 * local, cost, explores=True)
        else:
            yield LevelMove("restart", self._restart_short, 0.35 * local, typical, explores=True)
        if horizon > _SHORT and space.batch_bytes(horizon) < _WHOLE_BYTES:
            cost = windows.operations(space, Round(horizon, 24))
            restart = partial(self._restart, horizon)
            yield LevelMove("long restart", restart, 0.05, cost, explores=True)
        if has_plan:
            cost = typical / 4 + self._overhead(_STRETCH)
            yield LevelMove("windows", self._anneal_windows, 0.6 * local, cost)
        if self._library_has_grown:
            # Short plans are of no use until they are recombined, so the first time is urgent.
            cost = recombination.operations(space, horizon, self._room) if has_plan else 0.0
            yield LevelMove("recombination", self._recombine, 0.15 / local, cost)

    def admit(self, choices: Ints) -> None:
        self._add_to_library(Source.whole(choices))
        if len(choices) == self._stages:
            self._keep(TracedPlan(self.space, choices), next(self._new_lineage))

    def borrow(self, other: Self) -> None:
        choices, _ = tidied(other._best)
        self._resized = TracedPlan(self.space, resized(choices, other.space, self.space.memory))
        self._add_to_library(Source.whole(self._resized.choices))
        self._keep(self._resized, _RECOMBINED)

    def learn_from(self, lower: Self) -> None:
        if lower.value > self._learned:
            self._learned = lower.value
            choices = resized(lower._best.choices, lower.space, self.space.memory)
            self._add_to_library(Source.whole(choices))

    def memory_used(self) -> tuple[int, ...]:
        return tidied(self._best)[1]

    def best_plan(self, work: float = 0.0) -> FinalPlan:
        if self._plans:
            return FinalPlan(*tidied(self._best), None)
        short = self._library[0].choices if self._library else np.zeros(1, dtype=np.int64)
        repeated = np.resize(short, (self._stages, self.space.situations))
        return FinalPlan(repeated, self.space.memory, None)

    @property
    def _best(self) -> TracedPlan:
        return next(iter(self._plans.values()))

    def _add_to_library(self, source: Source) -> None:
        self._library.appendleft(source)
        self._library_has_grown = True

    def _keep(self, plan: TracedPlan, lineage: int) -> None:
        """A plan that ties with an older one takes its place, so that the search can drift."""
        value = plan.value
        tie = 1e-12 * plan.magnitude
        if lineage in self._plans and self._plans[lineage].value > value + tie:
            return
        others = {key: old for key, old in self._plans.items() if abs(old.value - value) > tie}
        ranked = sorted((others | {lineage: plan}).items(), key=lambda pair: -pair[1].value)
        self._plans = dict(ranked[: _LINEAGES if self._stages <= _STRETCH else 1])

    def _restart_short(self) -> Steps[float]:
        """Over the whole of a short horizon, or over a few stages that recombination lengthens."""
        rng = self._sampler.rng
        longest = min(self._stages, _SHORT)
        if self._stages <= _SHORT and rng.random() < 6 / self._stages:
            return self._restart(self._stages)
        return self._restart(int(rng.integers(longest // 4 + 1, longest + 1)))

    def _restart(self, stages: int) -> Steps[float]:
        job, operations = self._annealing(Stretch(0, stages), [self._sampler.restart(stages)])
        found: Annealed = yield from result_of(job)
        self._sampler.remember(found.temperatures)
        self.admit(found.choices)
        return operations

    def _recombine(self) -> Steps[float]:
        room = self._room
        self._library_has_grown = False
        choices, points = yield from self._recombined([*self._best_source(), *self._library], room)
        self._room = recombination.room_for_points(self.space, self._stages, points)
        self._keep(TracedPlan(self.space, choices), _RECOMBINED)
        return recombination.operations(self.space, self._stages, room)

    def _grow_rival(self) -> Steps[float]:
        """Lengthen a short restart on its own, and only then recombine it with the best plan.

        A long plan has one lineage, which may have settled on a poor cycle or phase. Beside it a
        short restart never wins, since its rules suit only the occupancies of the first stages.
        Each recombination polishes the rival for the occupancies that it really meets.
        """
        space = self.space
        stages = int(self._sampler.rng.integers(_SHORT // 2, _SHORT + 1))
        job, operations = self._annealing(Stretch(0, stages), [self._sampler.restart(stages)])
        found: Annealed = yield from result_of(job)
        self._sampler.remember(found.temperatures)
        short = Source.whole(found.choices)
        sources = [short]
        room = min(self._room, _GROWING_POINTS)
        for _ in range(_GROWING_STEPS):
            choices, points = yield from self._recombined(sources, room)
            sources = [Source.whole(choices), short]
            operations += recombination.operations(space, self._stages, points)
        choices, points = yield from self._recombined([*self._best_source(), *sources], 2 * room)
        self._keep(TracedPlan(space, choices), _RECOMBINED)
        return operations + recombination.operations(space, self._stages, points)

    def _best_source(self) -> list[Source]:
        return [Source.whole(self._best.choices)] if self._plans else []

    def _recombined(self, sources: list[Source], room: int) -> Steps[tuple[Ints, int]]:
        arguments = (sources, self._stages, room, self._sampler.seed())
        needs = 3 * self.space.plan_bytes(self._stages)
        return result_of(Job(recombination.recombine, self.space, arguments, needs))

    def _anneal_windows(self) -> Steps[float]:
        rng = self._sampler.rng
        rank = 0 if rng.random() < 0.5 else rng.integers(len(self._plans))
        lineage, parent = list(self._plans.items())[rank]
        start, stages = self._sampler.stretch(self._stages, _STRETCH, self.space.reduced.discount)
        ends = (parent.occupancy[start], parent.values[start + stages])
        choices = parent.choices[start : start + stages]
        stretch = Stretch(start, stages, choices, *ends, is_resized=parent is self._resized)
        job, operations = self._annealing(stretch, [])
        found: Annealed = yield from result_of(job)
        self._insert(found.choices, start, parent, lineage)
        return operations

    def _insert(self, stretch: Ints, start: int, parent: TracedPlan, lineage: int) -> None:
        """Put a stretch back into its parent, or into the plan that has since taken its place."""
        end = start + len(stretch)
        weight = self.space.reduced.discount**start
        successor = self._plans.get(lineage, self._best)
        gains = {target: target.gain(stretch, start) for target in (parent, successor)}
        target = max(gains, key=lambda target: target.value + weight * gains[target])
        if gains[target] >= 0:
            choices = np.concatenate((target.choices[:start], stretch, target.choices[end:]))
            plan = TracedPlan(self.space, choices)
            self._keep(plan, lineage)
            if gains[target] > 0:
                self._add_to_library(Source.change(target, plan))

    def _annealing(self, stretch: Stretch, rounds: list[Round]) -> tuple[Job, float]:
        """Add rounds of windows until the job is worth handing out. Also returns its operations."""
        overhead = self._overhead(stretch.stages)
        operations = sum(windows.operations(self.space, round_) for round_ in rounds)
        while len(rounds) < _MOST_ROUNDS and operations < max(_JOB_OPERATIONS, 2 * overhead):
            rounds.append(self._sampler.window(stretch.stages, max(self.space.memory) > 1))
            operations += windows.operations(self.space, rounds[-1])
        needs = 3 * self.space.batch_bytes(max(round_.stages for round_ in rounds))
        arguments = (stretch, rounds, self._sampler.good_temperatures, self._sampler.seed())
        return Job(anneal_stretch, self.space, arguments, needs), operations + overhead

    def _overhead(self, stages: int) -> float:
        """The work of polishing a stretch, and of tracing the plan that it has changed."""
        return (min(stages, self._stages) + 0.1 * self._stages) * self.space.cost.operations_a_stage
