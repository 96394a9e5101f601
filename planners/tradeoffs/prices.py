"""The best mixture of known controllers, if the team could share a coin, as a linear program.

Its dual variables are prices: weights under which a controller must beat all known ones to be of
use. That is column generation (Dantzig and Wolfe, 1960).
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

from decpomdp_envs.sparse import Floats

_TOLERANCE = 1e-10


class Mixture(NamedTuple):
    """A solution of the program."""

    shares: Floats  # [controllers]
    prices: Floats  # [criteria], in their own units, with the sum 1 over the goals or the floors
    value: float  # minus infinity if the floors cannot be reached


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
                np.median(own[own > least]) if (own > least).any() else abs(target) or 1.0
                for own, least, target in zip(distances.T, rounding, targets, strict=True)
            ]
        )
        self._target, self._levels = (
            targets[0],
            ((levels - targets) / self.scales).T.clip(-1e9, 1e9),
        )
        self._safest = (
            _highest_lowest(self._levels[goals:], self._levels[:0], 0) if floors.size else None
        )
        self.room = 0.0 if self._safest is None else -float(self._safest.fun)

    def best(self, margin: float = 0.0) -> Mixture:
        """The best mixture that clears the floors by `margin`, or the nearest to that."""
        goals, levels = self._goals, self._levels
        found = None
        if self.room >= -_TOLERANCE:
            found = _highest_lowest(levels[:goals], levels[goals:], min(margin, self.room))
        if found is not None and found.success:
            duals, value = -found.ineqlin.marginals, self._target - found.fun * self.scales[0]
        else:
            assert self._safest is not None
            found, value = self._safest, -np.inf
            duals = np.append(np.zeros(goals), -found.ineqlin.marginals)
        prices = np.where(duals > _TOLERANCE, duals, 0) / self.scales
        shares = np.where(found.x[1:] > 1e-14, found.x[1:], 0)
        return Mixture(
            shares / shares.sum(), prices / (prices[:goals].sum() or prices.sum()), value
        )


def _highest_lowest(goals: Floats, others: Floats, floor: float) -> Any:
    """Maximise the first variable, which no goal may be under. The rest are the shares."""
    count, is_goal = goals.shape[1], np.arange(len(goals) + len(others)) < len(goals)
    return scipy.optimize.linprog(
        -np.eye(1, count + 1)[0],
        np.column_stack((is_goal, -np.vstack((goals, others)))),
        np.where(is_goal, 0, -floor),
        [np.append(0, np.ones(count))],
        [1],
        [(None, None)] + [(0, None)] * count,
        options={"primal_feasibility_tolerance": _TOLERANCE},
    )
