"""The moves of the search on parts. Each says when it applies, and from which plan it starts."""

import dataclasses
from collections import Counter
from typing import Any

import numpy as np

from planners.parts import disturbances
from planners.parts.archive import Archive
from planners.parts.ascent import Disturbance, Found, Order, climb
from planners.parts.combining import combine
from planners.parts.problem import Problem
from planners.parts.responding import Prices
from planners.parts.team import Plan
from planners.parts.whole_parts import plan_part
from planners.search.loop import Job, Move

_POINTS = (24, 96, 384, 1536)  # beliefs at one stage of a response, in ever closer looks
_SETTLED = 0.05  # prices that change by a smaller share call for more beliefs
_FROM_THE_BEST = 0.4  # other good plans are disturbed too, since they may lie nearer the optimum
_FIRST_PART_WORK, _PART_GROWTH = 2e6, 4  # of the tabular search, shared by all kinds of part
_FEW_KINDS = 8  # of parts, that are each worth a tabular search


@dataclasses.dataclass
class _Search:
    problem: Problem
    shared_problem: Any  # what jobs are given in its place
    archive: Archive
    rng: np.random.Generator

    def job(self, function: Any, base: Plan, prices: Prices, points: int, *more: Any) -> Job:
        order = Order(base, prices, points, int(self.rng.integers(2**63)))
        return Job(function, (self.shared_problem, order, *more))


def moves_for(
    problem: Problem, shared_problem: Any, archive: Archive, rng: np.random.Generator
) -> list[Move]:
    """All moves, in the order in which they first get work."""
    search = _Search(problem, shared_problem, archive, rng)
    return [
        _Responses(search),
        _Combination(search),
        _WholeParts(search),
        _Disturbed(search, disturbances.schedule, from_best=0.0, needs_ties=False),
        _Disturbed(search, disturbances.restart, from_best=_FROM_THE_BEST, needs_ties=False),
        _Disturbed(search, disturbances.dates, from_best=_FROM_THE_BEST, needs_ties=True),
        _Disturbed(search, disturbances.exchange, from_best=1.0, needs_ties=True),
    ]


class _Responses:
    """Responses in turn from the best plan at the present prices, with ever more beliefs."""

    name = "responses"

    def __init__(self, search: _Search) -> None:
        self._search, self._is_busy, self._look = search, False, 0
        self._prices, self._worth = search.archive.prices, (-np.inf, -np.inf)

    def applies(self) -> bool:
        return not self._is_busy and (self._is_new() or self._look < len(_POINTS))

    def job(self) -> Job:
        archive = self._search.archive
        if not np.allclose(archive.prices.weights, self._prices.weights, _SETTLED, 0):
            self._look = 0
        elif self._is_new():
            self._look = min(self._look, 1 if archive.prices is self._prices else 2)
        self._is_busy, self._prices = True, archive.prices
        base = archive.ranked(archive.prices)[0]
        self._worth = self._prices.worth(base.levels)
        return self._search.job(climb, base, self._prices, _POINTS[self._look], None)

    def absorb(self, result: Found) -> bool:
        before, self._worth = self._worth, self._prices.worth(result.plan.levels)
        may_go_on = self._prices.exceeds(self._worth, before) and not result.has_converged
        self._is_busy, self._look = False, self._look + (not may_go_on)
        if result.is_exact and not may_go_on:
            self._look = len(_POINTS)
        return self._search.archive.absorb(result)

    def _is_new(self) -> bool:
        archive = self._search.archive
        leader = archive.prices.worth(archive.ranked(archive.prices)[0].levels)
        return archive.prices is not self._prices or self._prices.exceeds(leader, self._worth)


class _Disturbed:
    """Responses in turn, after a change that no agent would make alone.

    It starts from the best plan with the probability `from_best`, and else from the next, and so
    on. If it `needs_ties`, it applies only where the parts have an effect on each other.
    """

    def __init__(
        self, search: _Search, disturb: Disturbance, *, from_best: float, needs_ties: bool
    ) -> None:
        self._search, self.name, self._disturb = search, disturb.__name__, disturb
        self._from_best, self._needs_ties = from_best, needs_ties
        problem = search.problem
        self._shares_a_limit = any(own.criterion >= problem.goals for own in problem.couplings)

    def applies(self) -> bool:
        problem = self._search.problem
        is_exact = problem.memory is None and problem.timing.loop_to is None
        if self._needs_ties:
            return bool(problem.couplings or problem.counts)
        has_few_kinds = len({own.tables for own in problem.parts}) <= _FEW_KINDS
        return not (
            problem.is_separable and is_exact and (problem.has_lone_agents or has_few_kinds)
        )

    def job(self) -> Job:
        archive, rng = self._search.archive, self._search.rng
        # A plan that never touches a shared limit keeps any, and no price leads to it.
        prices = archive.safest if self._shares_a_limit and rng.random() < 0.4 else archive.prices
        ranked = archive.ranked(prices)
        place = rng.geometric(self._from_best) if self._from_best else len(ranked)
        base = ranked[min(place, len(ranked)) - 1]
        return self._search.job(climb, base, prices, _POINTS[0], self._disturb)

    def absorb(self, result: Found) -> bool:
        return self._search.archive.absorb(result)


class _Combination:
    """One plan from those that the best mixture is made of, whenever they have changed."""

    name = "combination"

    def __init__(self, search: _Search) -> None:
        self._search, self._tried = search, b""

    def applies(self) -> bool:
        return len(self._search.archive.support) > 1 and self._key() != self._tried

    def job(self) -> Job:
        archive, self._tried = self._search.archive, self._key()
        plans = [archive.best, *archive.support]
        return self._search.job(combine, plans[0], archive.prices, 1, plans, archive.floors)

    def absorb(self, result: Found) -> bool:
        return self._search.archive.absorb(result)

    def _key(self) -> bytes:
        archive = self._search.archive
        return np.concatenate([archive.floors, *(own.levels for own in archive.support)]).tobytes()


class _WholeParts:
    """The tabular search on one part of each kind in turn, with ever more work."""

    name = "whole parts"

    def __init__(self, search: _Search) -> None:
        self._search, self._visits, problem = search, Counter[int](), search.problem
        firsts = {own.tables: k for k, own in enumerate(problem.parts) if own.agents}
        least = 1 if problem.is_separable and len(firsts) <= _FEW_KINDS else 2
        self._parts = [k for k in firsts.values() if len(problem.parts[k].agents) >= least]

    def applies(self) -> bool:
        return not self._search.problem.counts and not self._search.archive.proven.issuperset(
            self._parts
        )

    def job(self) -> Job:
        archive = self._search.archive
        number = min(set(self._parts) - archive.proven, key=lambda own: (self._visits[own], own))
        work = _FIRST_PART_WORK * _PART_GROWTH ** self._visits[number] / len(self._parts)
        self._visits[number] += 1
        base = archive.ranked(archive.prices)[0]
        return self._search.job(plan_part, base, archive.prices, _POINTS[0], number, work)

    def absorb(self, result: Found) -> bool:
        return self._search.archive.absorb(result)
