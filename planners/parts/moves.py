"""The moves of the search on parts: when each applies, and from which plan it starts."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from planners.parts import disturbances
from planners.parts.archive import Archive
from planners.parts.ascent import Disturbance, PartsFinding, PartsOrder, climb
from planners.parts.combining import combine
from planners.parts.pricing import Prices, Worth
from planners.parts.problem import PartsProblem
from planners.parts.team import PartsPlan
from planners.parts.whole_parts import plan_part
from planners.search.moves import Job, Move, Report, Steps, Turn, result_of

_BELIEFS = (24, 96, 384, 1536)  # at one stage of a response, for each level of detail
_SETTLED = 0.05  # prices that change by a smaller share call for more beliefs
_FROM_THE_BEST = 0.4  # other good plans are disturbed too, since they may lie nearer the optimum
_SAFE_SHARES = (0.1, 0.85)  # the least and the most of the work that goes to the safest plans
_EASING_SHARE = 2.0  # for a new safest plan, whose gain counts only once it has been eased
_FALLING_PRICES = (2.0, 0.8)  # at which slack is spent, as multiples of the archive's
_PRICE_SPREAD = 0.2  # of the logarithm of those
_FIRST_SLACK_WORK = 1e6  # a guess, which lets a safe plan be found first
_FIRST_PART_WORK = 2e6  # of the tabular search, shared by all kinds of part
_PART_GROWTH = 4  # of that work, from one visit to a part to the next
_FRESH_SHARE = 2.0  # of the work; the best common dates are often far from all known ones
_MINOR_SHARE = 0.3  # for moves whose many small gains would crowd out the search for other dates
_FEW_KINDS = 8  # of parts, that are each worth a tabular search


class Moves:
    """The turns that work on the plans of one archive."""

    def __init__(self, problem: PartsProblem, archive: Archive, rng: np.random.Generator) -> None:
        self._problem = problem
        self._archive = archive
        self._rng = rng
        self._shares_a_limit = any(
            coupling.criterion >= problem.goals for coupling in problem.couplings
        )

        self._may_play_safe = self._shares_a_limit and bool(
            (archive.safest.strict != archive.prices.strict).any()
        )
        self._last_eased: PartsPlan | None = None  # the safest plan when slack was last spent
        self._priced_work = 0.0  # of the last disturbance at the archive's prices
        self._slack_work = _FIRST_SLACK_WORK  # of the last turn that spent slack
        self._rotas = Counter[bytes]()  # how often a schedule under strict limits had these levels

        examples = {part.tables: number for number, part in enumerate(problem.parts) if part.agents}
        has_few_kinds = len(examples) <= _FEW_KINDS
        # Responses serve a lone agent well, so the tabular search is worth it only for its proofs.
        fewest_agents = 1 if problem.is_a_plain_sum and has_few_kinds else 2
        self._whole_parts = {
            number
            for number in examples.values()
            if len(problem.parts[number].agents) >= fewest_agents
        }
        self._visits = Counter[int]()  # of the tabular search to each of those

        has_any_size = problem.shape.memory is None and problem.timing.loop_to is None
        solves_each_part = problem.has_lone_agents or has_few_kinds
        self._has_local_optima = not (problem.is_separable and has_any_size and solves_each_part)
        self._last_combined = b""

        # The state of the move "part responses", of which one turn runs at a time.
        self._is_responding = False
        self._detail = 0  # of its next turn, as an index of `_BELIEFS`
        self._last_prices = archive.prices
        self._last_worth = Worth(-math.inf, -math.inf)
        self._last_work = 0.0

    def that_apply(self) -> Iterator[Move]:
        """The moves that apply now, in the order in which they first get work.

        A plan that never touches a shared limit keeps any, but no price leads to it. So the search
        for a limit of 0 runs beside the priced one, and its plans are then eased up to the true
        limit. Its turns cost far less than priced ones, and it needs many. Hence it has its own
        share of the work, which grows as the limits get tighter.
        """
        if not self._may_play_safe:
            yield from self._at_prices()
            return
        safe_share = float(np.clip(self._archive.tightness, *_SAFE_SHARES))
        for move in self._at_prices():
            share = (1 - safe_share) * move.share
            yield move._replace(share=share, work=move.work or self._priced_work, at_once=1)
        for move in self._disturbances(plays_safe=True):
            yield move._replace(share=safe_share * move.share, variant="safe")
        if self._archive.tightness > 0:
            is_new = self._archive.best_at(self._archive.safest) is not self._last_eased
            share = _EASING_SHARE if is_new else 1.0
            yield Move("slack", self._spend_slack, share, self._slack_work, at_once=1)

    def _at_prices(self) -> Iterator[Move]:
        problem = self._problem
        archive = self._archive
        if not self._is_responding and (self._has_new_leader() or self._detail < len(_BELIEFS)):
            if self._has_local_optima and self._detail > 0 and not self._has_new_leader():
                yield Move("part responses", self._respond, _MINOR_SHARE, self._last_work)
            else:
                yield Move("part responses", self._respond)
        # Combining is costly, and would be wasted on starts that the first responses replace.
        has_responded = self._last_worth.value > -math.inf
        is_new_mixture = len(archive.support) > 1 and self._mixture_key() != self._last_combined
        if has_responded and is_new_mixture:
            yield Move("combination", self._combine)
        if not problem.counts and self._whole_parts - archive.proven:
            yield Move("whole parts", self._plan_whole_part)
        yield from self._disturbances(plays_safe=False)

    def _disturbances(self, *, plays_safe: bool) -> Iterator[Move]:
        problem = self._problem
        disturb = partial(self._disturb, plays_safe)
        if self._has_local_optima:
            share = _FRESH_SHARE
            if self._rotas and (plays_safe or self._archive.prices.strict.any()):
                # Alike agents have few rotas, and finding one again is of no use.
                share *= len(self._rotas) / self._rotas.total()
            yield Move("schedule", partial(disturb, disturbances.schedule, 0.0), share)
            yield Move("part restart", partial(disturb, disturbances.restart, _FROM_THE_BEST))
        if problem.couplings or problem.counts:
            yield Move("dates", partial(disturb, disturbances.dates, _FROM_THE_BEST))
            share = 1.0 if self._shares_a_limit or problem.counts else _MINOR_SHARE
            yield Move("exchange", partial(disturb, disturbances.exchange, 1.0), share)

    def _respond(self) -> Turn:
        """Responses in turn from the best plan at the present prices, with ever more beliefs."""
        prices = self._archive.prices
        if not np.allclose(prices.weights, self._last_prices.weights, rtol=_SETTLED, atol=0):
            self._detail = 0
        elif self._has_new_leader():
            self._detail = min(self._detail, 1 if prices is self._last_prices else 2)
        base = self._archive.best_at(prices)
        self._last_prices = prices
        self._is_responding = True
        finding = yield from self._run(climb, base, prices, _BELIEFS[self._detail], None)
        self._is_responding = False
        self._last_worth = prices.worth(finding.plan.levels)
        self._last_work = finding.work
        if finding.has_converged or not prices.exceeds(self._last_worth, prices.worth(base.levels)):
            self._detail = len(_BELIEFS) if finding.is_exact else self._detail + 1
        return self._report(finding)

    def _disturb(self, plays_safe: bool, disturb: Disturbance, from_best: float) -> Turn:
        """Responses in turn, after a change that no agent would make alone.

        It starts from the best plan with probability `from_best`, else from the next, and so on.
        """
        archive = self._archive
        prices = archive.safest if plays_safe else archive.prices
        ranked = archive.ranked(prices)
        position = self._rng.geometric(from_best) if from_best else len(ranked)
        base = ranked[min(position, len(ranked)) - 1]
        finding = yield from self._run(climb, base, prices, _BELIEFS[0], disturb)
        if not plays_safe:
            self._priced_work = finding.work
        if disturb is disturbances.schedule and prices.strict.any():
            self._rotas[finding.plan.levels.astype(np.float32).tobytes()] += 1
        return self._report(finding)

    def _spend_slack(self) -> Turn:
        """Responses in turn that stay within the limits, from the safest plan or else the best.

        At prices alone a climb ends short of a limit or beyond it. Here the prices only say where
        slack is spent. They begin high, or the first agents to respond would spend it all.
        """
        archive = self._archive
        safest = archive.best_at(archive.safest)
        base = archive.best if safest is self._last_eased else safest
        self._last_eased = safest
        work = 0.0
        gained = False
        for factor in _FALLING_PRICES:
            weights = archive.prices.weights.copy()
            weights[self._problem.goals :] *= factor * self._rng.lognormal(0, _PRICE_SPREAD)
            prices = archive.prices._replace(weights=weights, floors=archive.floors)
            finding = yield from self._run(climb, base, prices, _BELIEFS[0], None)
            base = finding.plan
            work += finding.work
            gained |= archive.absorb(finding)
        self._slack_work = work
        return Report(work, gained)

    def _combine(self) -> Turn:
        """One plan from those that the best mixture is made of."""
        archive = self._archive
        self._last_combined = self._mixture_key()
        plans = [archive.best, *archive.support]
        finding = yield from self._run(combine, plans[0], archive.prices, 1, plans, archive.floors)
        return self._report(finding)

    def _plan_whole_part(self) -> Turn:
        """The tabular search on one part of each kind in turn, with ever more work."""
        archive = self._archive
        unproven = sorted(self._whole_parts - archive.proven)
        number = min(unproven, key=lambda part: self._visits[part])
        work = _FIRST_PART_WORK * _PART_GROWTH ** self._visits[number] / len(self._whole_parts)
        self._visits[number] += 1
        base = archive.best_at(archive.prices)
        finding = yield from self._run(plan_part, base, archive.prices, _BELIEFS[0], number, work)
        return self._report(finding)

    def _run(
        self,
        job: Callable[..., PartsFinding],
        base: PartsPlan,
        prices: Prices,
        beliefs: int,
        *arguments: Any,
    ) -> Steps[PartsFinding]:
        order = PartsOrder(base, prices, beliefs, int(self._rng.integers(2**63)))
        return result_of(Job(job, self._problem, (order, *arguments)))

    def _report(self, finding: PartsFinding) -> Report:
        return Report(finding.work, self._archive.absorb(finding))

    def _has_new_leader(self) -> bool:
        """Whether the prices or the best plan at them have changed since the last responses."""
        prices = self._archive.prices
        if prices is not self._last_prices:
            return True
        return prices.exceeds(prices.worth(self._archive.best_at(prices).levels), self._last_worth)

    def _mixture_key(self) -> bytes:
        """A key that stays the same for as long as the best mixture does."""
        levels = [plan.levels for plan in self._archive.support]
        return np.concatenate([self._archive.floors, *levels]).tobytes()
