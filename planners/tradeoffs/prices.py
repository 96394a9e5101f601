"""The best mixture of known controllers, if the team could share a coin, as a linear program.

A mixture's level on each criterion is the mean of its controllers' levels. The program maximises
the lowest goal, subject to the floors. Its dual variables are prices: weights under which a new
controller must beat all known ones to be of use. So this is the master problem of column generation
(Dantzig and Wolfe, 1960), for `rounds` and for the search and the bound in `parts/`.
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


class _ScaledMixture(NamedTuple):
    """A solution in the units of the scales, counted from the targets."""

    lowest: float  # of the goals
    shares: Floats  # [controllers]
    duals: Floats  # [goals and floors]


class MixtureProgram:
    """The program for controllers with `levels[controller, criterion]`. The goals come first.

    The solver's tolerances are absolute, so it gets each level as a distance from a *target*, in
    units of a scale. The target is the floor, or for a goal the best single controller's value.

    Attributes:
        scales: `[criteria]`, how much the controllers differ in each.
        room: The most by which a mixture can clear every floor, in units of `scales`.
    """

    def __init__(self, levels: Floats, floors: Floats) -> None:
        self._goals = goals = levels.shape[1] - floors.size
        self._best_single = levels[:, :goals].min(axis=1).max()
        targets = np.append(np.full(goals, self._best_single), floors)
        self.scales = _scales(levels, targets, goals)
        scaled = ((levels - targets) / self.scales).T.clip(-1e9, 1e9)  # [criterion, controller]
        self._goal_levels, self._floor_levels = np.split(scaled, [goals])
        self._safest = _safest(self._floor_levels) if floors.size else None
        self.room = 0.0 if self._safest is None else self._safest.lowest

    def best(self, margin: float = 0.0) -> Mixture:
        """The best mixture that clears the floors by `margin`, or the nearest to that."""
        if self._safest is not None and self.room < -10 * _TOLERANCE:
            # No mixture reaches the floors, so the prices ask for that alone.
            shares = self._safest.shares
            duals = np.append(np.zeros(self._goals), self._safest.duals)
            value = -np.inf
        else:
            margin = min(margin, self.room)
            solution = _highest_lowest(self._goal_levels, self._floor_levels, margin)
            lowest, shares, duals = solution or self._best_known(margin)
            value = self._best_single + lowest * self.scales[0]
        shares = np.where(shares > 1e-14, shares, 0)
        prices = np.where(duals > _TOLERANCE, duals, 0) / self.scales
        return Mixture(shares / shares.sum(), normalised(prices, self._goals), value)

    def _best_known(self, margin: float) -> _ScaledMixture:
        """Where the solver fails, the best of the mixtures that are known to clear the floors."""
        clears_floors = (self._floor_levels >= margin).all(axis=0)
        known = np.eye(clears_floors.size)[clears_floors]
        if self._safest is not None:
            known = np.vstack((known, self._safest.shares))
        best = _best_of(known, self._goal_levels)
        return best._replace(duals=np.append(best.duals, np.zeros(len(self._floor_levels))))


def normalised(prices: Floats, goals: int) -> Floats:
    """The prices with the sum 1 over the goals, or over the floors if the goals have none."""
    return prices / (prices[:goals].sum() or prices.sum())


def slack_columns(goals: int, floors: int) -> Floats:
    """`[criterion, 1 + floors]`, the extra columns of a program whose floors may be missed.

    In its rows `columns @ variables <= levels - targets`, the first variable is the gain of the
    lowest goal, and each of the others is what one floor is missed by.
    """
    columns = np.zeros((goals + floors, 1 + floors))
    columns[:goals, 0] = 1
    columns[goals:, 1:] = -np.eye(floors)
    return columns


def _scales(levels: Floats, targets: Floats, goals: int) -> Floats:
    """The typical distance of the levels from each target. All goals get the same scale."""
    distances = np.abs(levels - targets)
    distances[:, :goals] = distances[:, :goals].max(axis=1, keepdims=True)
    scales = []
    for gaps, target in zip(distances.T, targets, strict=True):
        real_gaps = gaps[gaps > 1e-12 * abs(target)]
        # The median keeps a controller with a huge penalty from setting the scale.
        scales.append(np.median(real_gaps) if real_gaps.size else abs(target) or 1.0)
    return np.array(scales)


def _safest(levels: Floats) -> _ScaledMixture:
    """The mixture whose lowest level is highest. Rounding never puts it below one controller."""
    single = _best_of(np.eye(levels.shape[1]), levels)
    mixed = _highest_lowest(levels, levels[:0], 0)
    return mixed if mixed is not None and mixed.lowest >= single.lowest - _TOLERANCE else single


def _best_of(mixtures: Floats, goal_levels: Floats) -> _ScaledMixture:
    """The row of shares whose lowest goal is highest, with all the weight on that goal."""
    reached = mixtures @ goal_levels.T
    best = reached.min(axis=1).argmax()
    duals = np.eye(len(goal_levels))[reached[best].argmin()]
    return _ScaledMixture(float(reached[best].min()), mixtures[best], duals)


def _highest_lowest(
    goal_levels: Floats, floor_levels: Floats, margin: float
) -> _ScaledMixture | None:
    """Maximise the first variable, which no goal may be under. The rest are the shares.

    Every program here has a solution, so None means that the solver was defeated by rounding.
    """
    levels = np.vstack((goal_levels, floor_levels))
    criteria, controllers = levels.shape
    is_goal = np.arange(criteria) < len(goal_levels)
    for method, presolve in _ATTEMPTS:
        solution = scipy.optimize.linprog(
            c=-np.append(1.0, np.zeros(controllers)),
            A_ub=np.column_stack((is_goal, -levels)),
            b_ub=np.where(is_goal, 0, -margin),
            A_eq=[np.append(0, np.ones(controllers))],
            b_eq=[1],
            bounds=[(None, None)] + [(0, None)] * controllers,
            method=method,
            options={**_OPTIONS, "presolve": presolve},
        )
        if solution.success:
            duals = -solution.ineqlin.marginals
            return _ScaledMixture(-float(solution.fun), solution.x[1:], duals)
    return None
