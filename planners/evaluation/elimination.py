"""Gaussian elimination without subtraction, after Grassmann, Taksar and Heyman (1985).

It solves `v = r + P v`. Each pivot is the sum of the probabilities of leaving a node, and never 1
minus that of staying, so the values keep their digits however seldom the chain ends.
"""

import numpy as np
import scipy.sparse

from decpomdp_envs.errors import TooLargeError
from decpomdp_envs.sparse import Bools, Floats, entry_rows
from planners.runtime.budget import heed_deadline

_FEW = 30  # nodes, which are always eliminated as a dense matrix
_MOST_DENSE = 4000  # nodes in a dense matrix
_DENSE_SHARE = 0.1  # of the entries; a fuller matrix is quicker to eliminate as a dense one
_MOST_ENTRIES = 2e7
_SMALLEST_PIVOT = 1e-280


@np.errstate(over="ignore", invalid="ignore")
def eliminated(moves: scipy.sparse.csr_array, exits: Floats, rewards: Floats) -> Floats:
    """The values `[nodes, columns]` of `rewards`. `exits` is what each row of `moves` lacks of 1.

    Raises:
        TooLargeError: If the matrix fills in too far, or a value is beyond floating point.
    """
    # While the matrix is sparse, each round removes a set of nodes that have no links among them,
    # and sends whatever arrived at them on to where they lead. A node's link to itself is dropped,
    # since dividing by the probability of leaving accounts for it.
    exits_and_rewards = np.column_stack((exits, rewards))
    removed = []
    while len(exits_and_rewards) > _FEW:
        count = len(exits_and_rewards)
        heed_deadline()
        rows = entry_rows(moves.indptr)
        is_leaving = rows != moves.indices
        pairs = (rows[is_leaving], moves.indices[is_leaving])
        moves = scipy.sparse.csr_array((moves.data[is_leaving], pairs), moves.shape)
        if count <= _MOST_DENSE and moves.nnz > _DENSE_SHARE * count**2:
            break
        is_removed = _unlinked(moves)
        leaving = moves[is_removed]
        staying = moves[~is_removed]
        shares = _inverse(exits_and_rewards[is_removed, 0] + leaving.sum(axis=1))
        onward = scipy.sparse.diags_array(shares) @ leaving[:, ~is_removed]
        arriving = staying[:, is_removed]
        earned = shares[:, None] * exits_and_rewards[is_removed]
        removed.append((is_removed, onward, earned[:, 1:]))
        moves = staying[:, ~is_removed] + arriving @ onward
        exits_and_rewards = exits_and_rewards[~is_removed] + arriving @ earned
    values = _dense(moves.toarray(), exits_and_rewards[:, 0], exits_and_rewards[:, 1:])
    # The removed nodes get their values from those that stayed, last round first.
    for is_removed, onward, earned in reversed(removed):
        later = values
        values = np.empty((is_removed.size, later.shape[1]))
        values[is_removed] = earned + onward @ later
        values[~is_removed] = later
    if not np.isfinite(values).all():
        raise _beyond_range()
    return values


def _unlinked(moves: scipy.sparse.csr_array) -> Bools:
    """Nodes that fill in less than all their neighbours, so that no two of them are linked."""
    count = moves.shape[0]
    source = entry_rows(moves.indptr)
    target = moves.indices
    fill = np.diff(moves.indptr) * np.bincount(target, minlength=count)
    cost = fill + np.arange(count) * (5**0.5 - 1) / 2 % 1  # the fraction scatters the ties
    is_chosen = fill <= np.median(fill)
    is_chosen[np.where(cost[source] > cost[target], source, target)] = False
    is_full = count > _MOST_DENSE and moves.nnz > _DENSE_SHARE * _MOST_DENSE**2
    if moves.nnz + fill[is_chosen].sum() > _MOST_ENTRIES or (is_full and is_chosen.mean() < 0.01):
        raise TooLargeError(
            "this controller's Markov chain is large and leaves some loop very seldom, so its "
            "value cannot be computed accurately; use less memory, a finite horizon or a lower "
            "discount"
        )
    return is_chosen


def _dense(moves: Floats, exits: Floats, rewards: Floats) -> Floats:
    """Eliminate the first half of the nodes, for which reaching the second counts as an exit."""
    if exits.size <= 1:
        return rewards * _inverse(exits)[:, None]
    heed_deadline()
    half = exits.size // 2
    onward = moves[:half, half:]
    rest = exits.size - half
    sides = np.column_stack((onward, exits[:half], rewards[:half]))
    # From each node of the first half: the probabilities of entering the second half at each of
    # its `rest` nodes, then that of exiting before, and then the rewards on the way.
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
