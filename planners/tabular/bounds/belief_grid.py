"""A relaxation in which beliefs lie on a regular grid (Lovejoy, 1991).

Each next belief is split at random among the grid points round it, so that its mean stays. That
tells the agents a little more than they saw, and they also share their observations. The result is
an MDP whose optimum is an upper bound for any rewards. With resolution 1 it is Q-MDP.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse

from decpomdp_envs import DecPOMDP
from decpomdp_envs.accessors import first_of, outcomes_of
from decpomdp_envs.sparse import Floats, Ints, entry_rows, gather_rows
from planners.runtime.budget import Budget

Matrix: TypeAlias = scipy.sparse.csr_array


class Grid(NamedTuple):
    """The points that can be reached. Row `point * actions + action` is a joint action there."""

    beliefs: Matrix  # [point, state]
    start: Floats  # [point]
    moves: Matrix  # [row, point]


class _TooFine(Exception):
    """The grid has too many points."""


def grid_of(model: DecPOMDP, resolution: int, most_entries: float, budget: Budget) -> Grid | None:
    """The grid whose probabilities are multiples of `1 / resolution`, or None if too large."""
    try:
        return _Explorer(model, resolution, most_entries, budget).grid()
    except _TooFine:
        return None


class _Explorer:
    """Finds the points breadth first. `room` is the number of entries that it may handle."""

    def __init__(self, model: DecPOMDP, resolution: int, room: float, budget: Budget) -> None:
        self._model = model
        self._resolution = resolution
        self._room = room
        self._budget = budget
        self._actions, self._states = model.expected_reward.shape
        self._numbers: dict[bytes, int] = {}
        self._batches: list[Matrix] = []  # of points `[point, state]`, by their numbers

    def grid(self) -> Grid:
        table = outcomes_of(self._model)
        first = first_of(self._model)
        observation = np.unique(first.observations, axis=0, return_inverse=True)[1].ravel()
        _, first_points, first_chances = self._split(
            np.zeros_like(observation), observation, first.state, first.probability
        )
        found = []
        points = 0  # whose moves are found
        for beliefs in self._batches:  # the list grows meanwhile
            model_rows = beliefs.indices[:, None] + self._states * np.arange(self._actions)
            self._spend(int(np.diff(table.row_start)[model_rows].sum()))
            source, outcome = gather_rows(table.row_start, model_rows.ravel())
            belief_entry, action = np.divmod(source, self._actions)
            row = (points + entry_rows(beliefs.indptr)[belief_entry]) * self._actions + action
            chance = beliefs.data[belief_entry] * table.probability[outcome]
            found.append(
                self._split(row, table.observation[outcome], table.next_state[outcome], chance)
            )
            points += beliefs.shape[0]
        row, point, chance = map(np.concatenate, zip(*found, strict=True))
        moves = Matrix((chance, (row, point)), (points * self._actions, points))
        start = np.bincount(first_points, first_chances, points).astype(float)
        return Grid(scipy.sparse.vstack(self._batches, "csr"), start, moves)

    def _split(
        self, row: Ints, observation: Ints, state: Ints, chance: Floats
    ) -> tuple[Ints, Ints, Floats]:
        """The rows, points and probabilities that these outcomes lead to. New points are noted."""
        # A branch is a row with an observation, and has one next belief.
        observations = int(observation.max()) + 1
        branches, branch = np.unique(row * observations + observation, return_inverse=True)
        after = Matrix((chance, (branch, state)), (branches.size, self._states))
        width = int(np.diff(after.indptr).max())
        self._spend(branches.size * width**2)
        entry_branch = entry_rows(after.indptr)
        place = (entry_branch, np.arange(entry_branch.size) - after.indptr[entry_branch])
        chances = np.zeros((branches.size, width))
        chances[place] = after.data
        states = np.zeros((branches.size, width), np.int64)
        states[place] = after.indices
        totals = chances.cumsum(axis=1)
        mass = totals[:, -1:]
        # Rounding all running totals up past one random threshold keeps their means. The point
        # changes only where the threshold passes a fraction, so there are few of these corners.
        fractions, whole = np.modf(totals / mass.clip(1e-300) * self._resolution)
        thresholds = np.sort(fractions, axis=1)
        shares = np.diff(thresholds, axis=1, append=1) * mass
        branch, corner = np.nonzero(shares)
        rounded = whole[branch] + (fractions[branch] > thresholds[branch, corner, None])
        counts = np.diff(rounded, axis=1, prepend=0).astype(np.int64)
        points = self._numbered(states[branch], counts)
        return branches[branch] // observations, points, shares[branch, corner]

    def _numbered(self, states: Ints, counts: Ints) -> Ints:
        """The numbers of the points that give each of their `states` so many grid steps."""
        codes = np.sort(np.where(counts, states * (self._resolution + 1) + counts, 0), axis=1)
        as_bytes, which = np.unique(codes.view(f"V{codes[0].nbytes}"), return_inverse=True)
        distinct = as_bytes.view(np.int64).reshape(as_bytes.size, -1)
        known = len(self._numbers)
        names = (point[point > 0].tobytes() for point in distinct)
        numbers = np.array([self._numbers.setdefault(name, len(self._numbers)) for name in names])
        self._budget.spent += 500 + 2 * numbers.size
        fresh = distinct[numbers >= known]
        if fresh.size:
            state, count = np.divmod(fresh[fresh > 0], self._resolution + 1)
            entries = (count / self._resolution, (np.nonzero(fresh)[0], state))
            self._batches.append(Matrix(entries, (len(fresh), self._states)))
        return numbers[which.ravel()]

    def _spend(self, entries: int) -> None:
        self._room -= entries
        self._budget.spent += entries / 10
        if self._room < 0 or (self._resolution > 1 and self._budget.exhausted()):
            raise _TooFine
