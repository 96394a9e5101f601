"""Which stage's rules make each decision, in a controller that may loop."""

import math
from collections.abc import Sequence
from operator import methodcaller
from typing import NamedTuple

import numpy as np

from decpomdp_envs.controllers.agent_rules import AgentRules, mapped
from decpomdp_envs.sparse import Floats, Ints
from planners.evaluation.infinite import cut_horizon
from planners.runtime.task import Task

_PREFIX, _PERIOD = 4, 12  # of an infinite horizon: room for a start, and for periods 1, 2, 3, 4, 6
_REMAINDER = 0.01  # the share of an infinite horizon's weight that planning leaves out
# The most decisions that are played of an infinite horizon: by a large team, and by a small one.
_DECISIONS = (48, 200)
_AVERAGED = 120  # the most decisions that an average is taken over; many short cycles divide it
_NEARLY_ONE = 0.99  # the discount that stands in for the average reward


class Timing(NamedTuple):
    """The shape that all rules of one search have, and how long its episodes are."""

    stages: int
    loop_to: int | None
    decisions: int
    discount: float
    is_cut: bool = False  # whether the horizon is infinite, and the decisions are only its first
    warm_up: int = 0  # for the average reward, the decisions before those that count; else 0

    @classmethod
    def of(cls, task: Task) -> "Timing":
        """The timing for a task. It has room for the initial controller."""
        discount = task.given_model.discount
        fixed_period = task.shape.period
        if task.horizon < math.inf:
            horizon = int(task.horizon)
            loop_to = None if fixed_period is None else 0
            return cls(fixed_period or horizon, loop_to, horizon, discount)
        prefix = 0 if fixed_period or task.objective.average else _PREFIX
        period = fixed_period or _PERIOD
        initial = task.initial
        if initial is not None and initial.loop_to is not None and not fixed_period:
            prefix = max(prefix, initial.loop_to)
            initial_period = initial.stages - initial.loop_to
            if period % initial_period:
                period = initial_period
        most = int(np.clip(20_000 / task.given_model.num_agents, *_DECISIONS))
        if task.objective.average:
            return cls.of_average(prefix, period, min(2 * most // 3, _AVERAGED))
        decisions = min(cut_horizon(discount, _REMAINDER), most)
        return cls(prefix + period, prefix, max(decisions, prefix + period), discount, True)

    @classmethod
    def of_average(cls, prefix: int, period: int, window: int = _AVERAGED) -> "Timing":
        """The timing that averages over about `window` decisions, after half as many."""
        laps = math.ceil(window / period)
        warm_up = prefix + period * math.ceil(laps / 2)
        return cls(prefix + period, prefix, warm_up + period * laps, 1.0, True, warm_up)

    @property
    def is_average(self) -> bool:
        """Whether the return is the mean reward of the decisions after the warm-up."""
        return self.warm_up > 0

    @property
    def weights(self) -> Floats:
        """`[decisions]`, what the reward of each counts in the return."""
        decisions = np.arange(self.decisions, dtype=float)
        if self.is_average:
            return (decisions >= self.warm_up) / (self.decisions - self.warm_up)
        return self.discount**decisions

    @property
    def tabular_discount(self) -> float:
        """The discount for a tabular search that proposes rules. It cannot take an average."""
        return _NEARLY_ONE if self.is_average else self.discount

    @property
    def horizon(self) -> int | float:
        """The horizon of the task."""
        return math.inf if self.is_cut else self.decisions

    @property
    def stage_of(self) -> Ints:
        """`[decisions]`, the stage that makes each decision."""
        if self.loop_to is None:
            return np.arange(self.decisions)
        return repeating(self.decisions, self.loop_to, self.stages - self.loop_to)

    def shortened(self, team: Sequence[AgentRules]) -> tuple[list[AgentRules], int | None]:
        """The same behaviour in the fewest stages, with the stage that its loop returns to."""
        if self.loop_to is None:
            return list(team), None
        distinct = {id(rules): rules for rules in team}
        length = self.stages - self.loop_to
        divisors = [period for period in range(1, length + 1) if length % period == 0]
        for period in divisors:
            for prefix in range(self.loop_to + 1):
                order = repeating(self.stages, prefix, period).tolist()
                if all(rules.restaged(order) == rules for rules in distinct.values()):
                    return mapped(methodcaller("restaged", range(prefix + period)), team), prefix
        raise AssertionError("the whole shape always fits")


def repeating(count: int, prefix: int, period: int) -> Ints:
    """`0, 1, ...` for `count` places, going back to `prefix` after `prefix + period` of them."""
    places = np.arange(count)
    return np.where(places < prefix, places, prefix + (places - prefix) % period)
