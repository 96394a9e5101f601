"""The search for a finite horizon at one memory size: the plans that it keeps, and its jobs."""

import itertools
import math
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Self

import numpy as np

from decpomdp_envs.sparse import Ints
from planners.search import recombination, windows
from planners.search.draws import Draws
from planners.search.jobs import Job, Level, Offer, Outcome
from planners.search.memory import resized, tidied
from planners.search.plans import Plan, Space
from planners.search.recombination import Source
from planners.search.windows import Annealed, Round, Stretch, anneal_stretch

LONG = 160  # stages, beyond which good cycles come from the search of a shorter task
_SHORT = 24  # stages that one restart has a fair chance to get right
_STRETCH = 48  # the most stages that one job of windows works on
_WHOLE_BYTES = 1e8  # the most that a restart over a longer horizon may hold
_LINEAGES = 5
_LIBRARY = 24
_JOB_OPERATIONS = 1.5e8
_MOST_ROUNDS = 6
_HYBRID = 0  # the lineage of recombined and borrowed plans


class FiniteLevel(Level):
    """Keeps the latest plan of a few lineages, and a library of plans to recombine.

    A lineage is what windows have made of one restart. Keeping them apart gives a promising restart
    its turn, where a list of the best plans would fill with near copies of one.
    """

    def __init__(self, space: Space, stages: int, draws: Draws) -> None:
        super().__init__(space, stages, draws)
        self._plans: dict[int, Plan] = {}  # by lineage, best first
        self._new_lineage = itertools.count(_HYBRID + 1)
        self._library: deque[Source] = deque(maxlen=_LIBRARY)
        self._has_news = False
        self._room = recombination.room_for_points(space, stages, found=0)
        self._learned = -math.inf
        self._rough: Plan | None = None  # the last borrowed plan

    @property
    def value(self) -> float:
        return self._best.value if self._plans else -math.inf

    def offers(self, seeded: bool) -> dict[str, Offer]:
        space, horizon = self.space, self._stages
        typical = windows.typical_operations(space, horizon)
        local = 0.15 if horizon > LONG else 1.0  # these gain once, and a cycle at every repeat
        offers = {"restart": Offer(0.35 * local**2, typical, explores=True)}
        if horizon > _SHORT and space.batch_bytes(horizon) < _WHOLE_BYTES:
            offers["whole"] = Offer(0.05, windows.operations(space, Round(horizon, 24)), True)
        if self._plans or seeded:
            offers["windows"] = Offer(0.6 * local, typical / 4 + self._upkeep(_STRETCH))
        if self._has_news:
            # Short plans are of no use until they are recombined, so the first time is urgent.
            cost = recombination.operations(space, horizon, self._room)
            offers["recombine"] = Offer(0.15 / local, cost if "windows" in offers else 0.0)
        return offers

    def job(self, kind: str) -> Job:
        if kind == "recombine":
            return self._recombination()
        if kind == "windows":
            return self._windows()
        rng, longest = self._draws.rng, min(self._stages, _SHORT)
        whole = kind == "whole" or (self._stages <= _SHORT and rng.random() < 6 / self._stages)
        stages = self._stages if whole else int(rng.integers(longest // 4 + 1, longest + 1))
        return self._annealing(Stretch(0, stages), [self._draws.restart(stages)], self._restarted)

    def admit(self, choices: Ints) -> None:
        self._shelve(Source.whole(choices))
        if len(choices) == self._stages:
            self._keep(Plan(self.space, choices), next(self._new_lineage))

    def borrow(self, other: Self) -> None:
        self._rough = Plan(
            self.space, resized(tidied(other._best)[0], other.space, self.space.memory)
        )
        self._shelve(Source.whole(self._rough.choices))
        self._keep(self._rough, _HYBRID)

    def learn_from(self, lower: Self) -> None:
        if lower.value > self._learned:
            self._learned = lower.value
            self._shelve(Source.whole(resized(lower._best.choices, lower.space, self.space.memory)))

    def memory_used(self) -> tuple[int, ...]:
        return tidied(self._best)[1]

    def outcome(self) -> Outcome:
        if self._plans:
            return Outcome(*tidied(self._best), None)
        short = self._library[0].choices if self._library else np.zeros(1, dtype=np.int64)
        repeated = np.resize(short, (self._stages, self.space.situations))
        return Outcome(repeated, self.space.memory, None)

    @property
    def _best(self) -> Plan:
        return next(iter(self._plans.values()))

    def _shelve(self, source: Source) -> None:
        self._library.appendleft(source)
        self._has_news = True

    def _keep(self, plan: Plan, lineage: int) -> None:
        """A plan that ties with an older one takes its place, so that the search can drift."""
        value = plan.value
        tie = 1e-12 * (1 + abs(value))
        if lineage in self._plans and self._plans[lineage].value > value + tie:
            return
        others = {key: old for key, old in self._plans.items() if abs(old.value - value) > tie}
        ranked = sorted((others | {lineage: plan}).items(), key=lambda item: -item[1].value)
        self._plans = dict(ranked[: _LINEAGES if self._stages <= _STRETCH else 1])

    def _restarted(self, result: Annealed) -> None:
        self._draws.favour(result.temperatures)
        self.admit(result.choices)

    def _recombination(self) -> Job:
        self._has_news = False
        space, horizon = self.space, self._stages
        sources = [Source.whole(self._best.choices)] if self._plans else []
        arguments = ([*sources, *self._library], horizon, self._room, self._draws.seed())

        def absorb(result: tuple[Ints, int]) -> None:
            choices, found = result
            self._room = recombination.room_for_points(space, horizon, found)
            self._keep(Plan(space, choices), _HYBRID)

        work = recombination.operations(space, horizon, self._room)
        return Job(recombination.recombine, arguments, work, 3 * space.plan_bytes(horizon), absorb)

    def _windows(self) -> Job:
        rng = self._draws.rng
        rank = 0 if rng.random() < 0.5 else rng.integers(len(self._plans))
        lineage, parent = list(self._plans.items())[rank]
        start, stages = self._draws.stretch(self._stages, _STRETCH, self.space.dynamics.discount)
        ends = (parent.occupancy[start], parent.values[start + stages])
        choices = parent.choices[start : start + stages]
        stretch = Stretch(start, stages, choices, *ends, is_rough=parent is self._rough)
        return self._annealing(stretch, [], partial(self._graft, lineage, parent, start))

    def _graft(self, lineage: int, parent: Plan, start: int, result: Annealed) -> None:
        """Put a stretch back into its parent, or into the plan that has since taken its place."""
        stretch, end = result.choices, start + len(result.choices)
        weight = self.space.dynamics.discount**start
        heir = self._plans.get(lineage, self._best)
        gains = {host: host.gain(stretch, start) for host in (parent, heir)}
        host = max(gains, key=lambda host: host.value + weight * gains[host])
        if gains[host] >= 0:
            choices = np.concatenate((host.choices[:start], stretch, host.choices[end:]))
            plan = Plan(self.space, choices)
            self._keep(plan, lineage)
            if gains[host] > 0:
                self._shelve(Source.change(host, plan))

    def _annealing(
        self, stretch: Stretch, rounds: list[Round], absorb: Callable[[Annealed], None]
    ) -> Job:
        """Add rounds of windows until the job is worth handing out."""
        upkeep = self._upkeep(stretch.stages)
        work = sum(windows.operations(self.space, own) for own in rounds)
        while len(rounds) < _MOST_ROUNDS and work < max(_JOB_OPERATIONS, 2 * upkeep):
            rounds.append(self._draws.window(stretch.stages, max(self.space.memory) > 1))
            work += windows.operations(self.space, rounds[-1])
        needs = 3 * self.space.batch_bytes(max(own.stages for own in rounds))
        arguments = (stretch, rounds, self._draws.favourites, self._draws.seed())
        return Job(anneal_stretch, arguments, work + upkeep, needs, absorb)

    def _upkeep(self, stages: int) -> float:
        """The work of polishing a stretch, and of tracing the plan that it has changed."""
        return (min(stages, self._stages) + 0.1 * self._stages) * self.space.cost.operations_a_stage
