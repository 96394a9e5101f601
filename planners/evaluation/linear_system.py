"""Solving `v = r + discount * P v` round a loop of steps, to a checked residual.

Factorising is quickest for a small or narrow matrix. A large, well-connected one fills in, and its
chain mixes quickly, which is just where iterating does well. A small residual means a small error
only if the chain soon ends, so `StoppedChain` checks that, and otherwise eliminates.
"""

import contextlib
import math
import sys
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg

from decpomdp_envs.errors import TooLargeError
from decpomdp_envs.sparse import Floats
from planners.evaluation.elimination import eliminated
from planners.runtime.budget import heed_deadline
from planners.runtime.graphs import as_graph

Matrix: TypeAlias = scipy.sparse.csr_array

_SMALL = 3e6  # entries of a factorisation that fills in completely, and is still quick
_KRYLOV_STEPS = 30  # in one round
_PATIENT_ROUNDS = 3  # after which a factorisation is considered
_FACTORISING_OPERATIONS = 2e9
_MOST_ROUNDS = 300  # of finding how long a chain lasts
FEW_LAPS = 1e5  # on average, up to which a residual of rounding leaves ten digits
_MANY_LAPS = 1e9  # the same for six digits


class StoppedChain:
    """Steps that repeat until the chain ends, which it must from every node.

    `exits` has, for each step, the probability of ending there: what its rows lack of 1.
    """

    def __init__(self, moves: Sequence[Matrix], exits: Sequence[Floats | float]) -> None:
        self._moves = moves
        self._exits = exits
        self._solver = _RefiningSolver(moves)
        # With a reward of 1 at the first step, the values count the laps. They bound how far a
        # residual can grow into an error. The count is trusted only if it is positive and falls by
        # over a half in each lap, which proves that the true count is less than twice as large.
        self._once = [np.zeros(matrix.shape[0]) for matrix in moves]
        self._once[0][:] = 1.0
        self._laps = self._once[0]
        self._most_laps = math.inf
        with contextlib.suppress(TooLargeError), np.errstate(all="ignore"):
            self._laps = laps = self._solver.values(self._once, _MOST_ROUNDS, _MANY_LAPS)
            if (laps > 0).all() and (laps - self._solver.lap(laps) > 0.5).all():
                self._most_laps = laps.max()

    def laps(self) -> Floats:
        """The mean number of laps that are begun, from each node of the first step."""
        return self._laps if self._most_laps <= FEW_LAPS else self.values(self._once)

    def values(self, rewards: Sequence[Floats]) -> Floats:
        """The mean sum of the rewards, from each node of the first step.

        Raises:
            TooLargeError: If it cannot be computed accurately.
        """
        if self._most_laps > FEW_LAPS:
            exits = np.concatenate(list(map(np.broadcast_to, self._exits, map(np.shape, rewards))))
            try:
                found = eliminated(joined(self._moves), exits, np.concatenate(rewards))
                return found[: rewards[0].size, 0]
            except TooLargeError:
                if self._most_laps > _MANY_LAPS:
                    raise
        return self._solver.values(rewards)

    def mean(self, first: Floats, rewards: Sequence[Floats], earlier: float = 0.0) -> float:
        """The mean of `values` under `first`, added to what was earned `earlier`.

        Raises:
            TooLargeError: Also if gains and losses cancel to less than their rounding.
        """
        value = earlier + float(first @ self.values(rewards))
        if self._most_laps > FEW_LAPS:
            sizes = [np.abs(reward) for reward in rewards]
            rounding = sys.float_info.epsilon * float(first @ self.values(sizes))
            if rounding > 1e-6 * max(abs(value), *(size.max() for size in sizes)):
                raise TooLargeError(
                    "this controller's episodes are so long that its gains and losses cancel to "
                    "less than their rounding; give a finite horizon, or a lower discount"
                )
        return value


def backed_up(moves: Sequence[Matrix], rewards: Sequence[Floats | float], after: Floats) -> Floats:
    """The values before some steps, given those `after` them. `moves` include the discount."""
    for matrix, reward in zip(reversed(moves), reversed(rewards), strict=True):
        heed_deadline()
        after = reward + matrix @ after
    return after


def pushed(mass: Floats, moves: Sequence[Matrix]) -> Floats:
    """The distribution after some steps, given the one before them."""
    for matrix in moves:
        mass = matrix.T @ mass
    return mass


def repeating_values(
    moves: Sequence[Matrix], rewards: Sequence[Floats], most_rounds: float = math.inf
) -> Floats:
    """The values before steps that repeat for ever, under a discount that leaves `FEW_LAPS`.

    If they take over `most_rounds`, it raises `TooLargeError`.
    """
    return _RefiningSolver(moves).values(rewards, most_rounds)


class _RefiningSolver:
    """Refines values until each node's residual is the rounding of its own sum.

    So a huge reward that is seldom met does not blur the values of the other nodes.
    """

    def __init__(self, moves: Sequence[Matrix]) -> None:
        self._moves = moves
        self._factors: Callable[[Floats], Floats] | None = None

    def lap(self, values: Floats) -> Floats:
        return backed_up(self._moves, [0.0] * len(self._moves), values)

    def values(
        self, rewards: Sequence[Floats], most_rounds: float = math.inf, most: float = math.inf
    ) -> Floats:
        """The values of these rewards. It gives up after `most_rounds`, or at a value of `most`."""
        moves = self._moves
        count = rewards[0].size
        widest = sum(math.sqrt(np.diff(matrix.indptr).max(initial=0)) for matrix in moves)
        tolerance = sys.float_info.epsilon * (16 + 2 * widest)
        earned = backed_up(moves, rewards, np.zeros(count))
        turnover = backed_up(moves, list(map(np.abs, rewards)), np.zeros(count))
        values = np.zeros(count)
        rounds = 0
        largest = math.inf
        is_small = count * sum(map(len, rewards)) <= _SMALL
        while rounds <= most_rounds:
            size = np.abs(values).max()
            if not size < most:
                break
            residual = earned + self.lap(values) - values
            least = sys.float_info.epsilon * size  # for nodes that earn nothing more
            allowed = tolerance * (least + turnover + self.lap(np.abs(values)))
            if (np.abs(residual) <= allowed).all():
                return values + residual
            if not self._factors and (
                is_small or (rounds == _PATIENT_ROUNDS and _is_narrow(moves))
            ):
                self._factors = _factorised(moves)
            residual[np.abs(residual) <= allowed / 4] = 0
            if np.abs(residual).max() >= largest:  # only rounding can keep it from falling
                tolerance *= 2
            largest = np.abs(residual).max()
            correction = self._factors or _iterated(self.lap)
            values = values + correction(residual)
            rounds += 1
        raise TooLargeError("this controller's chain is large and mixes slowly")


def _iterated(lap: Callable[[Floats], Floats]) -> Callable[[Floats], Floats]:
    """A round of GMRES, which may stall, and then of plain backups, which cannot."""

    def correction(residual: Floats) -> Floats:
        shape = (residual.size, residual.size)
        size = np.abs(residual).max()
        system = scipy.sparse.linalg.LinearOperator(
            shape, lambda values: values - lap(values), dtype=float
        )
        found, _ = scipy.sparse.linalg.gmres(
            system, residual / size, rtol=1e-12, restart=_KRYLOV_STEPS, maxiter=1
        )
        found *= size
        for _ in range(_KRYLOV_STEPS):
            found = residual + lap(found)
        return found if np.abs(residual - system @ found).max() < size else _summed(lap, residual)

    return correction


def _summed(lap: Callable[[Floats], Floats], residual: Floats) -> Floats:
    total = residual
    for _ in range(_KRYLOV_STEPS):
        total = residual + lap(total)
    return total


def joined(moves: Sequence[Matrix]) -> Matrix:
    """The matrix over the nodes of all steps, of which the last leads to the first."""
    offsets = np.cumsum([0, *(matrix.shape[0] for matrix in moves)])
    blocks = []
    for matrix, next_offset in zip(moves, np.roll(offsets[:-1], -1), strict=True):
        arrays = (matrix.data, matrix.indices + next_offset, matrix.indptr)
        blocks.append(Matrix(arrays, (matrix.shape[0], offsets[-1])))
    return scipy.sparse.vstack(blocks, format="csr")


def _factorised(moves: Sequence[Matrix]) -> Callable[[Floats], Floats]:
    whole = joined(moves)
    count = whole.shape[0]
    try:
        factors = scipy.sparse.linalg.splu((scipy.sparse.eye_array(count) - whole).tocsc())
    except RuntimeError:
        raise TooLargeError("this controller's chain is singular in floating point") from None
    return lambda first: factors.solve(np.pad(first, (0, count - first.size)))[: first.size]


def _is_narrow(moves: Sequence[Matrix]) -> bool:
    """Whether some order of the nodes leaves a factorisation little to fill in."""
    links = joined(moves)
    links = (links + links.T).tocoo()
    order = scipy.sparse.csgraph.reverse_cuthill_mckee(as_graph(links), symmetric_mode=True)
    place = np.argsort(order)
    width = np.zeros(order.size)
    np.maximum.at(width, links.row, place[links.row] - place[links.col])
    return bool(width @ width <= _FACTORISING_OPERATIONS)
