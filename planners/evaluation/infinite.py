"""The value of a looping controller over an endless horizon, by a sparse linear solve."""

import math

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from decpomdp_envs import Controller, DecPOMDP, limits
from decpomdp_envs.accessors import stage_at
from decpomdp_envs.sparse import Floats, Ints, gather_rows
from planners.evaluation.chain import Chain


def cut_horizon(discount: float, remainder: float) -> int:
    """The first horizon after which the stages left carry at most `remainder` of the weight."""
    return 1 if discount == 0 else max(1, math.ceil(math.log(remainder) / math.log(discount)))


def infinite_horizon_value(model: DecPOMDP, controller: Controller) -> float:
    """Solve `v = r + discount * P v` over the nodes that the controller reaches."""
    chain = Chain(model, controller)
    first_keys, first_probability = chain.first()
    following = [stage_at(controller, stage + 1) for stage in range(controller.stages)]
    reached = _reached(chain, first_keys, following)
    offsets = np.cumsum([0, *(keys.size for keys in reached)])
    rewards, blocks = [], []
    for stage, keys in enumerate(reached):
        reward, moves, targets = _stage_matrix(chain, stage, keys)
        after = following[stage]
        columns = offsets[after] + np.searchsorted(reached[after], targets)
        shape = (keys.size, offsets[-1])
        rewards.append(reward)
        blocks.append(
            scipy.sparse.csr_array((moves.data, columns[moves.indices], moves.indptr), shape)
        )
    system = scipy.sparse.eye_array(offsets[-1]) - model.discount * scipy.sparse.vstack(blocks)
    values = scipy.sparse.linalg.splu(system.tocsc()).solve(np.concatenate(rewards))
    return float(first_probability @ values[np.searchsorted(reached[0], first_keys)])


def _reached(chain: Chain, first_keys: Ints, following: list[int]) -> list[Ints]:
    """The sorted keys that occur at each stage, on any lap."""
    reached: list[Ints] = [first_keys[:0]] * len(following)
    stage, fresh = 0, np.unique(first_keys)
    while fresh.size:
        reached[stage] = np.union1d(reached[stage], fresh)
        targets = _stage_matrix(chain, stage, fresh)[2]
        stage = following[stage]
        fresh = np.setdiff1d(targets, reached[stage], assume_unique=True)
    return reached


def _stage_matrix(
    chain: Chain, stage: int, keys: Ints
) -> tuple[Floats, scipy.sparse.csr_array, Ints]:
    """One stage from `keys`: mean rewards, the matrix of moves, and the keys of its columns."""
    moves = scipy.sparse.eye_array(keys.size, format="csr")
    reward = np.zeros(keys.size)
    for step in chain.steps(stage):
        branching = step(keys)
        rows, row_start = branching.rows, branching.row_start
        limits.require_memory(
            100 * int((row_start[rows + 1] - row_start[rows]).sum()),
            "evaluating this controller over an endless horizon",
            "use less memory, or give a long finite horizon",
        )
        source, entry = gather_rows(row_start, rows)
        probability = branching.probability[entry]
        reward += moves @ np.bincount(source, probability * branching.reward[entry], keys.size)
        keys, target = np.unique(
            branching.base[source] + branching.shift[entry], return_inverse=True
        )
        moves = moves @ scipy.sparse.csr_array(
            (probability, (source, target)), (rows.size, keys.size)
        )
    return reward, moves, keys
