"""The best mixture of known controllers, if the team could share a coin, as a linear program.

Its dual variables are prices: weights under which a controller must beat all known ones to be of
use. That is column generation (Dantzig and Wolfe, 1960).
"""

from typing import NamedTuple

import numpy as np
import scipy.optimize

from decpomdp_envs.sparse import Floats

_TOLERANCE = 1e-10
_OPTIONS = {"primal_feasibility_tolerance": _TOLERANCE, "maxiter": 10_000}
# Levels of very different sizes can defeat one method, but seldom all. The second entry: presolve.
_ATTEMPTS = (("highs", True), ("highs", False), ("highs-ipm", True))


class Mixture(NamedTuple):
    """A solution of the program."""

    shares: Floats  # [controllers]
    prices: Floats  # [criteria], in their own units, with the sum 1 over the goals or the floors
    value: float  # minus infinity if the floors cannot be reached


class _Solution(NamedTuple):
    """In units of the scales."""

    lowest: float  # of the goals
    shares: Floats  # [controllers]
    duals: Floats  # [goals and floors]


class Program:
    """For controllers with `levels[controller, criterion]`, where `floors` follow the goals.

    Attributes:
        scales: For each criterion, how much the controllers differ in it.
        room: The most by which a mixture can clear every floor, in units of `scales`.
    """

    def __init__(self, levels: Floats, floors: Floats) -> None:
        self._goals = goals = levels.shape[1] - floors.size
        targets = np.append(np.full(goals, levels[:, :goals].min(axis=1).max()), floors)
        # The median keeps a controller with a huge penalty from setting the scale.
        distances = np.abs(levels - targets)
        distances[:, :goals] = distances[:, :goals].max(axis=1, keepdims=True)
        rounding = 1e-12 * np.abs(targets)
        self.scales = np.array(
            [
                np.median(gaps[gaps > least]) if (gaps > least).any() else abs(target) or 1.0
                for gaps, least, target in zip(distances.T, rounding, targets, strict=True)
            ]
        )
        self._target = targets[0]
        self._levels = ((levels - targets) / self.scales).T.clip(-1e9, 1e9)
        self._safest = _safest(self._levels[goals:]) if floors.size else None
        self.room = 0.0 if self._safest is None else self._safest.lowest

    def best(self, margin: float = 0.0) -> Mixture:
        """The best mixture that clears the floors by `margin`, or the nearest to that."""
        goals, others = np.split(self._levels, [self._goals])
        if self._safest is not None and self.room < -10 * _TOLERANCE:
            shares, value = self._safest.shares, -np.inf
            duals = np.append(np.zeros(self._goals), self._safest.duals)
        else:
            floor = min(margin, self.room)
            found = _highest_lowest(goals, others, floor) or self._best_known(floor)
            shares, duals = found.shares, found.duals
            value = self._target + found.lowest * self.scales[0]
        prices = np.where(duals > _TOLERANCE, duals, 0) / self.scales
        shares = np.where(shares > 1e-14, shares, 0)
        return Mixture(
            shares / shares.sum(), prices / (prices[: self._goals].sum() or prices.sum()), value
        )

    def _best_known(self, floor: float) -> _Solution:
        """Where the solver fails, the best of the mixtures that are known to reach the floors."""
        goals, others = np.split(self._levels, [self._goals])
        known = np.eye(goals.shape[1])[(others >= floor).all(axis=0)]
        if self._safest is not None:
            known = np.vstack((known, self._safest.shares))
        found = _best_of(known, goals)
        return found._replace(duals=np.append(found.duals, np.zeros(len(others))))


def slack_columns(goals: int, floors: int) -> Floats:
    """`[criterion, 1 + floors]`, the columns that a program with soft floors has besides its own.

    In its rows `columns @ variables <= levels - targets`, the first variable is the gain of the
    lowest goal, and each of the others is what one floor is missed by.
    """
    columns = np.zeros((goals + floors, 1 + floors))
    columns[:goals, 0] = 1
    columns[goals:, 1:] = -np.eye(floors)
    return columns


def _safest(levels: Floats) -> _Solution:
    """The mixture whose lowest level is highest. Rounding never puts it below one controller."""
    single = _best_of(np.eye(levels.shape[1]), levels)
    mixed = _highest_lowest(levels, levels[:0], 0)
    return mixed if mixed is not None and mixed.lowest >= single.lowest - _TOLERANCE else single


def _best_of(mixtures: Floats, goals: Floats) -> _Solution:
    """The row of shares whose lowest goal is highest, with all the weight on that goal."""
    reached = mixtures @ goals.T
    best = reached.min(axis=1).argmax()
    duals = np.eye(len(goals))[reached[best].argmin()]
    return _Solution(float(reached[best].min()), mixtures[best], duals)


def _highest_lowest(goals: Floats, others: Floats, floor: float) -> _Solution | None:
    """Maximise the first variable, which no goal may be under. The rest are the shares.

    Every program here has a solution, so None means that the solver was defeated by rounding.
    """
    count, is_goal = goals.shape[1], np.arange(len(goals) + len(others)) < len(goals)
    for method, presolve in _ATTEMPTS:
        found = scipy.optimize.linprog(
            -np.eye(1, count + 1)[0],
            np.column_stack((is_goal, -np.vstack((goals, others)))),
            np.where(is_goal, 0, -floor),
            [np.append(0, np.ones(count))],
            [1],
            [(None, None)] + [(0, None)] * count,
            method=method,
            options={**_OPTIONS, "presolve": presolve},
        )
        if found.success:
            return _Solution(-float(found.fun), found.x[1:], -found.ineqlin.marginals)
    return None
