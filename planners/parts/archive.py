"""The plans that the search on parts has found, and the prices that they suggest."""

import numpy as np

from decpomdp_envs.accessors import whole_network
from decpomdp_envs.sparse import Floats
from planners.objectives.criteria import Criteria
from planners.parts.ascent import Found
from planners.parts.combining import standing
from planners.parts.problem import Problem
from planners.parts.responding import Prices
from planners.parts.team import Plan
from planners.runtime.evaluator import NO_RANK
from planners.runtime.monitor import Monitor
from planners.runtime.task import Task
from planners.tradeoffs.prices import Program

_ALIKE = 5e-4  # plans that differ by a smaller share in every criterion count as one
_KEPT = 6  # plans for each criterion, besides those that the prices rest on
_WORK_A_SCORE = 4e6  # between two offers, for each second that a sampled score takes


class Archive:
    """Keeps the best few plans, and offers the very best to the monitor. The first plan is idle.

    Attributes:
        floors: What the limited criteria must reach, as the search itself computes them.
        prices: The weights under which a plan must beat all known ones to be of use.
        safest: Prices that put the limits before all else, where no limited metric is below 0.
        support: The plans that the best mixture is made of.
        proven: The parts whose rules are known to be the best.
    """

    def __init__(self, task: Task, problem: Problem, monitor: Monitor, plans: list[Plan]) -> None:
        self._task, self._problem, self._monitor = task, problem, monitor
        limits, goals = task.objective.constraints, np.zeros(problem.goals, bool)
        self._asked = self.floors = -np.array(list(limits.values()), float)
        self._is_cost = np.array([_is_never_negative(task, name) for name in limits], bool)
        self._strict = np.append(goals, self._is_cost & (self.floors >= 0))
        only_goals = np.append(~goals / goals.size, 0 * self.floors)
        self.prices = Prices(only_goals, self._strict, plans[0].levels)
        self.safest = self.prices._replace(strict=np.append(goals, self._is_cost))
        self.plans, self.support, self.proven = plans, list[Plan](), set[int]()
        self._offered: dict[int, Plan] = {}
        self._jobs, self._work, self._offered_at = 0, 0.0, 0.0
        self._reprice()

    @property
    def best(self) -> Plan:
        """The plan that keeps the limits best, and then earns most."""
        return max(self.plans, key=self._standing)

    def ranked(self, prices: Prices) -> list[Plan]:
        """The plans, from the best at these prices down."""
        return sorted(self.plans, key=lambda own: prices.worth(own.levels), reverse=True)

    def absorb(self, found: Found) -> bool:
        """Take in what a job found. Returns whether it was a notable gain."""
        plan, best = found.plan, self._standing(self.best)
        gained = self.safest.exceeds(self._standing(plan), best) or any(
            own.exceeds(own.worth(plan.levels), own.worth(self.ranked(own)[0].levels))
            for own in (self.prices, self.safest)
        )
        self._jobs, self._work = self._jobs + 1, self._work + found.work
        self.plans = [plan, *(own for own in self.plans if own is not plan)]
        self._reprice()
        self._prune()
        if self._work >= self._offered_at + _WORK_A_SCORE * self._monitor.evaluator.seconds:
            self.offer(self.best)
        if self._problem.is_separable and self._problem.criteria == 1:
            self.proven |= found.proven
            is_whole = all(
                k in self.proven or not own.agents for k, own in enumerate(self._problem.parts)
            )
            self._monitor.optimal = is_whole and id(self.best) in self._offered
        return gained

    def offer(self, plan: Plan) -> None:
        """Have the monitor judge a plan, and learn how far the search's own totals are off."""
        task, monitor, problem = self._task, self._monitor, self._problem
        if id(plan) in self._offered:
            return
        rules, loop_to = list(plan.rules[: problem.num_agents]), problem.timing.loop_to
        if not task.shape.period:
            rules, loop_to = problem.timing.shortened(rules)
        if monitor.offer(controller := task.controller(rules, loop_to), self._jobs) == NO_RANK:
            return
        kept = {id(own): own for own in self.plans if id(own) in self._offered}
        self._offered, self._offered_at = kept | {id(plan): plan}, self._work
        if self.floors.size and isinstance(monitor.evaluator, Criteria):
            error = (plan.levels - monitor.evaluator.levels(controller))[problem.goals :]
            floors = self._asked + np.maximum(1.2 * error, (self.floors - self._asked) / 2)
            self.floors = np.where(self._is_cost, floors.clip(max=self._asked.clip(0)), floors)
            self._reprice()

    def _standing(self, plan: Plan) -> tuple[float, float]:
        return standing(plan.levels, self.floors)

    def _reprice(self) -> None:
        """By column generation, over the plans that keep the strict limits best."""
        is_priced, goals = ~self._strict, self._problem.goals
        if is_priced.sum() == 1:
            return
        kept = [self.prices.worth(own.levels)[0] for own in self.plans]
        plans = [own for own, level in zip(self.plans, kept, strict=True) if level == max(kept)]
        levels: Floats = np.array([own.levels[is_priced] for own in plans])
        mixture, weights = Program(levels, self.floors[is_priced[goals:]]).best(), 0.0 * is_priced
        weights[is_priced] = mixture.prices
        self.support = [own for own, share in zip(plans, mixture.shares, strict=True) if share]
        if not np.allclose(weights, self.prices.weights, rtol=1e-4, atol=0):
            self.prices = self.prices._replace(weights=weights)

    def _prune(self) -> None:
        varied: list[Plan] = []
        for plan in self.ranked(self.prices):
            near = _ALIKE * np.minimum(np.abs(plan.levels), np.abs(plan.levels - self.prices.idle))
            if not any((np.abs(plan.levels - own.levels) <= near).all() for own in varied):
                varied.append(plan)
        needed = (self.best, self.ranked(self.safest)[0], *self.support)
        kept = {id(own) for own in (*varied[: _KEPT * self._problem.criteria], *needed)}
        self.plans = [own for own in self.plans if id(own) in kept]


def _is_never_negative(task: Task, metric: str) -> bool:
    return all(own.table.min() >= 0 for own in whole_network(task.given_model).terms_named(metric))  # type: ignore[arg-type]
