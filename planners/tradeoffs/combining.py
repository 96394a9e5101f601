"""From the controllers that the searches found to one that trades the criteria off itself."""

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
from planners.runtime.objective import is_open_ended
from planners.runtime.task import Task
from planners.runtime.unmasking import unmasked
from planners.tabular.rscpi.reduction import ReducedModel, reduce_model
from planners.tradeoffs import mixing
from planners.tradeoffs.mixing import Aligned
from planners.tradeoffs.pool import Pool
from planners.tradeoffs.prices import Program
from planners.tradeoffs.refinement import MARGIN, Refiner, step_work

_NEARLY_ONE = 1 - 1e-6  # the discount of the gradients, where the task has none
_MOST_STEP_WORK = 1e5
_IDLE_STARTS = 30  # random ones without a gain, after which no more are tried
_TRIES = (14, 4)  # of one way to mix: with exact values, and with sampled ones

_Way = Callable[[Floats], Controller | None]  # from a share for each controller of the pool


class Combiner:
    """Offers mixtures of the pool's controllers, and what local search makes of them."""

    def __init__(self, task: Task, pool: Pool, rng: np.random.Generator) -> None:
        self._task, self._pool, self._rng = task, pool, rng
        self._criteria, self._owners = pool.criteria, sorted(set(task.leaders))
        self._starts: list[Controller] = []
        self._idle_starts = 0

    def mix(self) -> None:
        """Try each way to mix, with shares that leave the result just within the limits."""
        program, self._starts = self._pool.program(), []
        if np.count_nonzero(program.best(MARGIN).shares) == 1:
            return
        ways: list[_Way] = [self._blended]
        if self._task.method.has_tables:
            ways.append(functools.partial(self._drawn, is_split=False))
        if len(self._owners) > 1:
            ways.insert(0, functools.partial(self._drawn, is_split=True))
        for way in ways:
            if not self._pool.has_met(program) and (found := self._aimed(way, program)) is not None:
                self._starts.append(found)

    def refine(self, budget: Budget, is_patient: bool) -> None:
        """Climb from the best controller, the last mixtures, and then random changes to them."""
        with contextlib.suppress(TooLargeError):
            self._climb_from_each(budget, is_patient)

    def _climb_from_each(self, budget: Budget, is_patient: bool) -> None:
        program, pool = self._pool.program(), self._pool
        used = [pool.controllers[k] for k in np.flatnonzero(program.best().shares)]
        starts = list({id(own): own for own in (pool.best, *self._starts, *used)}.values())
        for start in starts:
            if budget.exhausted() or pool.has_met(program):
                break
            self._climb(start, 0.0, program, budget)
        while not budget.exhausted() and self._idle_starts < _IDLE_STARTS * (1 + 9 * is_patient):
            if pool.has_met(program):
                break
            before, others = pool.rank, [pool.best, *starts]
            share = min(math.exp(self._rng.uniform(-3, 1)), 1)
            self._climb(others[self._rng.integers(len(others))], share, program, budget)
            self._idle_starts = 0 if pool.has_gained_on(before) else self._idle_starts + 1

    def _aimed(self, way: _Way, program: Program) -> Controller | None:
        """Search for the margin at which the mixture itself meets the limits, by secant steps."""
        floors, goals = self._criteria.floors, self._criteria.goals
        margin, low, high, last = MARGIN, -math.inf, math.inf, None
        controller, close = None, 1e-6 if self._task.method.has_tables else 2e-3
        for _ in range(_TRIES[not self._task.method.has_tables]):
            controller = way(program.best(margin).shares)
            levels = None if controller is None else self._pool.offer(controller)
            if levels is None or not floors.size:
                break
            lacking = float(((floors - levels[goals:]) / program.scales[goals:]).max())
            if -close < lacking <= 0 or (lacking > 0 and margin >= program.room):
                break
            low, high = (margin, high) if lacking > 0 else (low, margin)
            slope = 1.0 if last is None else (last[1] - lacking) / (margin - last[0])
            last, margin = (margin, lacking), margin + (lacking + close / 4) / max(slope, 0.1)
            margin = min(margin if low < margin < high else (low + high) / 2, program.room)
            if margin == last[0] or not math.isfinite(margin):
                break
        return controller

    def _aligned(self, shares: Floats) -> tuple[Aligned, Floats]:
        used = np.flatnonzero(shares)
        return Aligned.of([self._pool.controllers[k] for k in used], self._task), shares[used]

    def _blended(self, shares: Floats) -> Controller:
        """Each row weighs the controllers by how often they use it. For one agent that is exact."""
        (aligned, shares), rules = self._aligned(shares), {}
        masses: list[dict[int, Floats]] = [{} for _ in shares]
        if refiner := self._refiner(aligned, aligned.memory):
            points = (refiner.point(refiner.vector(own), Budget(None)) for own in aligned.teams)
            with contextlib.suppress(TooLargeError):
                masses = list(map(refiner.masses, points))
        for owner in self._owners:
            weights = [
                w * (own.get(owner, 1.0) + 1e-100) for w, own in zip(shares, masses, strict=True)
            ]
            rules[owner] = mixing.blended([team[owner] for team in aligned.teams], weights)
        return self._task.controller(rules, aligned.loop_to)

    def _drawn(self, shares: Floats, is_split: bool) -> Controller | None:
        """Each agent draws a controller for itself, or if `is_split` nearly each is given one."""
        (aligned, shares), rules, task = self._aligned(shares), {}, self._task
        count = len(self._owners)
        by_owner = mixing.in_turn(shares, count) if is_split else np.tile(shares, (count, 1))
        for owner, own in zip(self._owners, by_owner, strict=True):
            options, own = [aligned.teams[k][owner] for k in np.flatnonzero(own)], own[own > 0]
            memory = sum(option.memory for option in options)
            if len(options) == 1:
                rules[owner] = options[0]
            elif not task.shape.period and (
                task.shape.memory is None or memory <= task.shape.memory[owner]
            ):
                rules[owner] = mixing.drawn_once(options, own / own.sum())
            elif is_split:
                rules[owner] = mixing.blended(options, list(own))
            else:
                return None
        return task.controller(rules, aligned.loop_to)

    def _climb(self, start: Controller, share: float, program: Program, budget: Budget) -> None:
        """Refine `start`, after changing a `share` of its rows at random."""
        aligned, criteria, scales = Aligned.of([start], self._task), self._criteria, program.scales
        memory = aligned.memory
        if share and self._rng.random() < 0.7:
            most = self._task.shape.memory or [2] * len(memory)
            memory = tuple(
                max(own, min(own + 1, top)) for own, top in zip(memory, most, strict=True)
            )
        if (refiner := self._refiner(aligned, memory, scales)) is None:
            return
        floors, prices = criteria.floors / scales[criteria.goals :], program.best().prices * scales
        prices /= prices[: criteria.goals].sum() or prices.sum()
        rules = refiner.shaken(refiner.vector(aligned.teams[0]), share, self._rng)
        point, aim = refiner.climbed(rules, floors, prices, budget), floors
        for _ in range(3):
            point = refiner.restored(point, aim, prices, budget)
            if self._pool.reaches((point.levels[: criteria.goals].min() + 1e-4) * scales[0]):
                return
            found = self._task.controller(refiner.team(point.rules), aligned.loop_to)
            levels = self._pool.offer(found, must_gain=True)
            if levels is None or not criteria.shortfalls(levels).any():
                return
            # Without a discount, the gradients' values are a little off.
            error = (point.levels - levels / scales)[criteria.goals :]
            aim = floors + error + np.abs(error) / 10

    def _refiner(
        self, aligned: Aligned, memory: Sequence[int], scales: Floats | None = None
    ) -> Refiner | None:
        """None if its steps would take too long."""
        task, stages = self._task, aligned.teams[0][0].stages
        if not task.method.has_tables:
            return None
        if step_work(self._models, tuple(memory), stages, aligned.loop_to) > _MOST_STEP_WORK:
            return None
        factors = np.full(len(self._models), 1 - _NEARLY_ONE if task.objective.average else 1.0)
        like = list(map(AgentRules.with_memory, aligned.teams[0], memory))
        scaled = factors if scales is None else factors / scales
        return Refiner(self._models, scaled, like, aligned.loop_to, task.leaders)

    @functools.cached_property
    def _models(self) -> list[ReducedModel]:
        task, count = self._task, self._criteria.goals + self._criteria.floors.size
        is_undiscounted = task.objective.average or is_open_ended(task.given_model, task.horizon)
        discount = _NEARLY_ONE if is_undiscounted else None
        models = (load(as_tabular(self._criteria.weighted(own)), discount) for own in np.eye(count))
        return [reduce_model(unmasked(as_tabular(own)), mean_rewards=True) for own in models]
