"""From the controllers that the searches found to one that trades the criteria off itself.

The linear program's mixture needs a coin that all agents see, and they have none. So `mix` tries
three ways to come near it, and `refine` goes on from those by local search.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from decpomdp_envs import Controller
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.errors import TooLargeError
from decpomdp_envs.loading import as_tabular, load
from decpomdp_envs.sparse import Floats
from planners.runtime.budget import Budget
from planners.runtime.task import Task
from planners.runtime.unmasking import unmasked
from planners.tabular.rscpi.reduction import ReducedModel, reduced_at
from planners.tradeoffs import mixing
from planners.tradeoffs.mixing import Aligned
from planners.tradeoffs.pool import Pool
from planners.tradeoffs.prices import MixtureProgram, normalised
from planners.tradeoffs.refinement import MARGIN, Refiner, step_work
from planners.tradeoffs.undiscounted import is_undiscounted

_NEARLY_ONE = 1 - 1e-6  # the discount of the gradients, where the task has none
_MOST_STEP_WORK = 1e5
_IDLE_STARTS, _PATIENT_IDLE_STARTS = 30, 300  # random ones without a gain, after which it ends
_EXACT_TRIES, _SAMPLED_TRIES = 14, 4  # of one way to mix
_EXACT_SLACK, _SAMPLED_SLACK = 1e-6, 2e-3  # that a mixture may leave, in units of the scales
_RESTORING_TRIES = 3

_Way = Callable[[Floats], Controller | None]  # from a share for each controller of the pool


class Combiner:
    """Offers mixtures of the pool's controllers, and what local search makes of them."""

    def __init__(self, task: Task, pool: Pool, rng: np.random.Generator) -> None:
        self._task = task
        self._pool = pool
        self._rng = rng
        self._criteria = pool.criteria
        self._leaders = task.free_leaders
        self._last_mixtures: list[Controller] = []
        self._idle_starts = 0

    def mix(self) -> None:
        """Try each way to mix, with shares that leave the result just within the limits."""
        program = self._pool.program()
        self._last_mixtures = []
        if np.count_nonzero(program.best(MARGIN).shares) == 1:
            return
        ways: list[_Way] = []
        if len(self._leaders) > 1:
            ways.append(functools.partial(self._drawn, is_split=True))
        ways.append(self._blended)
        if self._task.method.has_tables or len(self._leaders) == 1:
            ways.append(functools.partial(self._drawn, is_split=False))
        for way in ways:
            if self._pool.has_met(program):
                break
            mixture = self._aimed(way, program)
            if mixture is not None:
                self._last_mixtures.append(mixture)

    def refine(self, budget: Budget, is_patient: bool) -> None:
        """Climb from the best controller, the last mixtures, and then random changes to them."""
        pool = self._pool
        program = pool.program()
        in_use = [pool.controllers[index] for index in np.flatnonzero(program.best().shares)]
        candidates = (pool.best, *self._last_mixtures, *in_use)
        starts = list({id(controller): controller for controller in candidates}.values())
        most_idle_starts = _PATIENT_IDLE_STARTS if is_patient else _IDLE_STARTS

        def is_over() -> bool:
            return budget.exhausted() or pool.has_met(program)

        with contextlib.suppress(TooLargeError):
            for start in starts:
                if is_over():
                    return
                self._climb(start, 0.0, program, budget)
            while self._idle_starts < most_idle_starts and not is_over():
                before = pool.rank
                share = min(math.exp(self._rng.uniform(-3, 1)), 1)
                bases = [pool.best, *starts]
                self._climb(bases[self._rng.integers(len(bases))], share, program, budget)
                self._idle_starts = 0 if pool.has_gained_on(before) else self._idle_starts + 1

    def prices_at_best(self) -> Floats:
        """What a unit of each criterion is worth at the best controller.

        If that does as well as any mixture, these are the mixture's prices. Otherwise the lack of a
        shared coin bends the trade-off, and the controller's gradients tell more.
        """
        pool = self._pool
        program = pool.program()
        prices = program.best(-_EXACT_SLACK).prices  # at a kink, those of more slack
        if pool.has_met(program) or not prices[self._criteria.goals :].any():
            return prices
        aligned = Aligned.of([pool.best], self._task)
        refiner = self._refiner(aligned, aligned.memory, program.scales)
        if refiner is not None:
            with contextlib.suppress(TooLargeError):
                rules = refiner.vector(aligned.teams[0])
                multipliers = refiner.multipliers(rules, *self._in_units_of(program))
                return prices if multipliers is None else multipliers / program.scales
        return prices

    def _aimed(self, way: _Way, program: MixtureProgram) -> Controller | None:
        """Mix in this way, with shares at which the controller itself just meets the limits.

        The controller misses the mixture's levels by an unknown amount. So this searches for the
        margin to ask of the mixture, by secant steps, or by bisection if one leaves the bracket.
        """
        floors = self._criteria.floors
        goals = self._criteria.goals
        is_exact = not self._task.method.is_sampled
        slack = _EXACT_SLACK if is_exact else _SAMPLED_SLACK
        margin = MARGIN
        too_low, too_high = -math.inf, math.inf
        last_try: tuple[float, float] | None = None  # its margin, and its shortfall
        controller = None
        for _ in range(_EXACT_TRIES if is_exact else _SAMPLED_TRIES):
            controller = way(program.best(margin).shares)
            levels = None if controller is None else self._pool.offer(controller)
            if levels is None or not floors.size:
                break
            shortfall = float(((floors - levels[goals:]) / program.scales[goals:]).max())
            if -slack < shortfall <= 0 or (shortfall > 0 and margin >= program.room):
                break
            if shortfall > 0:
                too_low = margin
            else:
                too_high = margin
            slope = 1.0
            if last_try is not None:
                last_margin, last_shortfall = last_try
                slope = (last_shortfall - shortfall) / (margin - last_margin)
            last_try = (margin, shortfall)
            following = margin + (shortfall + slack / 4) / max(slope, 0.1)
            if not too_low < following < too_high:
                following = (too_low + too_high) / 2
            following = min(following, program.room)
            if following == margin or not math.isfinite(following):
                break
            margin = following
        return controller

    def _aligned(self, shares: Floats) -> tuple[Aligned, Floats]:
        """The controllers that have a share, and their shares."""
        used = np.flatnonzero(shares)
        controllers = [self._pool.controllers[index] for index in used]
        return Aligned.of(controllers, self._task), shares[used]

    def _blended(self, shares: Floats) -> Controller:
        """Each row weighs the controllers by how often they use it. For one agent that is exact."""
        aligned, shares = self._aligned(shares)
        visits: list[dict[int, Floats]] = [{} for _ in shares]  # for each controller, by leader
        refiner = self._refiner(aligned, aligned.memory)
        if refiner is not None:
            with contextlib.suppress(TooLargeError):
                visits = [refiner.visits(team) for team in aligned.teams]
        rules = {}
        for leader in self._leaders:
            weights = [
                share * (by_leader.get(leader, 1.0) + 1e-100)
                for share, by_leader in zip(shares, visits, strict=True)
            ]
            rules[leader] = mixing.blended([team[leader] for team in aligned.teams], weights)
        return self._task.controller(rules, aligned.loop_to)

    def _drawn(self, shares: Floats, is_split: bool) -> Controller | None:
        """Each agent draws a controller for itself, or if `is_split` nearly each is given one."""
        aligned, shares = self._aligned(shares)
        shape = self._task.shape
        count = len(self._leaders)
        by_leader = mixing.in_turn(shares, count) if is_split else np.tile(shares, (count, 1))
        rules = {}
        for leader, leader_shares in zip(self._leaders, by_leader, strict=True):
            used = np.flatnonzero(leader_shares)
            options = [aligned.teams[index][leader] for index in used]
            weights = leader_shares[used]
            memory = sum(option.memory for option in options)
            has_room = shape.memory is None or memory <= shape.memory[leader]
            if len(options) == 1:
                rules[leader] = options[0]
            elif has_room and not shape.period:
                rules[leader] = mixing.drawn_once(options, weights / weights.sum())
            elif is_split:
                rules[leader] = mixing.blended(options, list(weights))
            else:
                return None
        return self._task.controller(rules, aligned.loop_to)

    def _climb(
        self, start: Controller, share: float, program: MixtureProgram, budget: Budget
    ) -> None:
        """Refine `start`, after changing a `share` of its rows at random."""
        goals = self._criteria.goals
        scales = program.scales
        aligned = Aligned.of([start], self._task)
        memory = aligned.memory
        if share and self._rng.random() < 0.7:
            memory = self._one_larger(memory)
        refiner = self._refiner(aligned, memory, scales)
        if refiner is None:
            return
        floors, prices = self._in_units_of(program)
        rules = refiner.shaken(refiner.vector(aligned.teams[0]), share, self._rng)
        point = refiner.climbed(rules, floors, prices, budget)
        aim = floors
        for _ in range(_RESTORING_TRIES):
            point = refiner.restored(point, aim, prices, budget)
            if self._pool.reaches((point.levels[:goals].min() + 1e-4) * scales[0]):
                return  # it is clearly no gain, and not worth an exact evaluation
            controller = self._task.controller(refiner.team(point.rules), aligned.loop_to)
            levels = self._pool.offer(controller, must_gain=True)
            if levels is None or not self._criteria.shortfalls(levels).any():
                return
            # Without a discount, the refiner's levels are a little off, so it must aim higher.
            error = (point.levels - levels / scales)[goals:]
            aim = floors + error + np.abs(error) / 10

    def _in_units_of(self, program: MixtureProgram) -> tuple[Floats, Floats]:
        """The floors and the program's prices for the refiner, which works in its scales."""
        goals = self._criteria.goals
        floors = self._criteria.floors / program.scales[goals:]
        return floors, normalised(program.best().prices * program.scales, goals)

    def _one_larger(self, memory: tuple[int, ...]) -> tuple[int, ...]:
        """One more memory state for each free agent that is below its limit, or else below two."""
        limits = self._task.shape.memory or [2] * len(memory)
        is_free = np.isin(self._task.leaders, self._leaders)
        may_grow = is_free & np.less(memory, limits)
        return tuple(np.add(memory, may_grow).tolist())

    def _refiner(
        self, aligned: Aligned, memory: Sequence[int], scales: Floats | None = None
    ) -> Refiner | None:
        """A refiner for these teams with that memory, or None if its steps would take too long."""
        task = self._task
        if not task.method.has_tables:
            return None
        team = aligned.teams[0]
        work = step_work(self._models, tuple(memory), team[0].stages, aligned.loop_to)
        if work > _MOST_STEP_WORK:
            return None
        factors = np.full(len(self._models), 1 - _NEARLY_ONE if task.objective.average else 1.0)
        if scales is not None:
            factors = factors / scales
        like = list(map(AgentRules.with_memory, team, memory))
        fixed = set(task.leaders) - set(self._leaders)
        return Refiner(self._models, factors, like, aligned.loop_to, task.leaders, fixed)

    @functools.cached_property
    def _models(self) -> list[ReducedModel]:
        """For each criterion, the model whose return it is."""
        discount = _NEARLY_ONE if is_undiscounted(self._task) else None
        models = []
        for weights in np.eye(self._criteria.goals + self._criteria.floors.size):
            model = load(as_tabular(self._criteria.weighted(weights)), discount)
            (risk,) = self._criteria.risks_under(weights)
            models.append(reduced_at(unmasked(as_tabular(model)), risk))
        return models
