"""The moves of the search on parts: when each applies, and from which plan it starts."""

from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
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
from planners.search.moves import Job, Move, Report, Steps, Turn, result_of

_POINTS = (24, 96, 384, 1536)  # beliefs at one stage of a response, in ever closer looks
_SETTLED = 0.05  # prices that change by a smaller share call for more beliefs
_FROM_THE_BEST = 0.4  # other good plans are disturbed too, since they may lie nearer the optimum
_FROM_THE_SAFEST = 0.7  # a plan that never touches a shared limit keeps any; no price leads to it
_FIRST_PART_WORK, _PART_GROWTH = 2e6, 4  # of the tabular search, shared by all kinds of part
_FRESH_SHARE = 2.0  # of the work; the best common dates are often far from all known ones
_MINOR_SHARE = 0.3  # for moves whose many small gains would crowd out the search for other dates
_FEW_KINDS = 8  # of parts, that are each worth a tabular search


class Moves:
    """The turns that work on the plans of one archive."""

    def __init__(self, problem: Problem, archive: Archive, rng: np.random.Generator) -> None:
        self._problem, self._archive, self._rng = problem, archive, rng
        self._shares_a_limit = any(own.criterion >= problem.goals for own in problem.couplings)
        firsts = {own.tables: k for k, own in enumerate(problem.parts) if own.agents}
        has_few_kinds = len(firsts) <= _FEW_KINDS
        may_prove = problem.is_separable and problem.criteria == 1 and has_few_kinds
        least = 1 if may_prove else 2  # agents; responses serve one well, but prove less
        self._whole = {k for k in firsts.values() if len(problem.parts[k].agents) >= least}
        is_free = problem.memory is None and problem.timing.loop_to is None
        is_each_solved = problem.has_lone_agents or has_few_kinds
        self._has_local_optima = not (problem.is_separable and is_free and is_each_solved)
        self._visits, self._combined = Counter[int](), b""
        # The last responses: their prices, what they reached, and how many beliefs come next.
        self._prices, self._worth, self._look = archive.prices, (-np.inf, -np.inf), 0
        self._is_responding, self._last_work = False, 0.0

    def that_apply(self) -> Iterator[Move]:
        """In the order in which they first get work."""
        problem, archive = self._problem, self._archive
        if not self._is_responding and (self._has_new_leader() or self._look < len(_POINTS)):
            is_minor = self._has_local_optima and self._look > 0 and not self._has_new_leader()
            share, work = (_MINOR_SHARE, self._last_work) if is_minor else (1.0, 0.0)
            yield Move("part responses", self._respond, share, work)
        if len(archive.support) > 1 and self._mixture_key() != self._combined:
            yield Move("combination", self._combine)
        if not problem.counts and self._whole - archive.proven:
            yield Move("whole parts", self._plan_whole_part)
        if self._has_local_optima:
            yield Move("schedule", partial(self._disturb, disturbances.schedule, 0.0), _FRESH_SHARE)
            yield Move("part restart", partial(self._disturb, disturbances.restart, _FROM_THE_BEST))
        if problem.couplings or problem.counts:
            yield Move("dates", partial(self._disturb, disturbances.dates, _FROM_THE_BEST))
            share = 1.0 if self._shares_a_limit or problem.counts else _MINOR_SHARE
            yield Move("exchange", partial(self._disturb, disturbances.exchange, 1.0), share)

    def _respond(self) -> Turn:
        """Responses in turn from the best plan at the present prices, with ever more beliefs."""
        prices = self._archive.prices
        if not np.allclose(prices.weights, self._prices.weights, _SETTLED, 0):
            self._look = 0
        elif self._has_new_leader():
            self._look = min(self._look, 1 if prices is self._prices else 2)
        base = self._archive.ranked(prices)[0]
        self._is_responding, self._prices = True, prices
        found = yield from self._run(climb, base, prices, _POINTS[self._look], None)
        self._is_responding, self._worth = False, prices.worth(found.plan.levels)
        self._last_work = found.work
        if found.has_converged or not prices.exceeds(self._worth, prices.worth(base.levels)):
            self._look = len(_POINTS) if found.is_exact else self._look + 1
        return self._report(found)

    def _disturb(self, disturb: Disturbance, from_best: float) -> Turn:
        """Responses in turn, after a change that no agent would make alone.

        It starts from the best plan with probability `from_best`, else from the next, and so on.
        """
        archive, rng = self._archive, self._rng
        is_safe = self._shares_a_limit and rng.random() < _FROM_THE_SAFEST
        prices = archive.safest if is_safe else archive.prices
        ranked = archive.ranked(prices)
        place = rng.geometric(from_best) if from_best else len(ranked)
        base = ranked[min(place, len(ranked)) - 1]
        return self._report((yield from self._run(climb, base, prices, _POINTS[0], disturb)))

    def _combine(self) -> Turn:
        """One plan from those that the best mixture is made of."""
        archive, self._combined = self._archive, self._mixture_key()
        plans = [archive.best, *archive.support]
        found = yield from self._run(combine, plans[0], archive.prices, 1, plans, archive.floors)
        return self._report(found)

    def _plan_whole_part(self) -> Turn:
        """The tabular search on one part of each kind in turn, with ever more work."""
        archive = self._archive
        number = min(self._whole - archive.proven, key=lambda own: (self._visits[own], own))
        work = _FIRST_PART_WORK * _PART_GROWTH ** self._visits[number] / len(self._whole)
        self._visits[number] += 1
        base = archive.ranked(archive.prices)[0]
        found = yield from self._run(plan_part, base, archive.prices, _POINTS[0], number, work)
        return self._report(found)

    def _run(
        self, function: Callable[..., Found], base: Plan, prices: Prices, points: int, *more: Any
    ) -> Steps[Found]:
        order = Order(base, prices, points, int(self._rng.integers(2**63)))
        return result_of(Job(function, self._problem, (order, *more)))

    def _report(self, found: Found) -> Report:
        return Report(found.work, self._archive.absorb(found))

    def _has_new_leader(self) -> bool:
        prices = self._archive.prices
        leader = prices.worth(self._archive.ranked(prices)[0].levels)
        return prices is not self._prices or prices.exceeds(leader, self._worth)

    def _mixture_key(self) -> bytes:
        archive = self._archive
        return np.concatenate([archive.floors, *(own.levels for own in archive.support)]).tobytes()
