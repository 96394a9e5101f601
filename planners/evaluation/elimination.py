"""Gaussian elimination without subtraction, after Grassmann, Taksar and Heyman (1985).

It solves `v = r + P v`. Each pivot is the sum of the probabilities of leaving a node, and never 1
minus that of staying, so the values keep their digits however seldom the chain ends.
"""

import numpy as np
import scipy.sparse

from decpomdp_envs.errors import TooLargeError
from decpomdp_envs.sparse import Bools, Floats, entry_rows
from planners.runtime.budget import heed_deadline

_FEW, _MOST_DENSE = 30, 4000  # nodes
_DENSE_SHARE = 0.1  # of the entries; a fuller matrix is quicker to eliminate as a dense one
_MOST_ENTRIES = 2e7
_SMALLEST_PIVOT = 1e-280


@np.errstate(over="ignore", invalid="ignore")
def eliminated(moves: scipy.sparse.csr_array, exits: Floats, rewards: Floats) -> Floats:
    """The values `[nodes, columns]` of `rewards`. `exits` is what each row of `moves` lacks of 1.

    Raises:
        TooLargeError: If the matrix fills in too far, or a value is beyond floating point.
    """
    sides, removed = np.column_stack((exits, rewards)), []
    while (count := len(sides)) > _FEW:
        heed_deadline()
        rows = entry_rows(moves.indptr)
        leaves = rows != moves.indices
        pairs = (rows[leaves], moves.indices[leaves])
        moves = scipy.sparse.csr_array((moves.data[leaves], pairs), moves.shape)
        if count <= _MOST_DENSE and moves.nnz > _DENSE_SHARE * count**2:
            break
        gone = _unlinked(moves)
        leaving, staying = moves[gone], moves[~gone]
        shares = _inverse(sides[gone, 0] + leaving.sum(axis=1))
        onward = scipy.sparse.diags_array(shares) @ leaving[:, ~gone]
        arriving, earned = staying[:, gone], shares[:, None] * sides[gone]
        removed.append((gone, onward, earned[:, 1:]))
        moves, sides = staying[:, ~gone] + arriving @ onward, sides[~gone] + arriving @ earned
    values = _dense(moves.toarray(), sides[:, 0], sides[:, 1:])
    for gone, onward, earned in reversed(removed):
        later, values = values, np.empty((gone.size, values.shape[1]))
        values[gone], values[~gone] = earned + onward @ later, later
    if not np.isfinite(values).all():
        raise _beyond_range()
    return values


def _unlinked(moves: scipy.sparse.csr_array) -> Bools:
    """Nodes that fill in less than all their neighbours, so that no two of them are linked."""
    count, source, target = moves.shape[0], entry_rows(moves.indptr), moves.indices
    fill = np.diff(moves.indptr) * np.bincount(target, minlength=count)
    cost = fill + np.arange(count) * (5**0.5 - 1) / 2 % 1  # the fraction scatters the ties
    gone = fill <= np.median(fill)
    gone[np.where(cost[source] > cost[target], source, target)] = False
    is_full = count > _MOST_DENSE and moves.nnz > _DENSE_SHARE * _MOST_DENSE**2
    if moves.nnz + fill[gone].sum() > _MOST_ENTRIES or (is_full and gone.mean() < 0.01):
        raise TooLargeError(
            "this controller's Markov chain is large and leaves some loop very seldom, so its "
            "value cannot be computed accurately; use less memory, a finite horizon or a lower "
            "discount"
        )
    return gone


def _dense(moves: Floats, exits: Floats, rewards: Floats) -> Floats:
    """Eliminate the first half of the nodes, for which reaching the second counts as an exit."""
    if exits.size <= 1:
        return rewards * _inverse(exits)[:, None]
    heed_deadline()
    half = exits.size // 2
    onward, rest = moves[:half, half:], exits.size - half
    sides = np.column_stack((onward, exits[:half], rewards[:half]))
    first = _dense(moves[:half, :half], exits[:half] + onward.sum(axis=1), sides)
    through = moves[half:, :half] @ first
    second = _dense(
        moves[half:, half:] + through[:, :rest],
        exits[half:] + through[:, rest],
        rewards[half:] + through[:, rest + 1 :],
    )
    return np.vstack((first[:, rest + 1 :] + first[:, :rest] @ second, second))


def _inverse(pivots: Floats) -> Floats:
    if not (pivots > _SMALLEST_PIVOT).all():
        raise _beyond_range()
    return 1 / pivots


def _beyond_range() -> TooLargeError:
    return TooLargeError(
        "this controller leaves some loop so seldom that its value is beyond the range of "
        "floating point; give a finite horizon, or a discount below 1"
    )
