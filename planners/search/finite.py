"""The search for a finite horizon at one memory size: the plans it keeps, and its jobs."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Self

import numpy as np

from decpomdp_envs.sparse import Ints
from planners.search import recombination, windows
from planners.search.jobs import Job, Level, Offer, Outcome
from planners.search.memory import resized, tidied
from planners.search.plans import Plan, Space
from planners.search.windows import Round, Stretch, anneal_stretch

_SHORT = 24  # stages that one restart has a fair chance to get right
_STRETCH = 48  # the most stages that one job of windows works on
_WINDOW = 20
_WHOLE_BYTES = 1e8  # the most that a restart over a longer horizon may hold
_POOL = 6
_LIBRARY = 24
_JOB_OPERATIONS = 1.5e8
_MOST_ROUNDS = 6


class FiniteLevel(Level):
    """Keeps plans for the whole horizon, best first, and a library of plans to recombine."""

    def __init__(self, space: Space, stages: int, rng: np.random.Generator) -> None:
        super().__init__(space, stages, rng)
        self._pool: list[Plan] = []
        self._library: deque[Ints] = deque(maxlen=_LIBRARY)
        self._has_news = False
        self._learned = -math.inf
        self._room = recombination.room_for_points(space, stages, found=0)

    @property
    def value(self) -> float:
        return self._pool[0].value if self._pool else -math.inf

    def offers(self, seeded: bool) -> dict[str, Offer]:
        space, horizon = self.space, self._stages
        typical = windows.typical_operations(space, horizon)
        offers = {"restart": Offer(0.2, typical)}
        if horizon > _SHORT and space.batch_bytes(horizon) < _WHOLE_BYTES:
            offers["whole"] = Offer(0.05, windows.operations(space, Round(horizon, 30)))
        if self._pool or seeded:
            offers["windows"] = Offer(0.6, typical / 4)
        if self._has_news:
            # Short plans are of no use until they are recombined, so the first time is urgent.
            cost = recombination.operations(space, horizon, self._room)
            offers["recombine"] = Offer(0.2, cost if "windows" in offers else 0.0)
        return offers

    def job(self, kind: str) -> Job:
        if kind == "recombine":
            return self._recombination()
        if kind == "windows":
            return self._windows()
        whole = kind == "whole" or (self._stages <= _SHORT and self._rng.random() < 0.8)
        longest = min(self._stages, _SHORT)
        stages = self._stages if whole else int(self._rng.integers(longest // 4 + 1, longest + 1))
        rounds = self._rounds(stages, [Round(stages, int(self._rng.choice([12, 24, 48])))])
        return self._annealing(Stretch(0, stages), rounds, self.admit)

    def admit(self, choices: Ints) -> None:
        self._library.appendleft(choices)
        self._has_news = True
        if len(choices) == self._stages:
            self._rank(Plan(self.space, choices))

    def borrow(self, other: Self) -> None:
        self.admit(resized(tidied(other._pool[0])[0], other.space, self.space.memory))

    def memory_used(self) -> tuple[int, ...]:
        return tidied(self._pool[0])[1]

    def learn_from(self, lower: Self) -> None:
        if lower.value > self._learned:
            self._learned, self._has_news = lower.value, True
            self._library.appendleft(
                resized(lower._pool[0].choices, lower.space, self.space.memory)
            )

    def outcome(self) -> Outcome:
        return Outcome(*tidied(self._best_or_improvised()), None)

    def _best_or_improvised(self) -> Plan:
        if self._pool:
            return self._pool[0]
        short = self._library[0] if self._library else np.zeros(1, dtype=np.int64)
        return Plan(self.space, np.resize(short, (self._stages, self.space.situations)))

    def _rank(self, plan: Plan) -> None:
        """A plan that ties with an older one takes its place, so that the search can drift."""
        value = plan.value
        tie = 1e-12 * (1 + abs(value))
        others = [old for old in self._pool if abs(old.value - value) > tie]
        room = _POOL if self._stages <= _STRETCH else 1
        self._pool = sorted([plan, *others], key=lambda kept: -kept.value)[:room]

    def _recombination(self) -> Job:
        self._has_news = False
        sources = [plan.choices for plan in self._pool[:1]] + list(self._library)
        arguments = (sources, self._stages, self._room, self._seed())
        work = recombination.operations(self.space, self._stages, self._room)

        def absorb(result: tuple[Ints, int]) -> None:
            choices, found = result
            self._room = recombination.room_for_points(self.space, self._stages, found)
            self._rank(Plan(self.space, choices))

        return Job(
            recombination.recombine,
            arguments,
            work,
            3 * self.space.plan_bytes(self._stages),
            absorb,
        )

    def _windows(self) -> Job:
        rng = self._rng
        parent = self._pool[0 if rng.random() < 0.5 else rng.integers(len(self._pool))]
        stages = min(self._stages, _STRETCH)
        spare = self._stages - stages
        start = int(np.clip(rng.uniform(-0.25, 1.25) * spare, 0, spare))
        if self.space.dynamics.discount < 1 and rng.random() < 0.75:
            # Most of a discounted value is earned early.
            scale = 1 / (1 - self.space.dynamics.discount)
            stages = int(np.clip(rng.exponential(2 * scale) + 4, 1, stages))
            start = int(np.clip(rng.exponential(scale) - stages / 2, 0, spare))
        end = start + stages
        stretch = Stretch(
            start, stages, parent.choices[start:end], parent.occupancy[start], parent.values[end]
        )
        return self._annealing(
            stretch, self._rounds(stages, []), partial(self._graft, parent, start)
        )

    def _graft(self, parent: Plan, start: int, stretch: Ints) -> None:
        """Put a stretch back into its parent, or into a better plan that has been found since."""
        weight = self.space.dynamics.discount**start
        gains = {host: host.gain(stretch, start) for host in (parent, self._pool[0])}
        host = max(gains, key=lambda host: host.value + weight * gains[host])
        if gains[host] >= 0:
            choices = host.choices.copy()
            choices[start : start + len(stretch)] = stretch
            if gains[host] > 0:
                self.admit(choices)
            else:
                self._rank(Plan(self.space, choices))

    def _annealing(
        self, stretch: Stretch, rounds: list[Round], absorb: Callable[[Ints], None]
    ) -> Job:
        arguments = (stretch, rounds, self._seed())
        upkeep = 60 * self._stages * self.space.cost.cells  # of tracing a changed plan
        needs = 3 * self.space.batch_bytes(max(own.stages for own in rounds))
        return Job(anneal_stretch, arguments, self._work(rounds) + upkeep, needs, absorb)

    def _rounds(self, stages: int, rounds: list[Round]) -> list[Round]:
        """Add rounds of windows until the job is worth handing out."""
        while len(rounds) < _MOST_ROUNDS and self._work(rounds) < _JOB_OPERATIONS:
            length = round(2 * (min(stages + 0.5, _WINDOW) / 2) ** self._rng.random() ** 1.3)
            rounds.append(Round(min(length, stages), self._iterations()))
        return rounds

    def _work(self, rounds: list[Round]) -> float:
        return sum(windows.operations(self.space, own) for own in rounds)

    def _iterations(self) -> int:
        return int(self._rng.choice([5, 10, 20, 40], p=[0.45, 0.33, 0.15, 0.07]))
