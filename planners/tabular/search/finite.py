"""The search for a finite horizon at one memory size: the plans that it keeps, and its jobs."""

import itertools
import math
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Self

import numpy as np

from decpomdp_envs.sparse import Ints
from planners.tabular.search import recombination, windows
from planners.tabular.search.job_sampler import JobSampler
from planners.tabular.search.jobs import Job, Level, Offer, Outcome
from planners.tabular.search.memory import resized, tidied
from planners.tabular.search.plans import Plan, Space
from planners.tabular.search.recombination import Source
from planners.tabular.search.windows import Annealed, Round, Stretch, anneal_stretch

LONG = 160  # stages, beyond which good cycles come from the search of a shorter task
_SHORT = 24  # stages that one restart has a fair chance to get right
_STRETCH = 48  # the most stages that one job of windows works on
_WHOLE_BYTES = 1e8  # the most that a restart over a longer horizon may hold
_LINEAGES = 5
_LIBRARY = 24
_JOB_OPERATIONS = 1.5e8
_MOST_ROUNDS = 6
_RECOMBINED = 0  # the lineage of recombined and borrowed plans


class FiniteLevel(Level):
    """Keeps the latest plan of a few lineages, and a library of plans to recombine.

    A lineage is what windows have made of one restart. Keeping them apart gives a promising restart
    its turn, where a list of the best plans would fill with near copies of one.
    """

    def __init__(self, space: Space, stages: int, sampler: JobSampler) -> None:
        super().__init__(space, stages, sampler)
        self._plans: dict[int, Plan] = {}  # by lineage, best first
        self._new_lineage = itertools.count(_RECOMBINED + 1)
        self._library: deque[Source] = deque(maxlen=_LIBRARY)
        self._library_has_grown = False
        self._room = recombination.room_for_points(space, stages, found=0)
        self._learned = -math.inf
        self._resized: Plan | None = None  # the last borrowed plan

    @property
    def value(self) -> float:
        return self._best.value if self._plans else -math.inf

    @property
    def magnitude(self) -> float:
        return self._best.magnitude if self._plans else 0.0

    def offers(self, seeded: bool) -> dict[str, Offer]:
        space, horizon = self.space, self._stages
        typical = windows.typical_operations(space, horizon)
        local = 0.15 if horizon > LONG else 1.0  # these gain once, and a cycle at every repeat
        offers = {"restart": Offer(0.35 * local**2, typical, explores=True)}
        if horizon > _SHORT and space.batch_bytes(horizon) < _WHOLE_BYTES:
            offers["whole"] = Offer(0.05, windows.operations(space, Round(horizon, 24)), True)
        if self._plans or seeded:
            offers["windows"] = Offer(0.6 * local, typical / 4 + self._overhead(_STRETCH))
        if self._library_has_grown:
            # Short plans are of no use until they are recombined, so the first time is urgent.
            cost = recombination.operations(space, horizon, self._room)
            offers["recombine"] = Offer(0.15 / local, cost if "windows" in offers else 0.0)
        return offers

    def job(self, kind: str) -> Job:
        if kind == "recombine":
            return self._recombination()
        if kind == "windows":
            return self._windows()
        rng, longest = self._sampler.rng, min(self._stages, _SHORT)
        whole = kind == "whole" or (self._stages <= _SHORT and rng.random() < 6 / self._stages)
        stages = self._stages if whole else int(rng.integers(longest // 4 + 1, longest + 1))
        return self._annealing(Stretch(0, stages), [self._sampler.restart(stages)], self._restarted)

    def admit(self, choices: Ints) -> None:
        self._add_to_library(Source.whole(choices))
        if len(choices) == self._stages:
            self._keep(Plan(self.space, choices), next(self._new_lineage))

    def borrow(self, other: Self) -> None:
        self._resized = Plan(
            self.space, resized(tidied(other._best)[0], other.space, self.space.memory)
        )
        self._add_to_library(Source.whole(self._resized.choices))
        self._keep(self._resized, _RECOMBINED)

    def learn_from(self, lower: Self) -> None:
        if lower.value > self._learned:
            self._learned = lower.value
            self._add_to_library(
                Source.whole(resized(lower._best.choices, lower.space, self.space.memory))
            )

    def memory_used(self) -> tuple[int, ...]:
        return tidied(self._best)[1]

    def outcome(self, work: float = 0.0) -> Outcome:
        if self._plans:
            return Outcome(*tidied(self._best), None)
        short = self._library[0].choices if self._library else np.zeros(1, dtype=np.int64)
        repeated = np.resize(short, (self._stages, self.space.situations))
        return Outcome(repeated, self.space.memory, None)

    @property
    def _best(self) -> Plan:
        return next(iter(self._plans.values()))

    def _add_to_library(self, source: Source) -> None:
        self._library.appendleft(source)
        self._library_has_grown = True

    def _keep(self, plan: Plan, lineage: int) -> None:
        """A plan that ties with an older one takes its place, so that the search can drift."""
        value = plan.value
        tie = 1e-12 * plan.magnitude
        if lineage in self._plans and self._plans[lineage].value > value + tie:
            return
        others = {key: old for key, old in self._plans.items() if abs(old.value - value) > tie}
        ranked = sorted((others | {lineage: plan}).items(), key=lambda item: -item[1].value)
        self._plans = dict(ranked[: _LINEAGES if self._stages <= _STRETCH else 1])

    def _restarted(self, result: Annealed) -> None:
        self._sampler.remember(result.temperatures)
        self.admit(result.choices)

    def _recombination(self) -> Job:
        self._library_has_grown = False
        space, horizon = self.space, self._stages
        sources = [Source.whole(self._best.choices)] if self._plans else []
        arguments = ([*sources, *self._library], horizon, self._room, self._sampler.seed())

        def absorb(result: tuple[Ints, int]) -> None:
            choices, found = result
            self._room = recombination.room_for_points(space, horizon, found)
            self._keep(Plan(space, choices), _RECOMBINED)

        work = recombination.operations(space, horizon, self._room)
        return Job(recombination.recombine, arguments, work, 3 * space.plan_bytes(horizon), absorb)

    def _windows(self) -> Job:
        rng = self._sampler.rng
        rank = 0 if rng.random() < 0.5 else rng.integers(len(self._plans))
        lineage, parent = list(self._plans.items())[rank]
        start, stages = self._sampler.stretch(self._stages, _STRETCH, self.space.reduced.discount)
        ends = (parent.occupancy[start], parent.values[start + stages])
        choices = parent.choices[start : start + stages]
        stretch = Stretch(start, stages, choices, *ends, is_resized=parent is self._resized)
        return self._annealing(stretch, [], partial(self._insert_stretch, lineage, parent, start))

    def _insert_stretch(self, lineage: int, parent: Plan, start: int, result: Annealed) -> None:
        """Put a stretch back into its parent, or into the plan that has since taken its place."""
        stretch, end = result.choices, start + len(result.choices)
        weight = self.space.reduced.discount**start
        successor = self._plans.get(lineage, self._best)
        gains = {target: target.gain(stretch, start) for target in (parent, successor)}
        target = max(gains, key=lambda target: target.value + weight * gains[target])
        if gains[target] >= 0:
            choices = np.concatenate((target.choices[:start], stretch, target.choices[end:]))
            plan = Plan(self.space, choices)
            self._keep(plan, lineage)
            if gains[target] > 0:
                self._add_to_library(Source.change(target, plan))

    def _annealing(
        self, stretch: Stretch, rounds: list[Round], absorb: Callable[[Annealed], None]
    ) -> Job:
        """Add rounds of windows until the job is worth handing out."""
        overhead = self._overhead(stretch.stages)
        work = sum(windows.operations(self.space, own) for own in rounds)
        while len(rounds) < _MOST_ROUNDS and work < max(_JOB_OPERATIONS, 2 * overhead):
            rounds.append(self._sampler.window(stretch.stages, max(self.space.memory) > 1))
            work += windows.operations(self.space, rounds[-1])
        needs = 3 * self.space.batch_bytes(max(own.stages for own in rounds))
        arguments = (stretch, rounds, self._sampler.good_temperatures, self._sampler.seed())
        return Job(anneal_stretch, arguments, work + overhead, needs, absorb)

    def _overhead(self, stages: int) -> float:
        """The work of polishing a stretch, and of tracing the plan that it has changed."""
        return (min(stages, self._stages) + 0.1 * self._stages) * self.space.cost.operations_a_stage
