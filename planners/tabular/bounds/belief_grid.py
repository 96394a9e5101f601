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
    def __init__(self, model: DecPOMDP, resolution: int, room: float, budget: Budget) -> None:
        self._model, self._resolution, self._room, self._budget = model, resolution, room, budget
        self._actions, self._states = model.expected_reward.shape
        self._numbers: dict[bytes, int] = {}
        self._beliefs: list[Matrix] = []

    def grid(self) -> Grid:
        table, first = outcomes_of(self._model), first_of(self._model)
        seen = np.unique(first.observations, axis=0, return_inverse=True)[1].ravel()
        _, points, start = self._split(0 * seen, seen, first.state, first.probability)
        found, done, actions = [], 0, np.arange(self._actions)
        for beliefs in self._beliefs:  # the list grows meanwhile
            rows = (beliefs.indices[:, None] + self._states * actions).ravel()
            self._spend(int(np.diff(table.row_start)[rows].sum()))
            source, entry = gather_rows(table.row_start, rows)
            held, action = np.divmod(source, self._actions)
            row = (done + entry_rows(beliefs.indptr)[held]) * self._actions + action
            chance = beliefs.data[held] * table.probability[entry]
            found.append(
                self._split(row, table.observation[entry], table.next_state[entry], chance)
            )
            done += beliefs.shape[0]
        row, point, chance = map(np.concatenate, zip(*found, strict=True))
        moves = Matrix((chance, (row, point)), (done * self._actions, done))
        first_chances = np.bincount(points, start, done).astype(float)
        return Grid(scipy.sparse.vstack(self._beliefs, "csr"), first_chances, moves)

    def _split(
        self, row: Ints, seen: Ints, state: Ints, chance: Floats
    ) -> tuple[Ints, Ints, Floats]:
        """The rows, points and probabilities that these outcomes lead to. New points are noted."""
        sights = int(seen.max()) + 1
        names, item = np.unique(row * sights + seen, return_inverse=True)
        after = Matrix((chance, (item, state)), (names.size, self._states))
        width, owner = int(np.diff(after.indptr).max()), entry_rows(after.indptr)
        self._spend(names.size * width**2)
        place = (owner, np.arange(owner.size) - after.indptr[owner])
        totals, states = np.zeros((names.size, width)), np.zeros((names.size, width), np.int64)
        totals[place], states[place] = after.data, after.indices
        totals = totals.cumsum(axis=1)
        mass = totals[:, -1:]
        # Rounding all running totals up past one random threshold keeps their means.
        fractions, whole = np.modf(totals / mass.clip(1e-300) * self._resolution)
        thresholds = np.sort(fractions, axis=1)
        shares = np.diff(thresholds, axis=1, append=1) * mass
        item, corner = np.nonzero(shares)
        rounded = whole[item] + (fractions[item] > thresholds[item, corner, None])
        counts = np.diff(rounded, axis=1, prepend=0).astype(np.int64)
        return names[item] // sights, self._numbered(states[item], counts), shares[item, corner]

    def _numbered(self, states: Ints, counts: Ints) -> Ints:
        codes = np.sort(np.where(counts, states * (self._resolution + 1) + counts, 0), axis=1)
        distinct, which = np.unique(codes.view(f"V{codes[0].nbytes}"), return_inverse=True)
        known, keys = len(self._numbers), distinct.view(np.int64).reshape(distinct.size, -1)
        numbers = np.array(
            [self._numbers.setdefault(own[own > 0].tobytes(), len(self._numbers)) for own in keys]
        )
        self._budget.spent += 500 + 2 * numbers.size
        if (fresh := keys[numbers >= known]).size:
            state, count = np.divmod(fresh[fresh > 0], self._resolution + 1)
            entries = (count / self._resolution, (np.nonzero(fresh)[0], state))
            self._beliefs.append(Matrix(entries, (len(fresh), self._states)))
        return numbers[which.ravel()]

    def _spend(self, entries: int) -> None:
        self._room, self._budget.spent = self._room - entries, self._budget.spent + entries / 10
        if self._room < 0 or (self._resolution > 1 and self._budget.exhausted()):
            raise _TooFine
