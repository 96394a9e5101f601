"""The controllers that the searches have found, with what each reaches on every criterion."""

import itertools
import math

import numpy as np

from decpomdp_envs import Controller
from decpomdp_envs.sparse import Floats
from planners.objectives.criteria import Criteria
from planners.runtime.evaluator import NO_RANK, Rank
from planners.runtime.monitor import Monitor
from planners.tradeoffs.prices import MixtureProgram

_MOST_KEPT = 100
_NOTABLE = 1e-6  # as a share of the value


class Pool:
    """Offers controllers to the monitor, and keeps those that may be worth mixing.

    Attributes:
        controllers: Those that no other one matches on every criterion, from the oldest on.
        searches: How many priced searches have begun.
    """

    def __init__(self, monitor: Monitor, criteria: Criteria) -> None:
        self.criteria = criteria
        self.controllers: list[Controller] = []
        self.searches = 0
        self._monitor = monitor
        self._levels: list[Floats] = []  # of each controller

    @property
    def best(self) -> Controller:
        """The monitor's best controller. The pool must not be empty."""
        assert self._monitor.best is not None
        return self._monitor.best.controller

    @property
    def rank(self) -> Rank:
        """The rank of the best controller so far."""
        return NO_RANK if self._monitor.best is None else self._monitor.best.rank

    @property
    def is_short(self) -> bool:
        """Whether no controller so far reaches the floors."""
        return not self.rank.is_feasible

    def reaches(self, value: float) -> bool:
        """Whether the best controller keeps the constraints, and has at least this value."""
        return bool(self.rank.is_feasible and self.rank.value >= value)

    def offer(self, controller: Controller, must_gain: bool = False) -> Floats | None:
        """Offer a controller to the monitor, without keeping it.

        Returns its levels, or None if it has no value or there was no time to evaluate it.
        """
        rank = NO_RANK
        with self._monitor.offering():
            rank = self.criteria.rank(controller)
        if rank == NO_RANK:
            return None
        # A trace of value is not worth stochastic rules.
        if not must_gain or _lowered(rank, 1e-3 * _NOTABLE) > self.rank:
            self._monitor.offer(controller, self.searches, rank=rank)
        return self.criteria.levels(controller)

    def add(self, controller: Controller) -> bool:
        """Offer a controller, and keep it unless dominated. Returns whether it has a value."""
        if any(controller is kept for kept in self.controllers):
            return True
        levels = self.offer(controller)
        if levels is None:
            return False
        if not any((known >= levels).all() for known in self._levels):
            self._keep([not (levels >= known).all() for known in self._levels])
            self.controllers.append(controller)
            self._levels.append(levels)
        if len(self._levels) > _MOST_KEPT:
            is_recent = np.arange(len(self._levels)) > _MOST_KEPT // 2
            is_in_use = self.program().best().shares > 0
            self._keep((is_recent | is_in_use).tolist())
        return True

    def program(self) -> MixtureProgram:
        """The linear program over the controllers that are kept."""
        return MixtureProgram(np.array(self._levels), self.criteria.floors)

    def best_under(self, prices: Floats) -> tuple[Controller, float]:
        """The controller with the highest weighted sum of its levels, and that sum."""
        sums = np.array(self._levels) @ prices
        return self.controllers[sums.argmax()], float(sums.max())

    def has_met(self, program: MixtureProgram) -> bool:
        """Whether there is a trade-off, and the best controller makes it as well as any mixture."""
        value = program.best().value
        is_met = value > -math.inf and self.reaches(value - _NOTABLE * abs(value))
        return is_met and len(program.scales) > 1

    def has_gained_on(self, rank: Rank) -> bool:
        """Whether the best controller is now notably better than one of this rank."""
        return _lowered(self.rank, _NOTABLE) > rank

    def _keep(self, is_kept: list[bool]) -> None:
        self.controllers = list(itertools.compress(self.controllers, is_kept))
        self._levels = list(itertools.compress(self._levels, is_kept))


def _lowered(rank: Rank, share: float) -> Rank:
    """The rank with each of its numbers made worse by this share of its size."""
    return Rank(*(number - share * abs(number) for number in rank))
