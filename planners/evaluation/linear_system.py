"""Solving `v = r + discount * P v` round a loop of steps, to a checked residual.

Factorising is quickest for a small or narrow matrix. A large, well-connected one fills in, and its
chain mixes quickly, which is just where iterating does well.
"""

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
from planners.core.budget import heed_deadline
from planners.core.graphs import as_graph

Matrix: TypeAlias = scipy.sparse.csr_array

_SMALL = 3e6  # entries of a factorisation that fills in completely, and is still quick
_KRYLOV_STEPS = 30  # in one round
_PATIENT_ROUNDS = 3  # after which a factorisation is considered
_FACTORISING_OPERATIONS = 2e9


def backed_up(moves: Sequence[Matrix], rewards: Sequence[Floats | float], after: Floats) -> Floats:
    """The values before some steps, given those `after` them. `moves` include the discount."""
    for matrix, reward in zip(reversed(moves), reversed(rewards), strict=True):
        heed_deadline()
        after = reward + matrix @ after
    return after


def repeating_values(
    moves: Sequence[Matrix], rewards: Sequence[Floats], most_rounds: float = math.inf
) -> Floats:
    """The values before steps that repeat for ever.

    Each node's residual ends at the rounding of its own sum, so a huge reward that is seldom met
    does not blur the values of the other nodes. If that takes over `most_rounds`, it raises
    `TooLargeError`.
    """
    count, nothing = rewards[0].size, [0.0] * len(moves)
    widest = sum(math.sqrt(np.diff(matrix.indptr).max(initial=0)) for matrix in moves)
    tolerance = sys.float_info.epsilon * (16 + 2 * widest)
    earned = backed_up(moves, rewards, np.zeros(count))
    turnover = backed_up(moves, list(map(np.abs, rewards)), np.zeros(count))

    def lap(values: Floats) -> Floats:
        return backed_up(moves, nothing, values)

    values, rounds, largest = np.zeros(count), 0, math.inf
    solve = _factorised(moves) if count * sum(map(len, rewards)) <= _SMALL else None
    while True:
        residual = earned + lap(values) - values
        least = sys.float_info.epsilon * np.abs(values).max()  # for nodes that earn nothing more
        allowed = tolerance * (least + turnover + lap(np.abs(values)))
        if (np.abs(residual) <= allowed).all():
            return values + residual
        if rounds >= most_rounds:
            raise TooLargeError("this controller's chain is large and mixes slowly")
        if solve is None and rounds == _PATIENT_ROUNDS and _is_narrow(moves):
            solve = _factorised(moves)
        residual[np.abs(residual) <= allowed / 4] = 0
        if np.abs(residual).max() >= largest:  # only rounding can keep it from falling
            tolerance *= 2
        largest = np.abs(residual).max()
        values, rounds = values + (solve or _iterated(lap))(residual), rounds + 1


def _iterated(lap: Callable[[Floats], Floats]) -> Callable[[Floats], Floats]:
    """A round of GMRES, which may stall, and then of plain backups, which cannot."""

    def correction(residual: Floats) -> Floats:
        shape, size = (residual.size, residual.size), np.abs(residual).max()
        system = scipy.sparse.linalg.LinearOperator(shape, lambda v: v - lap(v), dtype=float)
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
    blocks = [
        Matrix((own.data, own.indices + offset, own.indptr), (own.shape[0], offsets[-1]))
        for own, offset in zip(moves, np.roll(offsets[:-1], -1), strict=True)
    ]
    return scipy.sparse.vstack(blocks, format="csr")


def _factorised(moves: Sequence[Matrix]) -> Callable[[Floats], Floats]:
    whole = joined(moves)
    count = whole.shape[0]
    try:
        factors = scipy.sparse.linalg.splu((scipy.sparse.eye_array(count) - whole).tocsc())
    except RuntimeError:
        raise TooLargeError(
            "this controller leaves some loop with a probability that is lost in rounding, so its "
            "long-run value cannot be computed; round its smallest probabilities to 0"
        ) from None
    return lambda first: factors.solve(np.pad(first, (0, count - first.size)))[: first.size]


def _is_narrow(moves: Sequence[Matrix]) -> bool:
    """Whether some order of the nodes leaves a factorisation little to fill in."""
    links = joined(moves)
    links = (links + links.T).tocoo()
    order = scipy.sparse.csgraph.reverse_cuthill_mckee(as_graph(links), symmetric_mode=True)
    place, width = np.argsort(order), np.zeros(order.size)
    np.maximum.at(width, links.row, place[links.row] - place[links.col])
    return bool(width @ width <= _FACTORISING_OPERATIONS)
