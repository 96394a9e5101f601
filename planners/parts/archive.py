"""The plans that the search on parts has found, and the prices that they suggest.

A limit on a metric ties the parts together, and a price on that metric sets them free again. The
prices come from column generation. The plans are the columns, the jobs make new ones, and after
each job the archive solves the linear program of `tradeoffs/prices.py` again. Its dual variables
are the weights under which a plan must beat all known ones to be of use.

A limit of 0 on a metric that is never negative gets no price, since no mixture can make up for
breaking it. Such a criterion is *strict*, and goes before all others.

The search's own totals are approximate over an infinite horizon and in a surrogate. So the monitor
judges the best plan now and then, and the floors are raised by the error that this reveals.
"""

import itertools
import math

import numpy as np

from decpomdp_envs import Controller, FactoredDecPOMDP
from decpomdp_envs.accessors import whole_network
from decpomdp_envs.loading import Model
from decpomdp_envs.sparse import Floats
from planners.objectives.criteria import Criteria
from planners.parts.ascent import PartsFinding
from planners.parts.pricing import Prices, Worth, standing
from planners.parts.problem import PartsProblem
from planners.parts.team import PartsPlan
from planners.runtime.constraints import Limit
from planners.runtime.evaluator import NO_RANK
from planners.runtime.monitor import Monitor
from planners.runtime.task import Task
from planners.tradeoffs.prices import MixtureProgram

_ALIKE = 5e-4  # plans that differ by a smaller share in every criterion count as one
_KEPT = 6  # plans for each criterion, besides those that the prices rest on
_WORK_PER_SCORE = 4e6  # between two offers, for each second that a sampled score takes
_ERROR_MARGIN = 1.2  # a floor is raised by this many times the error that was seen


class Archive:
    """Keeps the best few plans, and offers the very best to the monitor.

    Args:
        plans: Those to begin with, of which the first must be the idle team.

    Attributes:
        floors: `[limits]`, what the limited criteria must reach, as the search computes them.
        prices: The weights under which a plan must beat all known ones to be of use.
        safest: Prices under which every limited metric that is never negative is strict.
        support: The plans that the best mixture is made of.
        proven: The parts whose rules are known to be the best.
    """

    def __init__(
        self, task: Task, problem: PartsProblem, monitor: Monitor, plans: list[PartsPlan]
    ) -> None:
        self._task = task
        self._problem = problem
        self._monitor = monitor
        limits = list(itertools.product(task.models, task.objective.limits))
        self._asked_floors = np.array([limit.floor for _, limit in limits], float)
        self.floors = self._asked_floors
        self._is_cost = np.array([_limits_a_cost(limit, model) for model, limit in limits], bool)

        no_goals = np.zeros(problem.goals, bool)
        is_strict = np.append(no_goals, self._is_cost & (self.floors >= 0))
        goals_alone = np.append(np.full(problem.goals, 1 / problem.goals), np.zeros(len(limits)))
        self.prices = Prices(goals_alone, is_strict, idle=plans[0].levels)
        self.safest = self.prices._replace(strict=np.append(no_goals, self._is_cost))

        self.plans = plans
        self.support: list[PartsPlan] = []
        self.proven: set[int] = set()
        self._offered: dict[int, PartsPlan] = {}  # by id; holding a plan keeps its id in use
        self._highest_goal = -math.inf  # of any plan so far, whether or not it keeps the limits
        self._jobs = 0
        self._work = 0.0
        self._work_at_last_offer = 0.0
        self._reprice()

    @property
    def best(self) -> PartsPlan:
        """The plan that keeps the limits best, and then earns most."""
        return max(self.plans, key=self._standing)

    @property
    def tightness(self) -> float:
        """How much of the way from the highest value to the safest plan's the limits cost.

        It is 0 if they cost nothing, and 1 if no known plan that keeps them beats the safest.
        """
        best = self._standing(self.best)
        safest = self._standing(self.best_at(self.safest))
        if best.safety < 0:
            return 1.0
        cost = self._highest_goal - best.value
        return cost / max(self._highest_goal - safest.value, cost) if cost > 0 else 0.0

    def ranked(self, prices: Prices) -> list[PartsPlan]:
        """The plans, from the best at these prices down."""
        return sorted(self.plans, key=lambda plan: prices.worth(plan.levels), reverse=True)

    def best_at(self, prices: Prices) -> PartsPlan:
        """The plan that is worth most at these prices."""
        return self.ranked(prices)[0]

    def absorb(self, finding: PartsFinding) -> bool:
        """Take in what a job found. Returns whether it was a notable gain."""
        gained = self._is_a_gain(finding.plan)
        self._highest_goal = max(self._highest_goal, self._standing(finding.plan).value)
        self._jobs += 1
        self._work += finding.work
        self.plans = [finding.plan, *(plan for plan in self.plans if plan is not finding.plan)]
        self._reprice()
        self._prune()
        work_between_offers = _WORK_PER_SCORE * self._monitor.evaluator.seconds
        if self._work >= self._work_at_last_offer + work_between_offers:
            self.offer(self.best)
        if self._problem.is_a_plain_sum:
            self.proven |= finding.proven
            parts = enumerate(self._problem.parts)
            all_proven = all(number in self.proven for number, part in parts if part.agents)
            self._monitor.optimal = all_proven and id(self.best) in self._offered
        return gained

    def offer(self, plan: PartsPlan) -> None:
        """Have the monitor judge a plan, and learn how far the search's own totals are off."""
        if id(plan) in self._offered:
            return
        controller = self._controller(plan)
        if self._monitor.offer(controller, self._jobs) == NO_RANK:
            return
        self._offered = {id(kept): kept for kept in self.plans if id(kept) in self._offered}
        self._offered[id(plan)] = plan
        self._work_at_last_offer = self._work
        evaluator = self._monitor.evaluator
        if self.floors.size and isinstance(evaluator, Criteria):
            errors = plan.levels - evaluator.levels(controller)
            self._correct_floors(errors[self._problem.goals :])
            self._reprice()

    def _controller(self, plan: PartsPlan) -> Controller:
        """The rules of the real agents, in the fewest stages unless the period is fixed."""
        timing = self._problem.timing
        rules = list(plan.rules[: self._problem.num_agents])
        if self._task.shape.period:
            return self._task.controller(rules, timing.loop_to)
        return self._task.controller(*timing.shortened(rules))

    def _correct_floors(self, overestimates: Floats) -> None:
        """Raise the floors by what the search overestimates. An earlier margin fades by halves."""
        asked = self._asked_floors
        margins = np.maximum(_ERROR_MARGIN * overestimates, (self.floors - asked) / 2)
        floors = asked + margins
        # No margin may ask for a cost below 0, which no plan has.
        self.floors = np.where(self._is_cost, floors.clip(max=asked.clip(0)), floors)

    def _standing(self, plan: PartsPlan) -> Worth:
        return standing(plan.levels, self.floors)

    def _is_a_gain(self, plan: PartsPlan) -> bool:
        """Whether it notably beats all known plans: in the task, or at either set of prices."""
        if self.safest.exceeds(self._standing(plan), self._standing(self.best)):
            return True
        return any(
            prices.exceeds(prices.worth(plan.levels), prices.worth(self.best_at(prices).levels))
            for prices in (self.prices, self.safest)
        )

    def _reprice(self) -> None:
        """Solve the linear program, over the plans that keep the strict limits best."""
        is_priced = ~self.prices.strict
        if is_priced.sum() == 1:
            return
        safeties = [self.prices.worth(plan.levels).safety for plan in self.plans]
        highest = max(safeties)
        plans = [
            plan for plan, safety in zip(self.plans, safeties, strict=True) if safety == highest
        ]
        levels = np.array([plan.levels[is_priced] for plan in plans])
        floors = self.floors[is_priced[self._problem.goals :]]
        mixture = MixtureProgram(levels, floors).best()
        self.support = [plan for plan, share in zip(plans, mixture.shares, strict=True) if share]
        weights = np.zeros(is_priced.size)
        weights[is_priced] = mixture.prices
        if isinstance(criteria := self._monitor.evaluator, Criteria):
            criteria.prices = np.where(is_priced, weights, np.nan)
        # The moves notice new prices by their identity, so a slight change keeps the old object.
        if not np.allclose(weights, self.prices.weights, rtol=1e-4, atol=0):
            self.prices = self.prices._replace(weights=weights)

    def _prune(self) -> None:
        """Keep the best few plans that differ from each other, and those that are still needed."""
        distinct: list[PartsPlan] = []
        for plan in self.ranked(self.prices):
            sizes = np.minimum(np.abs(plan.levels), np.abs(plan.levels - self.prices.idle))
            gaps = (np.abs(plan.levels - better.levels) for better in distinct)
            if not any((gap <= _ALIKE * sizes).all() for gap in gaps):
                distinct.append(plan)
        leading = distinct[: _KEPT * self._problem.criteria]
        needed = (self.best, self.best_at(self.safest), *self.support)
        kept = {id(plan) for plan in (*leading, *needed)}
        self.plans = [plan for plan in self.plans if id(plan) in kept]


def _limits_a_cost(limit: Limit, model: Model) -> bool:
    """Whether it is an upper limit on a metric that is never negative."""
    assert isinstance(model, FactoredDecPOMDP)
    terms = whole_network(model).terms_named(limit.metric)
    return not limit.is_lower and all(term.table.min() >= 0 for term in terms)
