"""Rewards that show a response of a few hundred decisions what its choices do in the long run.

A repair that lasts a thousand decisions never pays within such a horizon. So each row also gets the
change that it brings about in a *potential* of the part's state. Those changes cancel along an
episode, and leave every controller's average as it was (Ng, Harada and Russell, 1999). The
potential is the value of the part's underlying MDP, under a discount that is very near 1.
"""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from decpomdp_envs import DecPOMDP
from decpomdp_envs.accessors import outcomes_of
from decpomdp_envs.sparse import Floats
from planners.runtime.graphs import as_graph

_DISCOUNT = 1 - 1e-6
_MOST_ITERATIONS = 20  # any potential is valid, so policy iteration need not finish


def lasting_effects(model: DecPOMDP, rewards: Floats) -> Floats:
    """`[row]`, the mean change of the potential, for a model that pays these `rewards[row]`."""
    table = outcomes_of(model)
    count = len(model.states)
    arrays = (table.probability, table.next_state, table.row_start)
    moves = scipy.sparse.csr_array(arrays, (rewards.size, count))
    identity = scipy.sparse.eye_array(count)
    states = np.arange(count)
    potential = np.zeros(count)
    rows = None  # that the policy takes in each state
    for _ in range(_MOST_ITERATIONS):
        worth = (rewards + _DISCOUNT * (moves @ potential)).reshape(-1, count)
        best_rows = worth.argmax(axis=0) * count + states
        if rows is not None and np.allclose(worth.flat[rows], worth.flat[best_rows], 1e-11, 0):
            break
        rows = best_rows
        system = as_graph(identity - _DISCOUNT * moves[rows])
        potential = scipy.sparse.linalg.spsolve(system, rewards[rows])
    potential -= np.median(potential)
    return moves @ potential - np.resize(potential, rewards.size)
